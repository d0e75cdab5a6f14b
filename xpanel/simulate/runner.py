"""Monte Carlo studies of estimators on a design."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xpanel._utils.errors import XPanelError, require_integer
from xpanel._utils.messages import message
from xpanel._utils.notes import NoteKind, collected_warnings, warn
from xpanel._utils.replications import in_blocks
from xpanel.api.fit import fit
from xpanel.resampling.performance import performance
from xpanel.results.record import values_by_term

FAILED_REPLICATIONS = NoteKind(
    "failed_replications",
    "warning",
    "Up to {failed} of {replications} replications had no estimate.",
)

# Replications are drawn and fitted as one batch, of at most this many cells and this many panels.
BLOCK_CELLS = 1_000_000
BLOCK_REPLICATIONS = 250


def monte_carlo(
    design: Callable[..., xr.Dataset],
    estimators: Mapping[str, str | Mapping[str, Any]] | None = None,
    *,
    replications: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    false_null: Mapping[str, float] | float = 0.0,
    progress: bool = True,
    parallel: bool = False,
) -> xr.Dataset:
    """Measure the bias, RMSE, size and power of estimators.

    Parameters
    ----------
    design : callable
        Takes ``replications`` (a range) and ``seed``, and returns a Dataset with a ``replication``
        dim and ``truth`` over ``term``. Use `functools.partial` to set a generator's other
        arguments.
    estimators : dict, optional
        For each name, a formula, or a dict of arguments of `xp.fit`. The formula defaults to the
        design's own. All estimators see the same data.
    replications, seed : int
        The number of panels to draw, and their seed.
    alpha : float
        The nominal size of the two-sided tests.
    false_null : float or dict
        The value that each term is tested against for ``power``.
    progress : bool
        Show a progress bar on standard error.
    parallel : bool
        Spread the replications over Dask's current scheduler. This changes no result.

    Returns
    -------
    Dataset
        Over ``estimator`` and ``term``: ``bias``, ``rmse``, ``size``, ``power`` and the median
        interval ``length``, each with its simulation error as in ``bias_se``; and ``sd``. Over
        ``estimator``: ``joint_size``, of the Wald test of all terms, and ``failed``, the number of
        replications without an estimate, which the figures leave out. Each replication's
        ``estimate`` and ``std_error`` are there too. ``warning`` holds the first warning that an
        estimator gave, which is not issued.

    Examples
    --------
    >>> import xpanel as xp
    >>> from functools import partial
    >>> design = partial(xp.simulate.dejong_wagner, 10, 30)
    >>> found = xp.simulate.monte_carlo(design, {"FM-OLS": {}}, replications=20, progress=False)
    >>> round(found["bias"].sel(estimator="FM-OLS", term="x").item(), 2)
    0.06
    """
    replications = require_integer("replications", replications, 2, 10**7)
    if not (isinstance(alpha, float) and 0 < alpha < 1):
        raise XPanelError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
    if not callable(design) or not isinstance(estimators, Mapping | None):
        raise XPanelError(
            "design is a function, such as xp.simulate.bai_kao without the brackets, and "
            "estimators is a dict, such as {'dols': 'y ~ x + leads_lags(2) | entity'}."
        )
    first = design(replications=range(1), seed=seed)
    if "truth" not in first or "replication" not in first.dims:
        raise XPanelError("A design returns a Dataset with a 'replication' dim and 'truth'.")
    calls = {}
    for name, given in (estimators or {"default": {}}).items():
        arguments = given if isinstance(given, Mapping) else {"formula": given}
        calls[name] = {"formula": first.attrs.get("formula"), **arguments}
    truth = first["truth"].drop_vars("replication", errors="ignore")
    false_values = truth.copy(
        data=values_by_term("false_null", false_null, list(truth.indexes["term"]))
    )

    def run(block: range) -> xr.Dataset:
        data = design(replications=block, seed=seed)
        if data.sizes["replication"] != len(block):
            raise XPanelError("The design must return the replications that it is asked for.")
        return xr.concat(
            [_estimates(data, call, truth, alpha) for call in calls.values()], "estimator"
        )

    size = min(BLOCK_CELLS // max(each.size for each in first.values()), BLOCK_REPLICATIONS)
    parts = in_blocks(run, replications, size, "Monte Carlo", progress, parallel, threads=False)
    warnings_by_estimator = zip(*(part["warning"].values for part in parts), strict=True)
    first_warnings = [next(filter(None, texts), "") for texts in warnings_by_estimator]
    draws = xr.concat([part.drop_vars("warning") for part in parts], "replication")
    draws["warning"] = ("estimator", first_warnings)
    draws = draws.assign_coords(estimator=list(calls))
    table = performance(draws["estimate"], draws["margin"], truth, false_values)
    table = table.assign(draws.drop_vars("margin").data_vars).assign(truth=truth)
    tested = draws["joint_pvalue"].count("replication")
    rejected = (draws["joint_pvalue"] < alpha).sum("replication")
    table["joint_size"] = rejected / tested.where(tested > 0)
    if table["failed"].any():
        warn(FAILED_REPLICATIONS(failed=int(table["failed"].max()), replications=replications))
    return table.assign_attrs(replications=replications, seed=seed, alpha=alpha)


def _estimates(
    data: xr.Dataset, call: dict[str, Any], truth: xr.DataArray, alpha: float
) -> xr.Dataset:
    """One estimator on a block of replications.

    It gives each term's estimate, its standard error and the ``margin``, half the length of its
    interval; the p-value of the Wald test that all terms have their true values; and any warning.
    """
    with collected_warnings() as notes:
        result = fit(data=data, **call)
    if result._record.has_quantiles:
        raise XPanelError(
            message("A design has one truth for a term. Fit one quantile, as in {quantiles=0.5}.")
        )
    estimates = xr.Dataset({"estimate": result.params, "std_error": result.std_errors})
    estimates["margin"] = result.conf_int(1 - alpha).sel(bound="upper", drop=True) - result.params
    if not estimates.indexes["term"].isin(truth.indexes["term"]).any():
        raise XPanelError(
            f"{result.formula!r} has none of the terms {list(truth.indexes['term'])}."
        )
    terms = [term for term in truth.indexes["term"] if term in estimates.indexes["term"]]
    try:
        null = [f"Q({term!r}) = {truth.sel(term=term).item()!r}" for term in terms]
        estimates["joint_pvalue"] = result.wald(null).pvalue
    except XPanelError:  # more coefficients than clusters
        estimates["joint_pvalue"] = estimates["estimate"].sum("term") * np.nan
    first_warning = str(notes[0].finding) if notes else ""
    return estimates.reindex(term=truth["term"]).assign(warning=first_warning)
