"""Dynamic fixed effects: the error-correction equation with all slopes common.

References
----------
Blackburne and Frank (2007), Stata Journal 7, 197-208.
"""

from __future__ import annotations

from dataclasses import replace

from xpanel._utils.errors import PanelError
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Covariance,
    Scores,
    SmallSampleFactor,
    require_variation,
)
from xpanel.covariance.choices import (
    SHORT_RUN,
)
from xpanel.covariance.clusters import CLUSTER
from xpanel.covariance.sandwich import (
    sum_of_squares,
)
from xpanel.estimators.ardl.closed_forms import Ratio
from xpanel.estimators.ardl.equation import equation
from xpanel.estimators.ardl.short_run import warn_unless_adjusting
from xpanel.estimators.ardl.units import Draw
from xpanel.estimators.base import Auxiliary, Estimate, Estimator, Options, Squares
from xpanel.estimators.core.averages import with_effects_alone
from xpanel.estimators.core.half_panel import (
    KAPPA_OF_POOLED_LONG_RUN,
    Bias,
    bias_corrected,
    half_panels,
    unidentified_half_error,
)
from xpanel.estimators.core.pooled import pooled_regression, residuals_of
from xpanel.estimators.core.sample import Sample, UnfitUnitsError, project
from xpanel.formula.coding import Column
from xpanel.formula.design import Design, WithColumns
from xpanel.formula.identity import ADJUSTMENT
from xpanel.formula.spec import ModelSpec, Term
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.effects import unit_specific

# As Stata's xtpmg does, this factor counts the effects among the coefficients.
CLUSTER_AS_XTPMG = replace(
    CLUSTER,
    factor=SmallSampleFactor("G/(G-1) x (n-1)/df", lambda n, k, df, G: G / (G - 1) * (n - 1) / df),
)


def dynamic_fixed_effects(
    design: Design, options: Options, report: Report, *, bias: Bias = None, draw: Draw = None
) -> Estimate:
    model = equation(design, report, draw)
    design, k = model.design, len(model.levels)
    further = {f"lag({design.spec.response.label})": model.lagged}
    further |= {each.label: each.values for each in model.short_run}
    columns = [Column(label, label, values, Term(())) for label, values in further.items()]
    loadings = [unit_specific(design.shape[1], model.averages)] if model.averages else []

    def fitted(part: Design, report: Report) -> tuple[Sample, Ratio]:
        regression = WithColumns.of(part, model.change, [*design.regressors, *columns])
        sample = project(regression, loadings, report)
        return sample, Ratio.of(pooled_regression(sample, report)[0], k)

    sample, whole = fitted(design, report)
    parts = half_panels(design, bias, report)
    try:
        halves = [fitted(half, Report(len(whole.phi)))[1] for half in parts]
    except UnfitUnitsError:
        raise
    except PanelError:
        raise unidentified_half_error() from None
    residuals, J = residuals_of(sample.data, whole.fit), whole.jacobian
    rss = sum_of_squares(residuals).sum(axis=1)
    report.statistic("rss", rss)
    scores = Scores(sample.design, sample.data, whole.fit, residuals, sample.df_resid)
    cov = options.cov.of_pooled(scores, options, report)
    require_variation(cov.matrix, whole.fit.bread, rss / sample.df_resid)
    joint = Covariance(
        J @ cov.matrix @ J.mT, None if cov.shares is None else J[:, None] @ cov.shares
    )

    dynamics = bias_corrected(whole.fit.params[:, k:], [half.fit.params[:, k:] for half in halves])
    warn_unless_adjusting(dynamics[:, 0], report)
    long_run, to_theta = joint.of_first(k), J[:, :k]
    classical = to_theta @ whole.fit.bread @ to_theta.mT * (rss / sample.df_resid)[:, None, None]
    estimate = Estimate(
        design,
        bias_corrected(whole.theta, [half.theta for half in halves], KAPPA_OF_POOLED_LONG_RUN),
        long_run.matrix,
        residuals,
        sample.df_resid,
        effects=[],
        shares=long_run.shares,
        auxiliary=Auxiliary((ADJUSTMENT, *list(further)[1:]), dynamics, joint.matrix),
        unit_changes=whole.unit_changes(gather_units(lambda data: data.mT @ data, sample.data)),
        classical_cov=classical,
        squares=Squares(rss),
    )
    return with_effects_alone(estimate)


def _common_short_run(spec: ModelSpec) -> str | None:
    return "add common=True in ardl(...)" if spec.ardl and not spec.ardl.common else None


DYNAMIC_FIXED_EFFECTS = Estimator(
    name="dfe",
    title="Dynamic fixed effects",
    short_title="DFE",
    fit=dynamic_fixed_effects,
    explains="levels",
    covariances={"pooled": (CLUSTER_AS_XTPMG, *SHORT_RUN[1:])},
    requires=("ardl",),
    accepts=("csa",),
    unmet_condition=_common_short_run,
    automatic=True,
    aliases=("ols",),
    chunks=True,
    break_search=True,
    predicts=True,
    bootstrap="wild",
    second_opinion=True,
    assumes_cointegration=True,
    hausman_rank=4,
)
