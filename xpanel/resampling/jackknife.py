r"""``cov="jackknife"``: the delete-one-unit jackknife, for any estimator.

.. math:: V = \frac{N-1}{N} \sum_i (b_{(i)} - \bar b)(b_{(i)} - \bar b)'

:math:`b_{(i)}` is the estimate without the observations of unit i, with the effects and all else
fitted again, and :math:`\bar b` is the mean of these. Tests use t with N - 1 degrees of freedom.

References
----------
Efron and Stein (1981), Annals of Statistics 9, 586-596.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import PanelError, message_of
from xpanel._utils.messages import message
from xpanel._utils.notes import NoteKind, Report
from xpanel.covariance.base import (
    TOO_FEW_CLUSTERS,
    dispersion,
    equal_shares,
    for_few_units,
)
from xpanel.covariance.clusters import FEW_CLUSTERS_NOTE
from xpanel.covariance.robust import jackknife_deviations
from xpanel.covariance.sandwich import HETERO, IID
from xpanel.estimators.base import Estimate, Estimator, Options
from xpanel.estimators.core.sample import estimate_dropping_units
from xpanel.formula.design import Design

UNCONVERGED_REFITS = NoteKind(
    "jackknife_unconverged",
    "warning",
    "Without {units}, the fit does not converge, so the standard errors are unreliable.",
    brief="Some of the jackknife's refits did not converge.",
)


def fit_with_jackknife(
    estimator: Estimator, design: Design, options: Options
) -> tuple[Estimate, Report]:
    """As `estimate_dropping_units`, with the jackknife's covariance."""
    # Every fit needs some covariance. What the whole fit derives from its own, such as a test of
    # instruments, should take units as clusters. The refits' are thrown away, so any will do.
    others = [each for each in options.offered if not each.refits]
    clustered = next((each for each in others if each.clustered), others[0])
    cheapest = next((each for each in (IID, HETERO) if each in others), others[0])
    estimate, report = estimate_dropping_units(
        estimator.fit, design, replace(options, cov=clustered)
    )
    report.remove(FEW_CLUSTERS_NOTE)

    used = estimate.design.units
    n_units, k = used.sum(axis=1), estimate.params.shape[1]
    instead = for_few_units(design, options)
    if (n_units < 3).any():
        raise PanelError(
            message("{cov='jackknife'} needs at least three units. Use {instead}.", instead=instead)
        )
    changes = None
    if estimator.leave_one_out is not None:
        changes = estimator.leave_one_out(estimate.design, options)
    if changes is None:
        without_unfit = design.without(design.units & ~used)
        plain = replace(options, cov=cheapest)
        changes = _refitted_changes(estimator, without_unfit, plain, estimate, report)

    joint = dispersion(jackknife_deviations(changes, used), n_units)
    cov, auxiliary = joint[:, :k, :k], estimate.auxiliary
    if auxiliary is not None:
        auxiliary = replace(auxiliary, cov=joint)
    report.setting(
        "standard_errors", "jackknife, leaving out each of {n_units:,} units", n_units=n_units
    )
    report.add(TOO_FEW_CLUSTERS, n_units <= k, groups="units", instead=instead)
    shares = equal_shares(cov, n_units)
    return replace(estimate, cov=cov, shares=shares, auxiliary=auxiliary), report


def _refitted_changes(
    estimator: Estimator, design: Design, options: Options, whole: Estimate, report: Report
) -> Array:
    """All the coefficients less those without each unit, ``(batch, unit, coefficient)``."""
    layout, coefficients = design.layout, _coefficients(whole)
    changes = np.zeros((*design.units.shape, coefficients.shape[1]))
    unconverged = np.zeros(design.units.shape, bool)
    for unit in np.flatnonzero(design.units.any(axis=0)):
        left_out = np.arange(layout.n_units) == unit
        try:
            refit = estimate_dropping_units(estimator.fit, design.without(left_out[None]), options)[
                0
            ]
            if _labels(refit) != _labels(whole):
                raise PanelError("Some term, such as a level of a categorical, occurs only there.")
        except PanelError as error:
            raise PanelError(
                f"The jackknife cannot fit the model without {layout.name_units(left_out)}. "
                + message_of(error)
            ) from None
        changes[:, unit] = coefficients - _coefficients(refit)
        if refit.converged is not None:
            unconverged[:, unit] = design.units[:, unit] & ~refit.converged
    report.add(
        UNCONVERGED_REFITS,
        unconverged.any(axis=1),
        units=lambda index: layout.name_units(unconverged[index]),
    )
    return changes


def _coefficients(estimate: Estimate) -> Array:
    """The reported coefficients, and then any others, such as those of the short run."""
    if estimate.auxiliary is None:
        return estimate.params
    return np.hstack([estimate.params, estimate.auxiliary.params])


def _labels(estimate: Estimate) -> list[str]:
    others = estimate.auxiliary.labels if estimate.auxiliary else ()
    return [*(column.label for column in estimate.design.regressors), *others]
