"""I(0) regressors beside I(1) and deterministic ones.

The long-run sandwich holds for weights that move slowly. Those of a stationary control do not, so
the estimate's influence is split: the part of the regression without the controls, and the rest,
whose variance is a kernel sum of its scores.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array
from xpanel.covariance.base import Influence
from xpanel.covariance.long_run import LongRun, long_run_covariance
from xpanel.formula.design import Design
from xpanel.formula.orders import Order
from xpanel.formula.spec import Term
from xpanel.transforms.blocks import gather_units
from xpanel.transforms.linalg import inverse


def contrasts(design: Design) -> Array:
    """The combinations of coefficients that rest on I(0) variation: ``(regressor, contrast)``.

    They are those of I(0) regressors; and for ``x:C(d)`` without x, the differences between the
    slopes, if d keeps switching.
    """
    meaning, terms = design.meaning, [column.term for column in design.regressors]
    each_alone, columns = np.eye(len(terms)), []
    for place, term in enumerate(terms):
        own, first = meaning.of(term), terms.index(term)
        if own.order is Order.STATIONARY:
            columns.append(each_alone[place])
        elif place > first and len(own.other) == 1 and meaning.is_stationary(own.other[0]):
            columns.append(each_alone[place] - each_alone[first])
    return np.reshape(columns, (-1, len(terms))).T


def without_controls(fit: Influence, controls: Array) -> Array:
    """The influence map of the regression in which the contrasts `controls` are zero."""
    if not controls.size:
        return fit.influence_map
    return np.asarray(fit.influence_map - fit.influence_map @ controls @ _spillover(fit, controls))


def control_covariances(
    data: Array, fit: Influence, controls: Array, residuals: Array, mask: Array, hac: LongRun
) -> Array:
    """Each unit's part of the variance that comes through the `controls`.

    It is T times the long-run covariance of their scores, ``(batch, unit, k, k)``.
    """

    def kernel_sums(data: Array, influence_map: Array, residuals: Array, mask: Array) -> Array:
        scores = (influence_map.mT @ data.mT * residuals[:, :, None]).mT
        omega = long_run_covariance(scores, mask, replace(hac, prewhiten=None)).omega
        return omega * mask.sum(axis=2)[..., None, None]

    influence_map, spillover = fit.influence_map @ controls, _spillover(fit, controls)
    if influence_map.ndim < data.ndim:  # one regression for all units
        influence_map, spillover = influence_map[:, None], spillover[:, None]
    return (
        spillover.mT @ gather_units(kernel_sums, data, influence_map, residuals, mask) @ spillover
    )


def with_paths_refitted(fit: Influence, params: Array, design: Design) -> Array:
    """`params`, with those of trends and breaks at least squares given the rest, as effects are."""
    terms = [column.term for column in design.regressors]
    is_path = np.array([isinstance(term, Term) and design.meaning.is_path(term) for term in terms])
    held = np.eye(len(terms))[:, ~is_path]
    change = (params - fit.params)[..., None, :] @ held @ _spillover(fit, held)
    return fit.params + change[..., 0, :]


def _spillover(fit: Influence, controls: Array) -> Array:
    """``(C'BC)^-1 C'B``, with B the bread: how an error in each contrast moves all coefficients."""
    rows = controls.T @ fit.bread
    return inverse(rows @ controls) @ rows
