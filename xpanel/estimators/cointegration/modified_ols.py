r"""Modified OLS, and the limit theory of de Jong and Wagner (2018) that it rests on.

The model is that of `fmols.py`, with the powers 1 to p of one I(1) variable x that has no drift, in
a balanced panel. Modified OLS is the within estimate less its asymptotic bias (eq. 22):

.. math:: \hat\beta = \hat\beta_{OLS} - A^{-1} \sum_i (S_i \Delta_{vu} + L_i e)

Unlike FM-OLS it leaves the response alone. The first term is the bias from the correlation of u
with present and past v. The second is that from removing the unit means, and is in
`PolynomialModel`, with the model-based covariances of this estimator and of FM-OLS.
"""

from __future__ import annotations

from math import comb

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, MixedSlicesError
from xpanel._utils.messages import message
from xpanel._utils.notes import Report
from xpanel.covariance.base import Covariance, CovarianceEstimator, require_positive
from xpanel.covariance.choices import MODEL
from xpanel.covariance.sandwich import report_hac
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.cointegration.differences import (
    DemeanDifferences,
    Differences,
    Start,
    differences,
)
from xpanel.estimators.cointegration.fully_modified import (
    FM_HAC,
    Blocks,
    Within,
    pooled_estimate,
    unit_covariances,
    with_squares,
)
from xpanel.formula.design import Design
from xpanel.transforms.linalg import inverse, times

# The covariance as Theorem 5 prints it; see `PolynomialModel.covariance`.
MODEL_PUBLISHED = CovarianceEstimator(
    name="model_published", short_title="model published", in_memory=True
)


def modified_ols(
    design: Design,
    options: Options,
    report: Report,
    *,
    start: Start = None,
    demean_differences: DemeanDifferences = None,
) -> Estimate:
    """Eq. 22, with the units' long-run covariances averaged."""
    changes, hac = differences(design, report, start, demean_differences), options.hac(FM_HAC)
    model = PolynomialModel(changes, "Modified OLS")
    X = Within.pooled(changes.design, report, spare=2)

    u = X.residuals(X.ols.params)
    long_run = unit_covariances([u, *changes.v], changes.design.mask, hac, changes.demeaned)
    Omega, Delta = X.pool(Blocks(long_run.omega)), X.pool(Blocks(long_run.delta))
    beta = X.ols.params - X.solve(times(changes.S, Delta.vu) + model.demeaning_bias(Omega.matrix))

    changes.warn_of_drift(report, message("Use {method='fmols'}."))
    report_hac(hac, long_run.bandwidth, changes.design.periods, report)
    cov = model.covariance(long_run.omega, options, report, modified=True)
    require_positive(cov)
    return with_squares(pooled_estimate(X, beta, Covariance(cov)), X, report)


MODIFIED_OLS = Estimator(
    name="mols",
    title="Modified OLS",
    short_title="Modified OLS",
    fit=modified_ols,
    explains="levels",
    covariances={"pooled": (MODEL, MODEL_PUBLISHED)},
    kernel_poolings=("pooled",),
    centres_powers=True,
    break_search=True,
    r_squared=True,
    predicts=True,
    bootstrap="sieve",
    second_opinion=True,
    assumes_cointegration=True,
)


# -------------------- The limit theory

# Moments of a standard Brownian motion W on [0, 1]. Rows and columns are the powers a = 1 to 4.
# U_a is W^a less its mean over time, mu_a = E U_a, and Z_a = int U_a dW.
MAX_DEGREE = 4

# m = E Z
MEAN = np.array([-1 / 2, 0, -1, 0])
# M = E int U U'
M = np.array(
    [
        [1 / 6, 0, 3 / 8, 0],
        [0, 5 / 12, 0, 37 / 20],
        [3 / 8, 0, 39 / 20, 0],
        [0, 37 / 20, 0, 62 / 5],
    ]
)
# Q = E Z Z'
Q = np.array(
    [
        [1 / 3, 0, 9 / 10, 0],
        [0, 59 / 60, 0, 289 / 60],
        [9 / 10, 0, 101 / 20, 0],
        [0, 289 / 60, 0, 1192 / 35],
    ]
)
# K = int mu mu'
K = np.array([[0, 0, 0, 0], [0, 1 / 12, 0, 1 / 4], [0, 0, 0, 0], [0, 1 / 4, 0, 4 / 5]])
# J = E Z (int mu dW)'
J = np.array([[0, 0, 0, 0], [0, 1 / 6, 0, 31 / 60], [0, 0, 0, 0], [0, 11 / 20, 0, 9 / 5]])


class PolynomialModel:
    r"""The limits of the regression's moments, if x is a random walk without drift.

    The theory starts x at zero. We apply it to :math:`x - s_i`, where :math:`s_i` is the unit's
    starting level, and go back to the powers of x by the binomial theorem, with the matrix
    :math:`L_i[a, j] = \binom{a}{j} s_i^{a - j}`. In the paper, :math:`L_i = I`.

    A model that the theory does not cover is refused; `subject` names, in the error, what needs it.

    Attributes
    ----------
    L : ``(batch, unit, p, p)``
        With rows in order of degree, and zero for units that are not `used`.
    degrees
        1 to p.
    order
        The row of `L` of each regressor, as the formula orders them.
    two_way
        Whether there are time effects.
    """

    def __init__(self, changes: Differences, subject: str) -> None:
        design, name = changes.design, next(iter(changes.bases))
        degrees = _require_powers_of_one_variable(changes, subject)
        self.two_way = _require_unit_effects(design, subject)
        changes.require_unit_varying(subject)
        periods = design.require_balanced(subject, consecutive=True)
        if (periods != periods[:1]).any():
            raise MixedSlicesError("their periods")
        self.T, self.used = periods[0].sum(), design.units
        p = len(degrees)
        self.degrees = np.arange(1, p + 1)
        self.order = [degree - 1 for degree in degrees]

        first = int(periods[0].argmax())
        start = design.level(name)[..., first] - changes.raw[0][..., first]
        start = np.where(self.used, start, 0.0)
        self.L = np.zeros((*start.shape, p, p))
        for term, a in zip(design.spec.terms, degrees, strict=True):
            for j in range(1, a + 1):
                self.L[..., a - 1, j - 1] = comb(a, j) * start ** (a - j) * self.used
            self.L[..., a - 1, :] *= design.meaning.of(term).scale  # as the 2 of I(2 * x**3)

    def demeaning_bias(self, omega: Array) -> Array:
        r""":math:`L_i e`, what removing its mean adds to a unit's E[X'u]: ``(batch, unit, p)``.

        .. math:: e_a = m_a \Omega_{uv} \Omega_{vv}^{(a-1)/2} T^{(a+1)/2}

        `omega` is the units' average long-run covariance of (u, v), ``(batch, 1, 2, 2)``.
        """
        a = self.degrees
        omega_uv, omega_vv = omega[..., 0, 1, None], omega[..., 1, 1, None]
        e = MEAN[: len(a)] * omega_uv * (omega_vv ** ((a - 1) / 2) * self.T ** ((a + 1) / 2))
        return np.asarray(np.vecdot(self.L, e[..., None, :])[..., self.order])

    def covariance(
        self, omega: Array, options: Options, report: Report, modified: bool = False
    ) -> Array:
        r"""The sandwich of FM-OLS (eq. 46) or, if `modified`, of modified OLS (eq. 44-45).

        `omega` has each unit's long-run covariance of (u, v), ``(batch, unit, 2, 2)``. It splits
        :math:`\Omega_{uu,i}` into :math:`d_i = \Omega_{uv,i}^2 / \Omega_{vv,i}`, which v explains,
        and the rest :math:`\omega^+_i`. :math:`H_i` scales the powers of W to those of x:

        .. math:: H_i = L_i \operatorname{diag}_a(T^{(a+1)/2} \Omega_{vv,i}^{a/2})

        With :math:`\bar H` their mean if there are time effects, and otherwise zero,

        .. math:: P_i(C) = H_i M H_i' - H_i C \bar H' - \bar H C' H_i' + \bar H K \bar H'

        :math:`P_i(K)` is the limit of the unit's X'X, so the bread is the inverse of their sum. The
        meat is :math:`\sum_i \omega^+_i P_i(K)`. Modified OLS leaves in the error what v explains,
        which adds :math:`\sum_i d_i [P_i(J) + H_i (Q - m m' - M) H_i']`. Theorem 5 prints K in
        place of J, and so omits a covariance between the unit means and the time means.
        """
        a, p = self.degrees, len(self.degrees)
        omega_vv = np.where(self.used, omega[..., 1, 1], 1.0)
        d = (omega[..., 0, 1] ** 2 / np.where(omega_vv > 0, omega_vv, np.inf))[..., None, None]
        omega_plus = omega[..., 0, 0, None, None] - d
        scales = self.T ** ((a + 1) / 2) * np.abs(omega_vv)[..., None] ** (a / 2)
        H = self.L * scales[..., None, :]
        H_bar = np.zeros_like(H)
        if self.two_way:
            n_units = self.used.sum(axis=1)[:, None, None, None]
            H_bar = H.sum(axis=1, keepdims=True) / n_units * self.used[..., None, None]

        def P(C: Array) -> Array:
            mixed = H @ C[:p, :p] @ H_bar.mT
            return H @ M[:p, :p] @ H.mT - mixed - mixed.mT + H_bar @ K[:p, :p] @ H_bar.mT

        as_published = options.cov is MODEL_PUBLISHED
        gram = P(K)
        meat = omega_plus * gram
        if modified:
            excess = (Q - np.outer(MEAN, MEAN) - M)[:p, :p]
            meat = meat + d * (P(K if as_published else J) + H @ excess @ H.mT)
        bread = inverse(gram.sum(axis=1))
        title = "model-based sandwich, as published" if as_published else "model-based sandwich"
        report.setting("standard_errors", "{title}; no small-sample factor", title=title)
        cov = bread @ meat.sum(axis=1) @ bread
        return np.asarray(cov[:, self.order][:, :, self.order])


def _require_powers_of_one_variable(changes: Differences, subject: str) -> list[int]:
    """The degree of each regressor. They must be the powers 1 to p of x, in any order."""
    design, name = changes.design, next(iter(changes.bases))
    meanings = [design.meaning.of(term) for term in design.spec.terms]
    degrees = [int(each.degrees.get(name) or 0) for each in meanings]
    only_x = len(changes.bases) == 1 and not any(each.other for each in meanings)
    p = len(degrees)
    if not only_x or sorted(degrees) != list(range(1, p + 1)) or p > MAX_DEGREE:
        raise FormulaError(
            message(
                "{subject} is defined only for powers 1 to p of a single I(1) regressor, with p at "
                "most {most}. Use {method='fmols'} with its default covariance.",
                subject=subject,
                most=MAX_DEGREE,
            )
        )
    return degrees


def _require_unit_effects(design: Design, subject: str) -> bool:
    """Refuse any but unit effects and time effects, and say whether there are time effects."""
    effects = [named.effect for named in design.effects]
    of_units = [each for each in effects if each.is_unit_specific and each.cells is None]
    of_periods = [each for each in effects if each.is_by_period and each.n_groups == 1]
    only_constants = all(named.spec.intercept and not named.spec.slopes for named in design.effects)
    if not (only_constants and of_units and len(of_units) + len(of_periods) == len(effects)):
        raise FormulaError(
            message(
                "{subject} is defined only for '| entity' and '| entity + time'. Use "
                "{method='fmols'} with its default covariance.",
                subject=subject,
            )
        )
    return bool(of_periods)
