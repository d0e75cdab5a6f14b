"""Common factors by principal components: their number, and their extraction.

Factors F are ``(batch, time, factor)``, each with mean square one over the sample's periods and
zero outside them. Loadings are ``(batch, unit, factor)``. The criteria for the number of factors
are in `transforms/components.py`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.messages import message
from xpanel._utils.notes import NoteKind, Report
from xpanel._utils.tuning import DEFAULT_MAX_FACTORS
from xpanel.estimators.base import Estimate
from xpanel.formula.design import Design
from xpanel.formula.spec import CommonFactors
from xpanel.panel.batches import shared_choice
from xpanel.transforms.components import (
    centred_by_unit,
    components,
    factor_criteria,
    factor_loadings,
)
from xpanel.transforms.series import period_counts

_CRITERION_TITLES = {
    "IC1": "Bai and Ng's IC1",
    "IC2": "Bai and Ng's IC2 on the differences",
    "IPC1": "Bai's IPC1",
    "ER": "Ahn and Horenstein's eigenvalue ratio",
    "GR": "Ahn and Horenstein's growth ratio",
}

MOST_FACTORS = NoteKind(
    "most_factors",
    "warning",
    "The criterion chose the most factors that it was allowed, {n_factors}, as it tends to in "
    "small panels.",
    "Compare with a fixed number, such as factors(1).",
    "The criterion chose the most factors that it was allowed.",
)


def asked_factors(design: Design) -> CommonFactors:
    """The formula's ``factors(...)``, for any estimator but PC2."""
    assert design.spec.factors is not None
    if design.spec.factors.response_count is not None:
        raise FormulaError(message("factors(response=...) belongs to {method='pc2'}."))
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
    """The `given` number, or else the choice of the formula's criterion.

    `series` is ``(batch, unit, time, column)``, from a balanced panel.
    """
    asked = design.spec.factors
    assert asked is not None
    n_series, n_periods = design.units.sum(axis=1) * series.shape[-1], design.periods.max(axis=1)
    if given is not None:
        return most_factors(n_series, n_periods, given)

    limit, criterion = most_factors(n_series, n_periods, asked.max_count), _criterion(asked)
    if criterion == "IC2":  # The factors are I(1), and it needs stationary series.
        paired = design.mask[..., 1:] & design.mask[..., :-1]
        series = centred_by_unit(np.diff(series, axis=2) * paired[..., None], paired)
        n_periods = paired.sum(axis=2).max(axis=1)
    eigenvalues = components(series, 0)[1]
    values = factor_criteria(eigenvalues, n_series, n_periods, limit)[criterion]
    chosen = int(shared_choice(values.argmin(axis=1), "their number of factors"))
    report.add(MOST_FACTORS, chosen == limit > 0, n_factors=chosen)
    return chosen


def _criterion(asked: CommonFactors) -> str:
    """The key, in `factor_criteria`, of the formula's criterion."""
    if asked.criterion == "ic":
        return "IC2" if asked.integrated else "IC1"
    return {"ipc": "IPC1", "er": "ER", "gr": "GR"}[asked.criterion]


def report_factors(design: Design, n_factors: int, source: str, report: Report) -> None:
    """Record the number of factors, how it was chosen, and the `source` of the components."""
    asked, criterion, choice = design.spec.factors, None, ""
    if asked is not None and asked.count is None:
        criterion = _criterion(asked)
        choice = f"; the number was chosen by {_CRITERION_TITLES[criterion]}"
    report.setting(
        "factors",
        "{n_factors}, by principal components of {source}{choice}",
        n_factors=n_factors,
        source=source,
        choice=choice,
        criterion=criterion,
    )
    report.statistic("n_factors", n_factors)


def sample_periods(design: Design) -> Array:
    """The periods in which any unit is observed, ``(batch, time)``."""
    return period_counts(design.mask) > 0


def common_factors(series: Array, n_factors: int, n_periods: Array) -> Array:
    """The leading principal components of ``(batch, unit, time, column)``, scaled as factors."""
    if not n_factors:
        return np.zeros((len(series), series.shape[2], 0))
    return np.asarray(components(series, n_factors)[0] * np.sqrt(n_periods)[:, None, None])


def factors_and_loadings(values: Array, n_factors: int, design: Design) -> tuple[Array, Array]:
    """Those of one variable, ``(batch, unit, time)``."""
    n_periods = sample_periods(design).sum(axis=1)
    factors = common_factors(values[..., None], n_factors, n_periods)
    return factors, factor_loadings(values, factors, n_periods)


def as_columns(factors: Array) -> list[Array]:
    """Each factor as a column that all units share, ``(batch, 1, time)``."""
    return list(np.moveaxis(factors, -1, 0)[:, :, None])


def with_factors(estimate: Estimate, factors: Array, loadings: Array, design: Design) -> Estimate:
    """The estimate with its factors and loadings, which are missing outside the design's sample."""
    return replace(
        estimate,
        factors=np.where(sample_periods(design)[..., None], factors, np.nan),
        loadings=np.where(design.units[..., None], loadings, np.nan),
    )
