"""Extracting as many common factors as the formula asks for."""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.formula.design import Design
from xpanel.formula.spec import CommonFactors
from xpanel.panel.batches import shared_choice
from xpanel.transforms.components import centred_by_unit, components, factor_criteria

DEFAULT_MAX_FACTORS = 5
_CHOOSERS = {
    "IC1": "Bai and Ng's IC1",
    "IC2": "Bai and Ng's IC2 on the differences",
    "IPC1": "Bai's IPC1",
    "ER": "Ahn and Horenstein's eigenvalue ratio",
    "GR": "Ahn and Horenstein's growth ratio",
}


def asked_factors(design: Design) -> CommonFactors:
    """The formula's ``factors(...)``, for any estimator but PC2."""
    assert design.spec.factors is not None
    if design.spec.factors.response_count is not None:
        raise FormulaError(f"factors(response=...) belongs to {option(method='pc2')}.")
    return design.spec.factors


def most_factors(n_series: Array, n_periods: Array, asked: int | None) -> int:
    """The `asked` number, checked against the size of the data; or else the default limit."""
    room = np.maximum(np.minimum(n_series, n_periods - 2) - 1, 0)
    if asked is None:
        return int(shared_choice(np.minimum(room // 2, DEFAULT_MAX_FACTORS), "their size"))
    if asked > room.min():
        raise PanelError(
            f"{n_series.min()} series of {n_periods.min()} periods allow at most {room.min()} "
            f"factors, not {asked}. Ask for fewer."
        )
    return asked


def count_factors(design: Design, series: Array, report: Report, given: int | None) -> int:
    """The `given` number, or else the choice of the formula's criterion."""
    asked = design.spec.factors
    assert asked is not None
    n_series, n_periods = design.units.sum(axis=1) * series.shape[-1], design.periods.max(axis=1)
    limit = most_factors(n_series, n_periods, asked.max_count if given is None else given)
    if given is not None:
        return given
    if _criterion(asked) == "IC2":
        paired = design.mask[..., 1:] & design.mask[..., :-1]
        series = centred_by_unit(np.diff(series, axis=2) * paired[..., None], paired)
        n_periods = paired.sum(axis=2).max(axis=1)
    criteria = factor_criteria(components(series, 0)[1], n_series, n_periods, limit)
    count = shared_choice(criteria[_criterion(asked)].argmin(axis=1), "their number of factors")
    if count == limit > 0:
        report.warn(
            "most factors",
            f"The criterion chose the most factors that it was allowed, {count}, as it tends "
            "to in small panels. Compare with a fixed number, such as factors(1).",
        )
    return int(count)


def _criterion(asked: CommonFactors) -> str:
    usual = "IC2" if asked.integrated else "IC1"
    return {"ic": usual, "ipc": "IPC1", "er": "ER", "gr": "GR"}[asked.criterion]


def report_factors(design: Design, count: int, source: str, report: Report) -> None:
    asked, how = design.spec.factors, ""
    if asked is not None and asked.count is None:
        how = f"; the number was chosen by {_CHOOSERS[_criterion(asked)]}"
    report.fact("Factors", f"{count}, by principal components of {source}{how}")
    report.statistic("n_factors", count)


def common_factors(series: Array, count: int, n_periods: Array) -> Array:
    """``(batch, time, factor)``, each with mean square one over the sample and zero outside it."""
    if not count:
        return np.zeros((len(series), series.shape[2], 0))
    return np.asarray(components(series, count)[0] * np.sqrt(n_periods)[:, None, None])


def as_columns(factors: Array) -> list[Array]:
    return list(np.moveaxis(factors, -1, 0)[:, :, None])
