r"""Common correlated effects: cross-section averages stand in for unobserved factors.

.. math:: y_{it} = a_i' d_t + \beta_i' x_{it} + g_i' (\bar y_t, \bar x_t) + e_{it}

With M the residual maker of the averages H and the effects d, unit i has
:math:`S_i = X_i' M X_i`, :math:`s_i = X_i' M y_i` and the slopes :math:`b_i = S_i^{-1} s_i`.

References
----------
Pesaran (2006), Econometrica 74, 967-1012.
Kapetanios, Pesaran and Yamagata (2011), Journal of Econometrics 160, 326-348.
Chudik and Pesaran (2015), Journal of Econometrics 188, 393-420, for lagged averages.
Chudik, Mohaddes, Pesaran and Raissi (2016), Advances in Econometrics 36, 85-135, for CS-DL.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import FormulaError, PanelError, XPanelError
from xpanel._utils.messages import count, option
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import dispersion, require_variation
from xpanel.covariance.choices import CLUSTER_FIRST, MEAN_GROUP
from xpanel.covariance.clusters import NONPARAMETRIC
from xpanel.covariance.sandwich import IID, sum_of_squares
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.averages import (
    LAGGED_RESPONSE_BIAS,
    averages,
    require_unit_effects,
    with_effects_alone,
)
from xpanel.estimators.core.half_panel import Bias, bias_corrected, half_panels
from xpanel.estimators.core.leads_lags import with_leads_and_lags
from xpanel.estimators.core.mean_group import mean_group_of, own_regressions
from xpanel.estimators.core.pooled import (
    fit_pooled,
    pooled_regression,
    residuals_of,
    squares_of,
    unit_squares,
    unweighted,
    weigh,
)
from xpanel.estimators.core.regression import Regression
from xpanel.estimators.core.sample import Sample, project
from xpanel.formula.design import Design
from xpanel.formula.identity import terms_of_the_response
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.effects import Effect, unit_specific

# Those of any estimator that goes through `regress_with_loadings`.
CCE_COVARIANCES = {"pooled": (NONPARAMETRIC, *CLUSTER_FIRST), "mean_group": (*MEAN_GROUP, IID)}

NO_OWN_SLOPES = NoteKind(
    "no_own_slopes",
    "note",
    "Not every unit has slopes of its own ({units:3}). All are kept, and the dispersion is taken "
    "about the pooled estimate.",
    brief="No own slopes for {units:3}: the dispersion is about the pooled estimate.",
)
FEW_OWN_SLOPES = NoteKind(
    "few_own_slopes",
    "warning",
    "{term} varies in only {how_many}, so its standard error can be far too small.",
    "Use {cov='robust'}.",
    "{term} varies in few units: its standard error can be far too small.",
)


def cce(design: Design, options: Options, report: Report, *, bias: Bias = None) -> Estimate:
    """CCE, pooled or as a mean group: the regression at the top of this file."""
    require_unit_effects(design, "csa()")
    if bias is not None and not terms_of_the_response(design.spec):
        raise XPanelError(
            option(bias=bias) + " is for a model with the lagged response. Remove it."
        )
    design, H = averages(design, report)
    estimate = regress_with_loadings(design, H, options, report)
    halves = half_panels(design, bias, report)
    if halves:
        estimate = _half_panel_corrected(estimate, halves, H, options)
        report.remove(LAGGED_RESPONSE_BIAS)
    return with_effects_alone(estimate)


def cs_dl(design: Design, options: Options, report: Report) -> Estimate:
    r"""CS-DL: CCE with each unit's own lags of the differences, so that the slope is the long run.

    .. math:: y_{it} = a_i' d_t + \theta_i' x_{it} + \sum_j \delta_{ij}' \Delta x_{i,t-j}
        + g_i' H_t + e_{it}
    """
    require_unit_effects(design, "csa()")
    if design.spec.leads_lags and design.spec.leads_lags.common:
        raise FormulaError("CS-DL gives each unit its own lags. Leave out common=True.")
    design, H = averages(design, report)

    def fit(design: Design, lags: Sequence[Effect], options: Options, report: Report) -> Estimate:
        return regress_with_loadings(design, [*H, *lags[0].columns], options, report)

    return with_effects_alone(with_leads_and_lags(fit, design, options, report))


def regress_with_loadings(
    design: Design, H: Sequence[Array], options: Options, report: Report
) -> Estimate:
    """Regress on the regressors and on the series H, on which each unit has its own loadings."""
    loadings = [unit_specific(design.shape[1], H)] if len(H) else []
    if options.pooling == "mean_group":
        sample = project(design, loadings, report, spare=len(design.regressors) + 1)
        return mean_group_of(sample, options, report, long_run=False)
    if options.cov is not NONPARAMETRIC:
        return fit_pooled(design, loadings, options, report)
    sample = weigh(project(design, loadings, report), design.row_weights)  # M X_i and M y_i
    return _pooled_cce(sample, options, report)


def _pooled_cce(sample: Sample, options: Options, report: Report) -> Estimate:
    r"""Pooled CCE with Pesaran's covariance, from the dispersion of the units' own slopes.

    .. math:: b_P = S^{-1} \sum_i s_i, \qquad V = \frac{N}{N - 1} S^{-1}
        \Big[ \sum_i S_i (b_i - b_{MG}) (b_i - b_{MG})' S_i \Big] S^{-1}

    Here :math:`S = \sum_i S_i`, and :math:`b_{MG}` is the mean of the :math:`b_i`.
    """
    design = sample.design
    products = gather_units(lambda data: data[..., :-1].mT @ data, sample.data)
    S_i, s_i = products[..., :-1], products[..., -1]
    own = own_regressions(sample)
    b_MG = np.mean(own.params, axis=1, where=design.units[..., None])
    pooled = pooled_regression(sample, report)[0]
    b_P, S_inverse = pooled.params, pooled.bread

    # A unit without slopes of its own still counts for b_P, but then there is no b_MG.
    has_slopes = own.identified.all(axis=-1) & (sample.unit_df > 0)
    all_have_slopes = has_slopes.sum(axis=1) == design.units.sum(axis=1)
    centre = np.where(all_have_slopes[:, None], b_MG, b_P)
    scores = s_i - np.vecdot(S_i, centre[:, None, None])  # S_i (b_i - b_MG)
    V = NONPARAMETRIC.of_deviations(design, scores @ S_inverse, report)

    residuals = residuals_of(sample.data, pooled)
    squares = squares_of(sample, *unit_squares(sample, residuals))
    require_variation(V, S_inverse, squares.residual / sample.nobs)
    report.statistic("rss", squares.residual)
    _report_missing_slopes(design, own, has_slopes, report)

    divisor = sample.unit_df if options.corrects_small_sample else design.periods
    unit_variances = ratio(sum_of_squares(residuals_of(sample.data, own)), divisor)
    unit_cov = own.bread * unit_variances[..., None, None]
    return Estimate(
        design,
        b_P,
        V,
        unweighted(residuals, design.row_weights),
        sample.df_resid,
        effects=[],
        unit_params=np.where(has_slopes[..., None], own.params, np.nan),
        unit_cov=np.where(has_slopes[..., None, None], unit_cov, np.nan),
        squares=squares._replace(weights=design.row_weights),
    )


def _report_missing_slopes(
    design: Design, own: Regression, has_slopes: Array, report: Report
) -> None:
    """The dispersion of the units' slopes says little of a coefficient that few units have."""
    without = design.units & ~has_slopes
    report.add(
        NO_OWN_SLOPES,
        without.any(axis=1),
        units=lambda index: design.layout.name_units(without[index]),
    )
    units_by_term = (own.identified & design.units[..., None]).sum(axis=1)
    fewest = units_by_term.min(axis=1)
    enough = np.minimum(
        design.units.sum(axis=1) * tuning.FEW_UNITS_WITH_A_SLOPE_SHARE,
        tuning.FEW_UNITS_WITH_A_SLOPE,
    )
    report.add(
        FEW_OWN_SLOPES,
        (fewest > 0) & (fewest < enough),
        term=lambda index: design.regressors[units_by_term[index].argmin()].label,
        n_units=fewest,
        how_many=lambda index: count(fewest[index], "unit"),
    )


def _half_panel_corrected(
    whole: Estimate, halves: list[Design], H: Sequence[Array], options: Options
) -> Estimate:
    """A mean group is corrected unit by unit, and its covariance follows. A pooled one's stays."""
    plain = Options(pooling=options.pooling, cov=IID)
    fits = [regress_with_loadings(half, H, plain, Report(len(whole.params))) for half in halves]
    if any(fit.params.shape != whole.params.shape for fit in fits):
        raise PanelError("A level of a categorical is missing from one half of the periods.")
    params = bias_corrected(whole.params, [fit.params for fit in fits])
    if options.pooling != "mean_group":
        return replace(whole, params=params)

    uncorrected, *of_halves = (fit.effect_slopes for fit in (whole, *fits))
    b_i = bias_corrected(uncorrected, of_halves)
    used, N = whole.design.units[..., None], whole.design.units.sum(axis=1)

    def cov_of_mean(by_unit: Array, mean: Array) -> Array:
        return dispersion((by_unit - mean[:, None]) * used / N[:, None, None], N)

    cov = whole.cov
    if options.cov.compares_units:  # Any term for common shocks stays as it was.
        cov = cov - cov_of_mean(uncorrected, whole.params) + cov_of_mean(b_i, params)
    return replace(whole, params=params, cov=cov, unit_params=np.where(used, b_i, np.nan))


CCE = Estimator(
    name="cce",
    title="Common correlated effects",
    short_title="CCE",
    fit=cce,
    explains="levels",
    covariances=CCE_COVARIANCES,
    requires=("csa",),
    automatic=True,
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="units",
    second_opinion=True,
)

CS_DL = Estimator(
    name="csdl",
    title="Cross-section distributed lags",
    short_title="CS-DL",
    fit=cs_dl,
    explains="levels",
    covariances=CCE_COVARIANCES,
    requires=("csa", "leads_lags"),
    automatic=True,
    weights=True,
    chunks=True,
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="units",
    second_opinion=True,
    assumes_cointegration=True,
)
