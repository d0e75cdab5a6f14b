"""`xp.fit`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from xpanel.errors import XPanelError
from xpanel.fit.batches import fit_slices
from xpanel.fit.routes import choose_options, choose_route
from xpanel.formula.parser import parse
from xpanel.panel.calendar import Freq
from xpanel.panel.panel import open_panel
from xpanel.panel.roles import Entity
from xpanel.results.result import Result


def fit(
    formula: Any,
    data: Any,
    *,
    method: str = "auto",
    pooling: str = "pooled",
    cov: str | None = None,
    kernel: str | None = None,
    bandwidth: float | str | None = None,
    prewhiten: bool | str | None = None,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
    cluster: str | Sequence[str] | None = None,
    small_sample: bool | None = None,
    start: float | Mapping[str, float] | None = None,
    demean_differences: bool | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    double_count: bool | None = None,
    ar_order: int | None = None,
    all_powers: bool | None = None,
) -> Result:
    """Estimate a long-run relation in a panel.

    Parameters
    ----------
    formula : str or patsy.ModelDesc
        ``response ~ terms | effects``.
    data : Dataset or DataFrame
        Any dim of a Dataset besides the unit and the period is a batch dim: each slice is fitted
        separately.
    method : str
        The estimator. By default the formula's terms decide. ``"sdols"``, smooth DOLS, is the one
        whose tests hold best on real panels.
    pooling : {"pooled", "weighted", "mean_group"}
        One slope for all units; the same, weighting each unit by its inverse long-run variance; or
        the mean of the units' own slopes.
    cov : str, optional
        ``"robust"``, ``"sandwich"``, ``"standard"``, ``"nonparametric"``, ``"iid"``, ``"hetero"``,
        ``"cluster"`` or ``"driscoll_kraay"``, or a paper's own such as ``"model"``, where the
        method offers it.
    kernel : {"bartlett", "parzen", "quadratic_spectral", "truncated"}, optional
    bandwidth : float or {"andrews", "newey_west"}, optional
        Lag j has the weight ``kernel(j / bandwidth)``, so L Bartlett lags are ``L + 1``. The rules
        first scale each series to unit variance, unless ``"_unscaled"`` is added to their name.
    prewhiten : bool or {"ar", "spc"}, optional
        By a least-squares AR(1), or as in Sul, Phillips and Choi (2005).
    entity, time, freq : optional
        As in `as_panel`, for data that do not record them.
    context : dict, optional
        Weights matrices, constants and functions that the formula names.
    cluster : str or list of two, optional
        The group for ``cov="cluster"``; by default the unit. Two, as in ``["entity", "time"]``,
        cluster both ways.
    small_sample : bool, optional
        Whether the covariance has a degrees-of-freedom factor. By default it does, except for
        the long-run covariances of FM estimators.
    start : float or dict, optional
        FM-OLS and modified OLS: the known level of the I(1) regressors just before the first
        period, which then stays in the sample.
    demean_differences : bool, optional
        FM-OLS: clear the differences of each unit's drift and of the model's period effects.
        By default this is done with trends and for mean groups.
    max_iter, tol : optional
        CUP-FM: the most steps, and the change, in standard errors, below which it stops.
    double_count : bool, optional
        Factor FM: count the factors twice, only to replicate Bai and Kao's tables.
    ar_order : int, optional
        Dynamic GLS: the order of the errors' autoregression. By default it grows with the sample,
        and further while its last coefficient is clearly not zero.
    all_powers : bool, optional
        Dynamic GLS: control for the differences of every power of a regressor, which a polynomial
        needs when the response adjusts slowly. By default this is done on strong evidence.

    Returns
    -------
    Result
    """
    spec = parse(formula)
    route = choose_route(spec, method)
    given = {
        "kernel": kernel,
        "bandwidth": bandwidth,
        "prewhiten": prewhiten,
        "cluster": cluster,
        "small_sample": small_sample,
        "start": start,
        "demean_differences": demean_differences,
        "max_iter": max_iter,
        "tol": tol,
        "double_count": double_count,
        "ar_order": ar_order,
        "all_powers": all_powers,
    }
    options = choose_options(route, spec, pooling, cov, given)
    if not isinstance(context, Mapping | None):
        raise XPanelError("context is a dict of the names in the formula, as in context={'W': W}.")
    panel = open_panel(data, spec.names, entity, time, freq)
    return Result(fit_slices(spec, panel, context or {}, route, options))
