r"""The limit theory of de Jong and Wagner (2018), for one I(1) regressor without drift.

With W a standard Brownian motion, :math:`U_a` the demeaned :math:`W^a`, :math:`\mu_a` its mean and
:math:`Z_a = \int U_a dW`, the constants are :math:`M = E \int U U'`, :math:`m = E Z`,
:math:`Q = E Z Z'`, :math:`K = \int \mu \mu'` and :math:`J = E[Z (\int \mu dW)']`.

Modified OLS: the within estimate less its asymptotic bias (de Jong and Wagner 2018, eq. 22).

.. math:: \hat\beta = \hat\beta_{OLS} - A^{-1} \Big( S \bar\Delta_{vu} + \sum_i L_i e \Big)

Unlike FM-OLS it leaves the response alone, and relies on the regressor having no drift.
"""

from __future__ import annotations

from math import comb

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import FormulaError, MixedSlicesError
from xpanel._utils.messages import option
from xpanel._utils.notes import Report
from xpanel.covariance.base import (
    Covariance,
    CovarianceEstimator,
    require_positive,
)
from xpanel.covariance.choices import (
    MODEL,
)
from xpanel.covariance.sandwich import (
    report_hac,
)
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

MAX_DEGREE = 4


def _constants(odd: list[list[float]], even: list[list[float]]) -> Array:
    matrix = np.zeros((MAX_DEGREE, MAX_DEGREE))
    matrix[::2, ::2], matrix[1::2, 1::2] = odd, even
    return matrix


_NONE = [[0.0, 0.0], [0.0, 0.0]]
M = _constants([[1 / 6, 3 / 8], [3 / 8, 39 / 20]], [[5 / 12, 37 / 20], [37 / 20, 62 / 5]])
Q = _constants([[1 / 3, 9 / 10], [9 / 10, 101 / 20]], [[59 / 60, 289 / 60], [289 / 60, 1192 / 35]])
K = _constants(_NONE, [[1 / 12, 1 / 4], [1 / 4, 4 / 5]])
J = _constants(_NONE, [[1 / 6, 31 / 60], [11 / 20, 9 / 5]])
MEAN = np.array([-1 / 2, 0, -1, 0])

MODEL_PUBLISHED = CovarianceEstimator(
    name="model_published", short_title="model published", in_memory=True
)


class PolynomialModel:
    """A design that the theory covers. `subject` names, in errors, what needs it to be so."""

    def __init__(self, changes: Differences, subject: str) -> None:
        design, name = changes.design, next(iter(changes.bases))
        meanings = [design.meaning.of(term) for term in design.spec.terms]
        degrees = [int(each.degrees.get(name) or 0) for each in meanings]
        alone = len(changes.bases) == 1 and not any(each.other for each in meanings)
        p = len(degrees)
        effects = [named.effect for named in design.effects]
        own = [e for e in effects if e.is_unit_specific and e.cells is None]
        timed = [e for e in effects if e.is_by_period and e.n_groups == 1]
        plain = all(named.spec.intercept and not named.spec.slopes for named in design.effects)
        if not alone or sorted(degrees) != list(range(1, p + 1)) or p > MAX_DEGREE:
            raise FormulaError(
                f"{subject} is defined only for powers 1 to p of a single I(1) regressor, with p "
                f"at most {MAX_DEGREE}. Use {option(method='fmols')} with its default covariance."
            )
        if not (plain and own and len(own) + len(timed) == len(effects)):
            raise FormulaError(
                f"{subject} is defined only for '| entity' and '| entity + time'. Use "
                f"{option(method='fmols')} with its default covariance."
            )
        changes.require_unit_varying(subject)
        periods = design.require_balanced(subject, consecutive=True)
        if (periods != periods[:1]).any():
            raise MixedSlicesError("their periods")
        first = int(periods[0].argmax())
        start = design.level(name)[..., first] - changes.raw[0][..., first]
        start = np.where(design.units, start, 0.0)

        self.two_way, self.n_periods, self.used = bool(timed), periods[0].sum(), design.units
        self.degrees = np.arange(1, p + 1)
        # The regressors come in formula order; the theory is in order of degree.
        self.order = [degree - 1 for degree in degrees]
        # Powers of x in terms of powers of its distance from each unit's starting level.
        self.expansion = np.zeros((*start.shape, p, p))
        for a in self.degrees:
            for j in range(1, a + 1):
                self.expansion[..., a - 1, j - 1] = comb(a, j) * start ** (a - j) * design.units
            self.expansion[..., a - 1, :] *= meanings[degrees.index(int(a))].scale

    def demeaning_bias(self, omega: Array) -> Array:
        """Each unit's mean of X'u that demeaning adds, from the averaged long-run covariance."""
        a = self.degrees
        size = omega[..., 1, 1, None] ** ((a - 1) / 2) * self.n_periods ** ((a + 1) / 2)
        term = MEAN[: len(a)] * omega[..., 0, 1, None] * size
        return np.asarray(np.vecdot(self.expansion, term[..., None, :])[..., self.order])

    def covariance(
        self, omega: Array, options: Options, report: Report, modified: bool = False
    ) -> Array:
        """Equation (46) for FM-OLS, or (44)-(45) for modified OLS."""
        a, p = self.degrees, len(self.degrees)
        of_v = np.where(self.used, omega[..., 1, 1], 1.0)
        explained = (omega[..., 0, 1] ** 2 / np.where(of_v > 0, of_v, np.inf))[..., None, None]
        scale = self.n_periods ** ((a + 1) / 2) * np.abs(of_v)[..., None] ** (a / 2)
        h = self.expansion * scale[..., None, :]
        mean = h.sum(axis=1, keepdims=True) / self.used.sum(axis=1)[:, None, None, None]
        mean = mean * self.two_way * self.used[..., None, None]

        def gram(cross: Array) -> Array:
            mixed = h @ cross[:p, :p] @ mean.mT
            return np.asarray(h @ M[:p, :p] @ h.mT - mixed - mixed.mT + mean @ K[:p, :p] @ mean.mT)

        meat = (omega[..., 0, 0, None, None] - explained) * gram(K)
        if modified:
            # Theorem 5 as printed omits a covariance between unit means and time means.
            cross = K if options.cov is MODEL_PUBLISHED else J
            rest = (Q - np.outer(MEAN, MEAN) - M)[:p, :p]
            meat = meat + explained * (gram(cross) + h @ rest @ h.mT)
        bread = inverse(gram(K).sum(axis=1))
        printed = ", as published" if options.cov is MODEL_PUBLISHED else ""
        report.fact("Standard errors", f"model-based sandwich{printed}; no small-sample factor")
        return np.asarray((bread @ meat.sum(axis=1) @ bread)[:, self.order][:, :, self.order])


def modified_ols(
    design: Design,
    options: Options,
    report: Report,
    *,
    start: Start = None,
    demean_differences: DemeanDifferences = None,
) -> Estimate:
    changes, hac = differences(design, report, start, demean_differences), options.hac(FM_HAC)
    model = PolynomialModel(changes, "Modified OLS")
    X = Within.pooled(changes.design, report, spare=2)

    u = X.residuals(X.ols.params)
    long_run = unit_covariances([u, *changes.v], changes.design.mask, hac, changes.demeaned)
    Omega, Delta = X.pool(Blocks(long_run.omega)), X.pool(Blocks(long_run.delta))
    beta = X.ols.params - X.solve(times(changes.S, Delta.vu) + model.demeaning_bias(Omega.matrix))

    changes.warn_of_drift(report, f"Use {option(method='fmols')}.")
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
