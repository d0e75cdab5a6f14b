"""What every estimator is given and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xpanel.arrays import Array
from xpanel.formula.design import Design
from xpanel.inference.long_run import LongRun
from xpanel.transforms.linalg import square_root


@dataclass(frozen=True)
class Options:
    """The user's choices, already checked against the method. None leaves a choice to it."""

    pooling: str = "pooled"
    cov: str = "sandwich"
    kernel: str | None = None
    bandwidth: float | str | None = None
    prewhiten: bool | str | None = None
    cluster: str | tuple[str, str] | None = None
    small_sample: bool | None = None
    start: float | Mapping[str, float] | None = None
    demean_differences: bool | None = None
    max_iter: int | None = None
    tol: float | None = None
    double_count: bool | None = None
    ar_order: int | None = None
    all_powers: bool | None = None

    def recipe(self, default: LongRun) -> LongRun:
        return default.overridden(self.kernel, self.bandwidth, self.prewhiten)

    @property
    def clusters(self) -> tuple[str, ...]:
        """The one or two groupings of ``cov="cluster"``."""
        return self.cluster if isinstance(self.cluster, tuple) else (self.cluster or "entity",)

    @property
    def corrects_small_sample(self) -> bool:
        return self.small_sample is not False


@dataclass(frozen=True)
class Estimate:
    """Arrays whose first axis is the batch. `design` holds the sample that was finally used.

    `residuals` are zero outside that sample. `effects` has one array of coefficients for each of
    the design's effects. `by_unit` says that both go with `unit_params` and not with `params`.
    `shares` are those of a `Covariance`.
    """

    design: Design
    params: Array
    cov: Array
    residuals: Array
    df_resid: Array
    effects: list[Array]
    unit_params: Array | None = None
    unit_cov: Array | None = None
    by_unit: bool = False
    first_stage: Array | None = None
    factors: Array | None = None
    loadings: Array | None = None
    converged: Array | None = None
    roots: Array | None = None
    shares: Array | None = None

    @property
    def effect_slopes(self) -> Array:
        """The slopes that the residuals and effects go with: ``(batch, unit or 1, term)``."""
        if self.unit_params is None or not self.by_unit:
            return self.params[:, None]
        return np.nan_to_num(self.unit_params)

    @property
    def cov_roots(self) -> Array:
        """``(batch, m, k, k)``: square roots of m covariances, of which a test takes the largest.

        Functions of nearly collinear coefficients lose half as many digits through a root.
        """
        return square_root(self.cov)[:, None] if self.roots is None else self.roots


@dataclass
class Report:
    """What an estimator has to say about each slice, beside its numbers.

    `facts` become lines of the summary and `statistics` entries of ``glance()``. `notes` are
    printed with the summary; `warnings` are printed and also issued.
    """

    n_slices: int
    slices: list[dict[str, dict[str, str]]] = field(init=False)
    statistics: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.slices = [{"facts": {}, "notes": {}, "warnings": {}} for _ in range(self.n_slices)]

    def fact(self, name: str, text: str | Iterable[str]) -> None:
        texts = [text] * self.n_slices if isinstance(text, str) else text
        for said, each in zip(self.slices, texts, strict=True):
            said["facts"][name] = each

    def statistic(self, name: str, values: Any) -> None:
        self.statistics[name] = np.broadcast_to(values, self.n_slices)

    def note(self, topic: str, text: str | Callable[[int], str], where: Any = True) -> None:
        self._say("notes", topic, text, where)

    def warn(self, topic: str, text: str | Callable[[int], str], where: Any = True) -> None:
        self._say("warnings", topic, text, where)

    def _say(self, kind: str, topic: str, text: str | Callable[[int], str], where: Any) -> None:
        for index in np.flatnonzero(np.broadcast_to(where, self.n_slices)):
            self.slices[index][kind][topic] = text if isinstance(text, str) else text(int(index))


Backend = Callable[[Design, Options, Report], Estimate]
