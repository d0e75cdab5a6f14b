r"""Common correlated effects: cross-section averages stand in for unobserved factors.

.. math:: y_{it} = a_i' d_t + \beta_i' x_{it} + g_i' (\bar y_t, \bar x_t) + e_{it}

With M the residual maker of the averages H and the effects d, :math:`S_i = X_i' M X_i` and
:math:`s_i = X_i' M y_i`.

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

from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import FormulaError, PanelError, XPanelError
from xpanel._utils.messages import count, option
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    dispersion,
    require_variation,
)
from xpanel.covariance.choices import (
    CLUSTER_FIRST,
    MEAN_GROUP,
)
from xpanel.covariance.clusters import NONPARAMETRIC
from xpanel.covariance.sandwich import (
    IID,
    sum_of_squares,
)
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.averages import averages, require_unit_effects, with_effects_alone
from xpanel.estimators.core.half_panel import Bias, corrected, half_panels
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

FEW_UNITS_WITH_A_SLOPE = 10


def cce(design: Design, options: Options, report: Report, *, bias: Bias = None) -> Estimate:
    require_unit_effects(design, "csa()")
    if bias is not None and not terms_of_the_response(design.spec):
        raise XPanelError(
            f"{option(bias=bias)} is for a model with the lagged response. Remove it."
        )
    design, H = averages(design, report)
    estimate = common_effects(design, H, options, report)
    if halves := half_panels(design, bias, report):
        estimate = _without_bias(estimate, halves, H, options, report)
    return with_effects_alone(estimate)


def distributed_lags(design: Design, options: Options, report: Report) -> Estimate:
    """CS-DL: CCE with each unit's own lags of the regressors' differences."""
    require_unit_effects(design, "csa()")
    if design.spec.leads_lags and design.spec.leads_lags.common:
        raise FormulaError("CS-DL gives each unit its own lags. Leave out common=True.")
    design, H = averages(design, report)

    def regressor(part: Design, lags: Sequence[Effect], chosen: Options, said: Report) -> Estimate:
        return common_effects(part, [*H, *lags[0].columns], chosen, said)

    return with_effects_alone(with_leads_and_lags(regressor, design, options, report))


def _without_bias(
    whole: Estimate, halves: list[Design], H: Sequence[Array], options: Options, report: Report
) -> Estimate:
    """A mean group is corrected unit by unit, and its covariance follows. A pooled one's stays."""
    plain = Options(pooling=options.pooling, cov=IID)
    fits = [common_effects(half, H, plain, Report(len(whole.params))) for half in halves]
    if any(fit.params.shape != whole.params.shape for fit in fits):
        raise PanelError("A level of a categorical is missing from one half of the periods.")
    params = corrected(whole.params, [fit.params for fit in fits])
    report.notes = [[n for n in own if n.code != "dynamic"] for own in report.notes]
    if options.pooling != "mean_group":
        return replace(whole, params=params)
    b_i, N = (
        corrected(whole.unit_params, [fit.unit_params for fit in fits]),
        whole.design.units.sum(1),
    )

    def spread(by_unit: Array, mean: Array) -> Array:
        return dispersion(np.nan_to_num(by_unit - mean[:, None]) / N[:, None, None], N)

    cov = whole.cov
    if options.cov.compares_units:
        cov = cov - spread(whole.unit_params, whole.params) + spread(b_i, params)
    return replace(whole, params=params, cov=cov, unit_params=b_i)


def common_effects(
    design: Design, H: Sequence[Array], options: Options, report: Report
) -> Estimate:
    """Regress on the regressors and on common series H, with each unit's own loadings on H."""
    loadings = [unit_specific(design.shape[1], H)] if len(H) else []
    if options.pooling == "mean_group":
        # b_MG = mean of b_i, and V = sum (b_i - b_MG)(b_i - b_MG)' / (N (N - 1))
        sample = project(design, loadings, report, spare=len(design.regressors) + 1)
        return mean_group_of(sample, options, report, long_run=False)
    if options.cov is not NONPARAMETRIC:
        return fit_pooled(design, loadings, options, report)

    sample = weigh(project(design, loadings, report), design.row_weights)  # M X_i and M y_i
    N = design.units.sum(axis=1)
    S_i, s_i = _moments(sample)
    own = own_regressions(sample)
    b_i = own.params  # S_i^-1 s_i
    b_MG = np.mean(b_i, axis=1, where=design.units[..., None])
    pooled = pooled_regression(sample, report)[0]
    b_P, S_inverse = pooled.params, pooled.bread  # (sum S_i)^-1 sum s_i

    # A unit without slopes of its own still counts for b_P, but then there is no b_MG.
    has_slopes = own.identified.all(axis=-1) & (sample.unit_df > 0)
    centre: Array = np.where((has_slopes.sum(axis=1) == N)[:, None], b_MG, b_P)
    scores = s_i - np.vecdot(S_i, centre[:, None, None])  # S_i (b_i - b_MG)
    # N / (N - 1) S^-1 (sum of scores scores') S^-1
    V = NONPARAMETRIC.of_deviations(design, scores @ S_inverse, report)
    return _pooled_estimate(sample, pooled, V, own, has_slopes, options, report)


def _moments(sample: Sample) -> tuple[Array, Array]:
    products = gather_units(lambda data: data[..., :-1].mT @ data, sample.data)
    return products[..., :-1], products[..., -1]


def _pooled_estimate(
    sample: Sample,
    pooled: Regression,
    cov: Array,
    own: Regression,
    has_slopes: Array,
    options: Options,
    report: Report,
) -> Estimate:
    design, residuals = sample.design, residuals_of(sample.data, pooled)
    squares = squares_of(sample, *unit_squares(sample, residuals))
    require_variation(cov, pooled.bread, squares.residual / sample.nobs)
    report.statistic("rss", squares.residual)
    _describe_covariance(design, own, has_slopes, report)
    divisor = sample.unit_df if options.corrects_small_sample else design.periods
    variances = ratio(sum_of_squares(residuals_of(sample.data, own)), divisor)
    unit_cov = own.bread * variances[..., None, None]
    return Estimate(
        design,
        pooled.params,
        cov,
        unweighted(residuals, design.row_weights),
        sample.df_resid,
        effects=[],
        unit_params=np.where(has_slopes[..., None], own.params, np.nan),
        unit_cov=np.where(has_slopes[..., None, None], unit_cov, np.nan),
        squares=squares._replace(weights=design.row_weights),
    )


def _describe_covariance(
    design: Design, own: Regression, has_slopes: Array, report: Report
) -> None:
    without = design.units & ~has_slopes
    report.note(
        "no own slopes",
        lambda b: (
            f"Not every unit has slopes of its own ({design.layout.name_units(without[b])}). All "
            "are kept, and the dispersion is taken about the pooled estimate."
        ),
        without.any(axis=1),
    )
    by_term = (own.identified & design.units[..., None]).sum(axis=1)
    fewest, labels = by_term.min(axis=1), [column.label for column in design.regressors]
    report.warn(
        "few own slopes",
        lambda b: (
            f"{labels[by_term[b].argmin()]} varies in only {count(fewest[b], 'unit')}, so its "
            f"standard error can be far too small. Use {option(cov='robust')}."
        ),
        (fewest > 0) & (fewest < np.minimum(design.units.sum(axis=1) / 2, FEW_UNITS_WITH_A_SLOPE)),
    )


CCE = Estimator(
    name="cce",
    title="Common correlated effects",
    short_title="CCE",
    fit=cce,
    explains="levels",
    covariances={"pooled": (NONPARAMETRIC, *CLUSTER_FIRST), "mean_group": (*MEAN_GROUP, IID)},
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
    fit=distributed_lags,
    explains="levels",
    covariances={"pooled": (NONPARAMETRIC, *CLUSTER_FIRST), "mean_group": (*MEAN_GROUP, IID)},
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
