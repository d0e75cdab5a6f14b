"""How persistent a fit's errors and regressors are. Each figure has one value for each slice."""

from __future__ import annotations

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import XPanelError
from xpanel._utils.notes import collected_warnings
from xpanel.covariance.autoregression import nickell_bias
from xpanel.estimators.core.integrated import looks_stationary
from xpanel.formula.design import build_design
from xpanel.formula.identity import terms_of_the_response
from xpanel.panel.batches import run_in_groups
from xpanel.panel.panel import Panel
from xpanel.results.record import Record, stored_panel
from xpanel.results.refit import Context, remembered
from xpanel.transforms.series import autocorrelation


def sample_size(record: Record) -> tuple[Array, Array]:
    """N and T: the number of units in the sample, and their mean number of periods."""
    periods = np.nan_to_num(record.unit_nobs)
    n_units = np.count_nonzero(periods, axis=1)
    return n_units, ratio(periods.sum(axis=1), n_units, np.nan)


def residual_ar1(record: Record) -> Array:
    """The errors' pooled AR(1) coefficient, corrected for Nickell bias.

    For an error-correction fit it is that of the gap to the long run: one plus the adjustment.
    """
    if record.auxiliary is not None and record.corrects_errors:
        ar1 = 1 + record.auxiliary.params[:, 0]
    elif "error_root" in record.arrays:
        ar1 = record.arrays["error_root"]
    else:
        ar1 = autocorrelation(record.own_resids, 0.0)

    # Each coefficient of a unit's own adds to the bias: an intercept, slopes, and loadings.
    n_own = 1
    if record.options["pooling"] == "mean_group":
        n_own += len(record.terms)
    if record.spec.csa:
        n_own += len(record.terms) + 1
    _, length = sample_size(record)
    return np.minimum(ar1 + nickell_bias(ar1, n_own, length), tuning.LARGEST_RESIDUAL_AR1)


def may_have_stochastic_trend(record: Record, context: Context = None) -> Array:
    """Whether some regressor is neither declared nor evidently stationary.

    It is also true if the regressors cannot be formed, for want of the formula's `context`.
    """

    def examine(panel: Panel) -> Array:
        design = build_design(record.spec, panel, remembered(record, context))
        design = design.without_terms(terms_of_the_response(record.spec))
        bases = design.meaning.bases.values()
        stationary = [looks_stationary(design, base.level) for base in bases]
        return ~np.all(stationary, axis=0)

    try:
        with collected_warnings():  # the fit has already given them
            parts, _ = run_in_groups(stored_panel(record), examine)
    except XPanelError:
        return np.ones(record.layout.n_slices, bool)
    trending = np.zeros(record.layout.n_slices, bool)
    for slices, part in parts:
        trending[slices] = part
    return trending
