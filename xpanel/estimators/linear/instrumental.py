r"""Two-stage least squares with the formula's instruments, and the tests of those instruments.

.. math:: y_{it} = \beta' e_{it} + \gamma' x_{it} + effects + u_{it}, \qquad
    e_{it} = \Pi' z_{it} + \Gamma' x_{it} + effects + v_{it}

e are the K endogenous regressors, x the exogenous ones, and z the L excluded instruments. With
``leads_lags``, the leads and lags of the I(1) regressors' differences join the effects in both
equations, which is the dynamic 2SLS of Mutl and Sögner. ``spatial(W)`` adds one to e, and the
spatial lags of x and z to z.

Every test is a least-squares regression among the columns that 2SLS has already projected, so it
has the same effects, weights and covariance as the estimate.

References
----------
Anderson and Rubin (1949), Annals of Mathematical Statistics 20, 46-63.
Hansen (1982), Econometrica 50, 1029-1054.
Hausman (1978), Econometrica 46, 1251-1271.
Mutl and Sögner (2019), Econometric Reviews 38, 597-635.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import FormulaError, MixedSlicesError, PanelError
from xpanel._utils.messages import Listing, count, listing
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import Scores, for_few_units
from xpanel.covariance.choices import CLUSTER_FIRST
from xpanel.covariance.clusters import CLUSTER, NEGATIVE_VARIANCE
from xpanel.covariance.hypothesis import wald_statistic
from xpanel.covariance.robust import DECISIVE_UNIT
from xpanel.covariance.sandwich import DRISCOLL_KRAAY, HETERO, IID
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.leads_lags import with_leads_and_lags
from xpanel.estimators.core.pooled import (
    PooledFit,
    combined,
    estimate_of_pooled,
    residuals_of,
    solve_pooled,
    warn_of_weak_instruments,
)
from xpanel.estimators.core.regression import Regression, rank_floors, regress
from xpanel.estimators.spatial.spatial_lag import warn_if_unstable
from xpanel.formula.design import Design
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import lengths, orthonormalize, solve_triangle, square_root
from xpanel.transforms.series import unit_ranges

_LEVEL = 0.95  # of the Anderson-Rubin set
_EXACT = 1e-11  # a first stage that leaves less of the variance than this is exact
_SINGULAR = 1e-7  # a tested direction with less of the standard error than this has none

REDUNDANT_INSTRUMENT = NoteKind(
    "redundant_instrument",
    "warning",
    "{instruments} adds nothing to the other instruments, the regressors and the effects, and is "
    "not used.",
    "Remove it from the formula.",
    "The instrument {instruments:3} is redundant, and is not used.",
)
TOO_MANY_INSTRUMENTS = NoteKind(
    "too_many_instruments",
    "warning",
    "With {n_instruments} instruments and {n_clusters} clusters, their strength cannot be tested, "
    "and the estimates may be as biased as those of least squares.",
    "Use fewer instruments.",
    "There are too many instruments for the clusters: their strength cannot be tested.",
)
INSTRUMENTS_ITSELF = NoteKind(
    "instruments_itself",
    "warning",
    "The instruments and the other terms fit {terms} exactly, so it is in effect not instrumented.",
    "Use other instruments.",
    "{terms:3} is in effect not instrumented.",
)


def two_stage(design: Design, options: Options, report: Report) -> Estimate:
    """2SLS or, with leads and lags, dynamic 2SLS."""
    _require_enough_instruments(design)
    if design.spec.leads_lags is None:
        estimate = _two_stage(design, [], options, report)
    else:
        estimate = with_leads_and_lags(_two_stage, design, options, report)
    if design.spec.spatial:
        warn_if_unstable(estimate, report)
    return estimate


def _require_enough_instruments(design: Design) -> None:
    """The order condition: L is at least K."""
    endogenous = [design.regressors[place].label for place in design.endogenous]
    instruments = [column.label for column in design.instruments]
    if len(instruments) < len(endogenous):
        raise FormulaError(
            f"There are too few instruments: {count(len(endogenous), 'endogenous regressor')} "
            f"({listing(endogenous)}) but {count(len(instruments), 'instrument')} "
            f"({listing(instruments) or 'none beyond the other terms'}). Add instruments, or "
            "take a regressor as exogenous."
        )


def _two_stage(
    design: Design, nuisance: Sequence[Effect], options: Options, report: Report
) -> Estimate:
    solved = solve_pooled(design, nuisance, options, report, instrumented=True)
    estimate = estimate_of_pooled(solved, options, report)
    assert estimate.first_stage is not None
    columns = _Columns(solved, _options_for_tests(options), report)

    stages = [columns.on_instruments(columns.pick([place])) for place in design.endogenous]
    L, df_tests = columns.n_excluded, stages[0].df_tests
    is_exact = estimate.first_stage[..., 0] > 1 - _EXACT  # by the partial R-squared
    wald = _conditional_wald(columns, stages, is_exact)
    details = {
        "first_stage_params": columns.by_instrument([each.params for each in stages]),
        "first_stage_errors": columns.by_instrument([each.errors for each in stages]),
        "first_stage_wald": wald,
        "unconditional_F": np.stack([each.classical_F(L) for each in stages], axis=1),
        "unconditional_wald": np.stack([columns.test(each, L)[:, 0] for each in stages], axis=1),
    }
    has_interval = np.zeros(len(wald), bool)
    if len(stages) == 1:
        details["anderson_rubin"] = _anderson_rubin_sets(columns, stages[0])
        has_interval = ~np.isnan(details["anderson_rubin"][:, 0, 0])
    F, wald_F = estimate.first_stage[..., 1], wald[..., 0]
    report.statistic("first_stage_F", F.min(axis=1))
    report.statistic("first_stage_wald", wald_F.min(axis=1))
    _test_overidentification(columns, df_tests, report)
    _test_exogeneity(columns, stages, report)

    advice = np.where(has_interval, "Report the Anderson-Rubin interval.", "")
    warn_of_weak_instruments(design, np.fmin(F, wald_F), report, advice)
    report.add(TOO_MANY_INSTRUMENTS, df_tests < L, n_instruments=L, n_clusters=df_tests + 1)
    labels = np.array([design.regressors[place].label for place in design.endogenous])
    report.add(
        INSTRUMENTS_ITSELF,
        is_exact.any(axis=1),
        terms=lambda index: Listing(labels[is_exact[index]].tolist()),
    )
    _check_for_a_decisive_unit(design, options, report)
    return replace(estimate, details=details)


def _conditional_wald(columns: _Columns, stages: list[_Auxiliary], is_exact: Array) -> Array:
    """`_Columns.test` of each first stage, given the other endogenous regressors.

    As in Sanderson and Windmeijer (2016), the variable is what 2SLS on the other regressors leaves
    of this one, and the test has L - K + 1 degrees of freedom. It is infinite for an exact fit.
    """
    L, K = columns.n_excluded, len(stages)
    if K > 1:
        # A column of the bread has the weights of that residual, up to scale.
        residuals = columns.pick(range(columns.k)) @ columns.fit.bread
        stages = [columns.on_instruments(residuals[..., [at]]) for at in columns.design.endogenous]
    tests = np.stack([columns.test(stage, L, L - K + 1) for stage in stages], axis=1)
    tests[is_exact, :2] = np.inf, 0.0
    return tests


def _check_for_a_decisive_unit(design: Design, options: Options, report: Report) -> None:
    """Units cannot be compared if the instruments change over time in one of them alone."""
    if not (options.cov.clustered or options.cov.compares_units):
        return
    low, high = unit_ranges([column.values for column in design.instruments], design.mask)
    varies = np.asarray((low < high).any(axis=2))
    report.add(
        DECISIVE_UNIT,
        varies.sum(axis=1) == 1,
        units=lambda index: design.layout.name_units(varies[index]),
        instead=for_few_units(design, options),
    )


def _options_for_tests(options: Options) -> Options:
    """The fit's covariance, if it is a quadratic form in the residuals; otherwise unit clusters.

    The long-run sandwiches are for a cointegrating equation, which a first stage need not be.
    """
    if options.cov not in (IID, HETERO, CLUSTER, DRISCOLL_KRAAY):
        return replace(options, cov=CLUSTER)
    # A bandwidth rule or a filter would differ from one regression to the next.
    bandwidth = None if isinstance(options.bandwidth, str) else options.bandwidth
    return replace(options, bandwidth=bandwidth, prewhiten=None)


class _Auxiliary(NamedTuple):
    """One regression among the columns. The coefficients that a test is about come last.

    `df_tests` is the denominator of its F tests: the clusters less one, or else `df_resid`.
    """

    params: Array
    cov: Array
    bread: Array
    residual_map: Array
    variance: Array
    df_resid: Array
    df_tests: Array
    is_repaired: Array  # a two-way covariance was not positive, and was replaced

    @property
    def errors(self) -> Array:
        return np.sqrt(diagonal(self.cov))

    def classical_F(self, q: int) -> Array:
        """The F statistic for the last `q` coefficients being zero, if the errors are iid."""
        return _chi_squared(self.params, self.bread * self.variance[:, None, None], q) / q


class _Columns:
    """The projected columns of a 2SLS fit: its regressors, its excluded instruments and y.

    A variable is given by its weights on these columns, ``(batch, column, 1)``. Instruments that
    add nothing are left out, so that `instruments` are independent: first x, then z.
    """

    def __init__(self, solved: PooledFit, options: Options, report: Report) -> None:
        self.sample, self.fit, self.rows = solved.sample, solved.regression, solved.rows
        self.design, self.options = solved.sample.design, options
        self.noise = lengths(solved.sample.noise)
        self.k, self.width = solved.sample.n_regressors, solved.rows.shape[-1]

        self.listed = [at for at in range(self.width - 1) if at not in self.design.endogenous]
        floors = rank_floors(self.rows, self.noise)[:, self.listed]
        is_used = diagonal(orthonormalize(self.rows[..., self.listed], floors)[1]) > 0
        if (is_used != is_used[0]).any():
            raise MixedSlicesError("which instruments they can use")
        self.is_used = is_used[0]
        self.instruments = [at for at, used in zip(self.listed, self.is_used, strict=True) if used]
        self.n_excluded = sum(at >= self.k for at in self.instruments)

        # Spatial lags of the regressors are ours, and may repeat one another.
        given = [
            (self.k + at, column.label)
            for at, column in enumerate(self.design.instruments)
            if column.term not in self.design.spec.spatial
        ]
        unused = [label for at, label in given if at not in self.instruments]
        report.add(REDUNDANT_INSTRUMENT, bool(unused), instruments=Listing(unused))

    def pick(self, places: Sequence[int]) -> Array:
        """The weights of some of the columns themselves."""
        return np.tile(np.eye(self.width)[:, places], (len(self.rows), 1, 1))

    def by_instrument(self, values: list[Array]) -> Array:
        """``(batch, endogenous, instrument)``, with NaN for the instruments that are not used."""
        padded = np.full((len(self.rows), len(values), len(self.listed)), np.nan)
        padded[..., self.is_used] = np.stack(values, axis=1)
        return padded

    def on_instruments(self, response: Array) -> _Auxiliary:
        """A first stage or a reduced form."""
        return self.regression(response, self.pick(self.instruments))

    def regression(self, response: Array, regressors: Array) -> _Auxiliary:
        """Least squares of one variable on others, with the tests' covariance."""
        weights, n_regressors = np.concatenate([regressors, response], -1), regressors.shape[-1]
        noise = (self.noise[:, None] @ np.abs(weights))[:, 0]
        fit = regress(self.rows @ weights, noise, n_regressors)
        residual_map = weights @ fit.residual_map
        fit = replace(fit, influence_map=weights @ fit.influence_map)

        df = self.sample.df_resid + self.k - n_regressors
        if (df < 1).any():
            raise PanelError("There are as many instruments as observations. Use fewer.")
        variance = lengths(self.rows @ residual_map)[:, 0] ** 2 / df
        residuals = combined(self.sample.data, residual_map)
        cov, aside = self.covariance(fit, residuals, df, self.options)
        df_tests = df.copy()
        for index, settings in enumerate(aside.settings):
            if "n_clusters" in settings["standard_errors"].values:
                df_tests[index] = settings["standard_errors"].values["n_clusters"] - 1
        is_repaired = np.array([NEGATIVE_VARIANCE() in own for own in aside.notes])
        return _Auxiliary(
            fit.params, cov, fit.bread, residual_map, variance, df, df_tests, is_repaired
        )

    def covariance(
        self, fit: Regression, residuals: Array, df: Array, options: Options
    ) -> tuple[Array, Report]:
        """The covariance of `fit`, and a report that is not the user's."""
        aside = Report(len(self.rows))
        scores = Scores(self.design, self.sample.data, fit, residuals, df)
        return options.cov.of_pooled(scores, options, aside).matrix, aside

    def test(self, fit: _Auxiliary, q: int, df: int | None = None) -> Array:
        """The Wald test that the last `q` coefficients are zero: ``(batch, 4)``.

        The four are the statistic over `df`, which is q by default, its p-value as an F, and the
        two degrees of freedom.
        """
        df = df or q
        F = _chi_squared(fit.params, fit.cov, q) / df
        pvalue = special.fdtrc(df, fit.df_tests, F)
        return np.stack(np.broadcast_arrays(F, pvalue, df, fit.df_tests), axis=-1)


def _chi_squared(params: Array, cov: Array, q: int) -> Array:
    """The Wald statistic of the last `q` coefficients; NaN if their covariance is singular."""
    cov_sqrt = square_root(cov[:, -q:, -q:])[:, None]
    return wald_statistic(params[:, -q:], np.eye(q)[None], cov_sqrt, _SINGULAR)


def _test_overidentification(columns: _Columns, df_tests: Array, report: Report) -> None:
    """Sargan's and Hansen's tests that the L - K spare instruments are uncorrelated with u.

    Let Q be an orthonormal basis of what the instruments hold beyond the fitted regressors, and
    g = Q'u. Sargan's statistic is n g'g / u'u. Hansen's is g' V^-1 g, with V the covariance of g
    from the 2SLS residuals, which equals the J of efficient two-step GMM.
    """
    rows, k = columns.rows, columns.k
    n_spare = len(columns.instruments) - k
    if n_spare == 0:
        return
    Z = columns.pick(columns.instruments)
    basis, R = orthonormalize(rows @ Z, np.zeros((len(rows), Z.shape[-1])))
    fitted = basis.mT @ rows[..., :k]
    beyond = np.linalg.qr(fitted, mode="complete")[0][..., k:]
    to_Q = Z @ solve_triangle(R, beyond)
    u = rows @ columns.fit.residual_map
    g = ((rows @ to_Q).mT @ u)[..., 0]
    sargan = ratio(columns.sample.nobs * np.vecdot(g, g), lengths(u)[:, 0] ** 2, np.nan)
    report.statistic("overidentified_df", n_spare)
    report.statistic("sargan", sargan)
    report.statistic("sargan_pvalue", special.chdtrc(n_spare, sargan))
    if columns.options.cov is IID:
        return

    residuals = residuals_of(columns.sample.data, columns.fit)
    moments = replace(columns.fit, params=g, influence_map=to_Q)
    plain = replace(columns.options, small_sample=False)
    V = columns.covariance(moments, residuals, columns.sample.df_resid, plain)[0]
    # With as many moments as clusters, the statistic is that number whatever the data are.
    hansen = np.where(n_spare <= df_tests, _chi_squared(g, V, n_spare), np.nan)
    report.statistic("hansen", hansen)
    report.statistic("hansen_pvalue", special.chdtrc(n_spare, hansen))


def _test_exogeneity(columns: _Columns, stages: list[_Auxiliary], report: Report) -> None:
    """The Wu-Hausman test: add the first stages' residuals v to the least-squares regression.

    If the regressors were exogenous, v would explain nothing.
    """
    K = len(stages)
    regressors = [columns.pick(range(columns.k)), *(stage.residual_map for stage in stages)]
    fit = columns.regression(columns.pick([-1]), np.concatenate(regressors, axis=-1))
    F = fit.classical_F(K)
    report.statistic("wu_hausman", F)
    report.statistic("wu_hausman_pvalue", special.fdtrc(K, fit.df_resid, F))
    if columns.options.cov is not IID:
        robust = columns.test(fit, K)
        report.statistic("wu_hausman_robust", robust[:, 0])
        report.statistic("wu_hausman_robust_pvalue", robust[:, 1])


def _anderson_rubin_sets(columns: _Columns, stage: _Auxiliary) -> Array:
    r"""The values b for which the instruments do not explain :math:`y - b e`.

    With :math:`b = \hat\beta + s \delta`, the instruments' coefficients in that regression are
    :math:`\pi_0 - \delta \pi_1`, and their covariance is :math:`V_0 - \delta C + \delta^2 V_1`. So
    three regressions give the test at every b. The scale s makes the three of one size.

    The result is ``(batch, piece, 2)``: the ends of each interval, padded with NaN. An empty set is
    one piece from infinity down to minus infinity.
    """
    (place,), L = columns.design.endogenous, columns.n_excluded
    estimate, e = columns.fit.params[:, place], columns.pick([place])
    u = columns.pick([-1]) - estimate[:, None, None] * e
    at_estimate = columns.on_instruments(u)
    scale = (lengths(columns.rows @ u) / lengths(columns.rows @ e))[:, 0]
    beside = columns.on_instruments(u + scale[:, None, None] * e)
    limit = L * special.fdtri(L, stage.df_tests, _LEVEL)

    V0, V1 = at_estimate.cov[:, -L:, -L:], scale[:, None, None] ** 2 * stage.cov[:, -L:, -L:]
    C = beside.cov[:, -L:, -L:] - V0 - V1
    pi0, pi1 = at_estimate.params[:, -L:], scale[:, None] * stage.params[:, -L:]
    is_singular = np.isnan(_chi_squared(at_estimate.params, at_estimate.cov, L))
    unknown = is_singular | at_estimate.is_repaired | beside.is_repaired | stage.is_repaired

    sets = np.full((len(estimate), L + 1, 2), np.nan)
    for index in np.flatnonzero(~unknown):
        pieces = _accepted(pi0[index], pi1[index], V0[index], C[index], V1[index], limit[index])
        sets[index, : len(pieces)] = estimate[index] + scale[index] * np.array(pieces)
    return sets


def _accepted(
    pi0: Array, pi1: Array, V0: Array, C: Array, V1: Array, limit: Array
) -> list[list[float]]:
    """The intervals of d on which ``pi(d)' V(d)^-1 pi(d)`` is at most `limit`.

    At their ends ``limit * V(d) - pi(d) pi(d)'`` is singular: a quadratic eigenvalue problem.
    """
    scale = 1 / np.sqrt(diagonal(V0))  # so that the instruments' units do not matter
    pi0, pi1 = pi0 * scale, pi1 * scale
    V0, C, V1 = (each * np.outer(scale, scale) for each in (V0, C, V1))
    constant = limit * V0 - np.outer(pi0, pi0)
    linear = np.outer(pi0, pi1) + np.outer(pi1, pi0) - limit * C
    square = limit * V1 - np.outer(pi1, pi1)
    zero, one = np.zeros_like(V0), np.eye(len(V0))
    roots = linalg.eigvals(
        np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, square]])
    )
    ends = np.sort(roots[np.isfinite(roots) & (roots.imag == 0)].real)

    pieces: list[list[float]] = []
    reach = 2 * np.abs(ends).max(initial=0) + 1
    for low, high in pairwise([-np.inf, *ends, np.inf]):
        d = (max(low, -reach) + min(high, reach)) / 2
        pi = pi0 - d * pi1
        if pi @ np.linalg.solve(V0 - d * C + d**2 * V1, pi) > limit:
            continue
        if pieces and pieces[-1][1] == low:
            pieces[-1][1] = high
        else:
            pieces.append([low, high])
    return pieces or [[np.inf, -np.inf]]


TWO_STAGE = Estimator(
    name="2sls",
    title="Two-stage least squares",
    short_title="2SLS",
    fit=two_stage,
    explains="levels",
    covariances={"pooled": CLUSTER_FIRST},
    requires=("instruments",),
    accepts=("spatial",),
    automatic=True,
    weights=True,
    chunks=True,
    r_squared=True,
    predicts=True,
    residual_checks=True,
)
DYNAMIC_TWO_STAGE = replace(
    TWO_STAGE,
    name="d2sls",
    title="Dynamic two-stage least squares",
    short_title="D2SLS",
    requires=("instruments", "leads_lags"),
)
