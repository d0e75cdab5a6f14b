r"""Kernel estimates of long-run (HAC) covariances, for many series at once.

With the autocovariances :math:`\Gamma_j = T^{-1} \sum_t u_t u_{t+j}'`, a kernel k and a
bandwidth b, the one-sided and the two-sided long-run covariance are

.. math:: \Delta = \Gamma_0 + \sum_{j \ge 1} k(j / b) \Gamma_j, \qquad
    \Omega = \Delta + \Delta' - \Gamma_0

Prewhitening first takes out a VAR(1), applies this to what is left, and puts the VAR back.

References
----------
Andrews and Monahan (1992), Econometrica 60, 953-966.
Sul, Phillips and Choi (2005), Oxford Bulletin of Economics and Statistics 67, 517-546.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from xpanel._utils.arrays import Array, column_dots, ratio
from xpanel._utils.errors import XPanelError, require_choice
from xpanel._utils.messages import option
from xpanel._utils.tuning import MAX_AR1_IN_KERNELS
from xpanel.covariance.kernels import KERNELS, andrews, newey_west
from xpanel.transforms.linalg import inverse, lengths

_FEW_LAGS = 16  # beyond this many, the FFT is faster

BANDWIDTH_RULES = {
    "andrews": "Andrews",
    "newey_west": "Newey-West",
    "andrews_unscaled": "Andrews (unscaled)",
    "andrews_intercept_unscaled": "Andrews (unscaled, AR(1) with intercept)",
    "newey_west_unscaled": "Newey-West (unscaled)",
}
PREWHITENING = {"ar": "AR(1)", "spc": "Sul-Phillips-Choi"}


@dataclass(frozen=True)
class LongRun:
    """How to estimate a long-run (HAC) covariance. Lag j has the weight ``kernel(j / bandwidth)``.

    `round_up` and `max_ar1` hold the conventions of an estimator's own paper: whether a chosen
    bandwidth is rounded up, and the cap on the AR(1) coefficient in Andrews' rule.
    """

    kernel: str
    bandwidth: float | str
    prewhiten: str | None = None
    round_up: bool = False
    max_ar1: float = MAX_AR1_IN_KERNELS

    def overridden(self, kernel: Any, bandwidth: Any, prewhiten: Any) -> LongRun:
        """The same with the user's choices, where they are not None."""
        hac = self
        if kernel is not None:
            name = _spelling(kernel)
            name = "quadratic_spectral" if name == "qs" else name
            require_choice("kernel", name, KERNELS)
            hac = replace(hac, kernel=name)
        if isinstance(bandwidth, str):
            require_choice("bandwidth", _spelling(bandwidth), BANDWIDTH_RULES)
            hac = replace(hac, bandwidth=_spelling(bandwidth))
        elif bandwidth is not None:
            is_number = isinstance(bandwidth, numbers.Real) and not isinstance(bandwidth, bool)
            if not (is_number and 0 <= bandwidth < np.inf):
                raise XPanelError(
                    f"bandwidth must be a number from 0 up, 'andrews' or 'newey_west', not "
                    f"{bandwidth!r}."
                )
            hac = replace(hac, bandwidth=float(bandwidth))
        if isinstance(prewhiten, bool | np.bool_):
            hac = replace(hac, prewhiten=(self.prewhiten or "ar") if prewhiten else None)
        elif prewhiten is not None:
            require_choice("prewhiten", prewhiten, PREWHITENING)
            hac = replace(hac, prewhiten=prewhiten)
        piloted = str(hac.bandwidth).startswith("newey_west")
        if piloted and KERNELS[hac.kernel].pilot_rate is None:
            raise XPanelError(
                "The Newey-West rule is not defined for the truncated kernel. Use "
                + option(bandwidth="andrews")
                + " or a number."
            )
        return hac

    def describe(self) -> str:
        """In words, for the summary."""
        rule = self.bandwidth
        bandwidth = (
            f"{BANDWIDTH_RULES[rule]} bandwidth" if isinstance(rule, str) else f"bandwidth {rule:g}"
        )
        filtering = PREWHITENING.get(self.prewhiten or "", "no")
        return f"{KERNELS[self.kernel].title} kernel, {bandwidth}, {filtering} prewhitening"


class LongRunCovariance(NamedTuple):
    """Omega and Delta, ``(..., column, column)``, and the bandwidth that each series was given.

    ``delta[a, b]`` pairs column a with the present and later values of column b.
    """

    omega: Array
    delta: Array
    bandwidth: Array


def long_run_covariance(series: Array, mask: Array, hac: LongRun) -> LongRunCovariance:
    """Two-sided and one-sided long-run covariances of ``(..., time, column)``, not demeaned.

    `series` is zero off `mask`, so lags are calendar distances and a gap adds nothing. Sums are
    divided by the number of observations at every lag.
    """
    n = mask.sum(axis=-1)
    if hac.prewhiten is None:
        return _kernel_estimate(series, mask, n, hac)

    paired = mask[..., 1:] & mask[..., :-1]
    now, before = series[..., 1:, :], series[..., :-1, :]
    if not paired.all():
        now, before = now * paired[..., None], before * paired[..., None]
    if hac.prewhiten == "spc":
        filter_, divisor = _recursive_ar_params(series, mask, paired), paired.sum(axis=-1)
    else:
        filter_, divisor = _autoregression(now, before), n
    if series.shape[-1] == 1:
        noise, recolor = now - before * filter_, 1 / (1 - filter_)
    else:
        noise = now - before @ filter_.mT
        recolor = np.linalg.inv(np.eye(series.shape[-1]) - filter_)
    white = _kernel_estimate(noise, paired, divisor, hac)
    variance = ratio(series.mT @ series, n[..., None, None])
    omega = recolor @ white.omega @ recolor.mT
    # Exact for a VAR(1) with white noise (Hansen 1992), and split so that delta + delta' - variance
    # is omega whatever correlation is left in the noise.
    lopsided = recolor @ white.delta @ recolor.mT + variance @ recolor.mT
    delta = (omega + variance + lopsided - lopsided.mT) / 2
    # Series with no two adjacent periods have no lag-one filter and no first autocovariance.
    unpaired = ~np.asarray(paired.any(axis=-1))[..., None, None]
    return LongRunCovariance(
        np.where(unpaired, variance, omega), np.where(unpaired, variance, delta), white.bandwidth
    )


def _kernel_estimate(series: Array, mask: Array, n: Array, hac: LongRun) -> LongRunCovariance:
    """Without prewhitening. Sums are divided by `n`."""
    bandwidth = _bandwidth(series, mask, n, hac)
    variance = series.mT @ series
    later = _weighted_lags(series, KERNELS[hac.kernel].weights(bandwidth, series.shape[-2] - 1))
    divisor = np.maximum(n, 1)[..., None, None]
    return LongRunCovariance(
        (variance + later + later.mT) / divisor,
        (variance + later) / divisor,
        np.broadcast_to(bandwidth, series.shape[:-2]),
    )


def _weighted_lags(series: Array, weights: Array) -> Array:
    """The sum over lags j >= 1 of ``weights[j - 1]`` times that of ``series[t] series[t + j]'``."""
    (size, width), reach = series.shape[-2:], weights.shape[-1]
    if reach <= _FEW_LAGS:
        total = np.zeros((*series.shape[:-2], width, width))
        for lag in range(1, reach + 1):
            products = series[..., :-lag, :].mT @ series[..., lag:, :]
            total += weights[..., lag - 1, None, None] * products
        return total
    # With many lags: a convolution with the weights, or for one column its autocovariances.
    length = fft.next_fast_len(size + reach, real=True)
    spectrum = fft.rfft(series.mT, length)
    if width == 1:
        products = fft.irfft(spectrum.real**2 + spectrum.imag**2, length)[..., 1 : reach + 1]
        return np.vecdot(products, weights[..., None, :])[..., None]
    taps = np.zeros((*weights.shape[:-1], 1, length))
    taps[..., 0, length - reach :] = weights[..., ::-1]
    return series.mT @ fft.irfft(spectrum * fft.rfft(taps), length)[..., :size].mT


def _bandwidth(series: Array, mask: Array, n: Array, hac: LongRun) -> Array:
    """The given number, or what the rule chooses for each series, at most its length less one."""
    if not isinstance(hac.bandwidth, str):
        return np.array(hac.bandwidth)
    kernel = KERNELS[hac.kernel]
    if not hac.bandwidth.endswith("_unscaled") and series.shape[-1] > 1:
        # Otherwise the column in the largest units would decide alone.
        series = series * ratio(1.0, lengths(series))[..., None, :]
    if hac.bandwidth.startswith("newey_west"):
        chosen = newey_west(series, n, kernel, hac.prewhiten is not None)
    else:
        chosen = andrews(series, mask, kernel, hac.max_ar1, "intercept" in hac.bandwidth)
    if hac.round_up:
        chosen = np.maximum(np.ceil(chosen), 1)
    return np.asarray(np.minimum(chosen, np.maximum(mask.sum(axis=-1) - 1, 0)))


def _recursive_ar_params(series: Array, mask: Array, paired: Array) -> Array:
    """Sul, Phillips and Choi (2005): each column's AR(1) about its running mean, capped."""
    complete = mask.all()
    counts = np.arange(1.0, mask.shape[-1] + 1) if complete else np.cumsum(mask, axis=-1)
    seen = np.maximum(counts, 1)[..., None]
    mean = np.cumsum(series[..., :-1, :], axis=-2) / seen[..., :-1, :]
    now, before = series[..., 1:, :] - mean, series[..., :-1, :] - mean
    if not complete:
        before *= paired[..., None]
    ar1 = ratio(column_dots(now, before), column_dots(before, before))
    cap = 1 - 1 / np.sqrt(seen[..., -1, :])
    return np.asarray(np.clip(ar1, -cap, cap)[..., None] * np.eye(series.shape[-1]))


def _autoregression(now: Array, before: Array) -> Array:
    """The least-squares VAR(1) matrix, shrunk so that no eigenvalue exceeds the cap."""
    if now.shape[-1] == 1:
        return np.clip(
            ratio(now.mT @ before, before.mT @ before), -MAX_AR1_IN_KERNELS, MAX_AR1_IN_KERNELS
        )
    matrix = now.mT @ before @ inverse(before.mT @ before)
    largest = np.abs(np.linalg.eigvals(matrix)).max(axis=-1)
    return np.asarray(
        matrix * (MAX_AR1_IN_KERNELS / np.maximum(largest, MAX_AR1_IN_KERNELS))[..., None, None]
    )


def _spelling(name: Any) -> Any:
    """``"Newey-West"`` as ``"newey_west"``."""
    return name.lower().replace("-", "_").replace(" ", "_") if isinstance(name, str) else name
