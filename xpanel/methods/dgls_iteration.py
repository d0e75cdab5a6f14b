"""The alternation of dynamic GLS between the slopes and the error filter, on small matrices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xpanel.arrays import Array
from xpanel.methods.core import autoregression as ar
from xpanel.methods.core.sample import Sample
from xpanel.transforms.linalg import inverse

MAX_STEPS, TOLERANCE = 200, 1e-6


@dataclass(frozen=True)
class Filtered:
    """The state of the iteration: the step from the static slopes, and the AR coefficients."""

    step: Array
    ar_params: Array
    bias: Array
    on_cap: Array
    settled: Array

    @property
    def polynomial(self) -> Array:
        return np.hstack([np.ones((len(self.ar_params), 1)), -self.ar_params])


class Solver:
    """The iteration, on cross-products of `width` series and their lags.

    The series are the regressors, the excluded instruments and the static residual.
    """

    def __init__(self, sample: Sample, width: int, tau: Array, cap: Array) -> None:
        self.k, self.width, self.tau, self.cap = sample.n_regressors, width, tau, cap
        self.instruments = [at for at in range(width - 1) if at not in sample.spatial]

    def start(self, order: int) -> Filtered:
        n, unset = len(self.tau), np.zeros(len(self.tau), bool)
        return Filtered(
            np.zeros((n, self.k)), np.zeros((n, order)), np.zeros((n, order)), unset, unset
        )

    def without_controls(self, gram: Array, order: int) -> tuple[Array, Array]:
        """The series' cross-products, ``(batch, series, lag, series, lag)``, with the controls
        partialled out; and the map from all columns to those residuals."""
        size = self.width * (order + 1)
        slopes = inverse(gram[:, size:, size:]) @ gram[:, size:, :size]
        moments = gram[:, :size, :size] - gram[:, :size, size:] @ slopes
        partial = np.concatenate([np.broadcast_to(np.eye(size), moments.shape), -slopes], axis=1)
        return moments.reshape(len(moments), *(self.width, order + 1) * 2), partial

    def solve(self, gram: Array, state: Filtered) -> Filtered:
        settled = np.zeros(len(gram), bool)
        for _ in range(MAX_STEPS):
            weights, f = self._error_weights(state.step), state.polynomial
            of_u = np.einsum("bs,bslm->blm", weights, np.einsum("bsltm,bt->bslm", gram, weights))
            bias = ar.lag_bias(state.ar_params[:, None], self.tau)[..., 0]
            right = of_u[:, 1:, 0] + bias * np.einsum("bl,blm,bm->b", f, of_u, f)[:, None]
            ar_params, on_cap = ar.capped(right[:, None] @ inverse(of_u[:, 1:, 1:]), self.cap)
            ar_params = ar_params[:, 0]
            filtered = self._filtered(gram, np.hstack([f[:, :1], -ar_params]))
            fit = self._first_stage(filtered)
            normal = fit.mT @ filtered
            step = (inverse(normal @ fit) @ normal[..., -1:])[..., 0]
            new = (step, ar_params, bias, on_cap)
            old = (state.step, state.ar_params, state.bias, state.on_cap)
            # A slice that has settled stays put, so that it does not depend on the others.
            kept = [np.where(settled, a.T, b.T).T for a, b in zip(old, new, strict=True)]
            settled = settled | (np.abs(ar_params - state.ar_params).max(axis=1) < TOLERANCE)
            state = Filtered(kept[0], kept[1], kept[2], kept[3], settled)
            if settled.all():
                break
        return state

    def influence(self, gram: Array, state: Filtered) -> tuple[Array, Array, Array]:
        """Maps from the lagged series to e and to the influence on the slopes; and that of e**2."""
        n, k, order = len(gram), self.k, state.ar_params.shape[1]
        weights, f = self._error_weights(state.step), state.polynomial
        lags = np.einsum("bs,lj->bslj", weights, np.eye(order + 1)[:, 1:])

        def with_lags(series: Array) -> Array:
            joined = np.concatenate([np.einsum("bsk,bl->bslk", series, f), lags], axis=-1)
            return joined.reshape(n, -1, k + order)

        instruments = with_lags(self._first_stage(self._filtered(gram, f)))
        regressors = with_lags(np.broadcast_to(np.eye(self.width, k), (n, self.width, k)))
        flat = gram.reshape(n, *instruments.shape[1:2] * 2)
        scale = np.einsum("bij,bij->bj", instruments, flat @ instruments) ** -0.5
        moments = (instruments * scale[:, None]).mT @ flat @ (regressors * scale[:, None])
        bread = (np.linalg.inv(moments) * scale[..., None] * scale[:, None])[:, :k]
        error = (weights[..., None] * f[:, None]).reshape(n, -1, 1)
        return error, instruments @ bread.mT, np.vecdot(bread[..., k:], state.bias[:, None])

    def share_of_changes(self, gram: Array, state: Filtered, series: list[int]) -> Array:
        """The share of the variance of e that the differences of some `series` would explain."""
        weights, f = self._error_weights(state.step), state.polynomial
        with_error = np.einsum("bsltm,bt,bm->bsl", gram, weights, f)
        changes = gram[:, :, 0] - gram[:, :, 1]
        own = (changes[..., 0] - changes[..., 1])[:, series][..., series]
        cross = (with_error[..., 0] - with_error[..., 1])[:, series]
        explained = np.vecdot(cross, np.vecdot(inverse(own), cross[:, None]))
        return np.asarray(explained / np.einsum("bsl,bs,bl->b", with_error, weights, f))

    def _error_weights(self, step: Array) -> Array:
        weights = np.zeros((len(step), self.width))
        weights[:, : self.k], weights[:, -1] = -step, 1
        return weights

    def _filtered(self, gram: Array, f: Array) -> Array:
        return np.einsum("bl,bslt->bst", f, np.einsum("bsltm,bm->bslt", gram, f))

    def _first_stage(self, filtered: Array) -> Array:
        """The map from the filtered series to the regressors' fit on the instruments."""
        fit = np.zeros((len(filtered), self.width, self.k))
        if self.instruments == list(range(self.k)) and self.width == self.k + 1:
            return fit + np.eye(self.width, self.k)
        rows = filtered[:, self.instruments]
        fit[:, self.instruments] = inverse(rows[..., self.instruments]) @ rows[..., : self.k]
        return fit
