"""Extracting as many common factors as the formula asks for."""

from __future__ import annotations

import numpy as np

from xpanel.arrays import Array
from xpanel.errors import PanelError
from xpanel.formula.design import Design
from xpanel.panel.batches import shared_choice
from xpanel.report import Report
from xpanel.transforms.components import bai_ng_count, components

DEFAULT_MAX_FACTORS = 5


def count_factors(design: Design, series: Array, report: Report, given: int | None) -> int:
    """The `given` number, checked against the size of `series`; or else Bai and Ng's choice."""
    asked = design.spec.factors
    assert asked is not None
    n_series, n_periods = design.units.sum(axis=1) * series.shape[-1], design.periods.max(axis=1)
    room = np.maximum(np.minimum(n_series, n_periods - 2) - 1, 0)
    most = given if given is not None else asked.max_count
    if most is not None and most > room.min():
        raise PanelError(
            f"{n_series.min()} series of {n_periods.min()} periods allow at most {room.min()} "
            f"factors, not {most}."
        )
    if given is not None:
        return given
    limits = np.minimum(room // 2, DEFAULT_MAX_FACTORS) if most is None else np.array([most])
    limit = shared_choice(limits, "their size")
    counts = bai_ng_count(components(series, 0)[1], n_series, n_periods, limit)
    count = shared_choice(counts, "their number of factors")
    if count == limit > 0:
        report.warn(
            "most factors",
            f"The criterion chose the most factors that it was allowed, {count}, as it tends "
            "to in small panels. Compare with a fixed number, such as factors(1).",
        )
    return int(count)


def report_factors(design: Design, count: int, source: str, report: Report) -> None:
    chosen = design.spec.factors is not None and design.spec.factors.count is None
    how = "; the number was chosen by Bai and Ng's IC1" if chosen else ""
    report.fact("Factors", f"{count}, by principal components of {source}{how}")
    report.statistic("n_factors", count)


def common_factors(series: Array, count: int, design: Design) -> Array:
    """``(batch, time, factor)``, each with mean square one over the sample and zero outside it."""
    slices, _, n_periods = design.shape
    if not count:
        return np.zeros((slices, n_periods, 0))
    return np.asarray(
        components(series, count)[0] * np.sqrt(design.periods.max(axis=1))[:, None, None]
    )


def as_columns(factors: Array) -> list[Array]:
    return list(np.moveaxis(factors, -1, 0)[:, :, None])
