"""Fitting a polynomial about the middle of its data, and mapping the result back.

Powers of a variable that is far from zero are nearly collinear, and forming them already loses
digits. Powers of ``x - c`` span the same space when every lower power and a constant are present.
"""

from __future__ import annotations

from dataclasses import replace
from math import comb
from typing import Any

import numpy as np

from xpanel._utils.arrays import Array
from xpanel.covariance.base import covering
from xpanel.estimators.base import Estimate
from xpanel.formula.design import Design
from xpanel.formula.powers import full_polynomials
from xpanel.formula.spec import Term
from xpanel.transforms.series import unit_ranges


def centred(design: Design) -> Design:
    """The design with each full polynomial in powers of x less the mean of its units' midranges."""
    spec = design.spec
    has_unit_effects = any(n.effect.is_unit_specific and n.spec.intercept for n in design.effects)
    # W times a constant varies between units, so instruments keep their span only with those.
    if not spec.has_constant or (spec.spatial and not has_unit_effects):
        return design
    values, centres = dict(design.values), {}
    for polynomial in full_polynomials(spec):
        if len(polynomial.terms) > 1:
            variable = polynomial.variable
            level = design.evaluator.numbers(variable)
            low, high = unit_ranges([level], design.mask)
            centres[variable] = np.nanmean(low + high, axis=1, keepdims=True) / 2
            power = deviation = level - centres[variable]
            for degree, term in polynomial.terms.items():
                if degree > 1:
                    power = power * deviation
                multiple = polynomial.multiple(degree)
                values[term.factors[0].code] = power if multiple == 1 else multiple * power
    return replace(design, values=values, centres=centres) if centres else design


def uncentred(estimate: Estimate) -> Estimate:
    r"""The estimate in powers of the variables themselves, by the binomial theorem.

    .. math:: (x - c)^d = \sum_j \binom{d}{j} (-c)^{d - j} x^j
    """
    design = estimate.design
    if not design.centres:
        return estimate
    terms = [column.term for column in design.regressors]
    k = len(terms)
    # Rows are the raw coefficients, and last the constant that the effects take up.
    mapping: Array = np.tile(np.eye(k + 1, k), (design.shape[0], 1, 1))
    constant = terms.index(Term(())) if Term(()) in terms else k
    for polynomial in full_polynomials(design.spec):
        centre = design.centres.get(polynomial.variable)
        if centre is None:
            continue
        places = [constant, *map(terms.index, polynomial.terms.values())]
        multiples = [1.0, *map(polynomial.multiple, polynomial.terms)]
        for degree, column in list(enumerate(places))[1:]:
            for lower, row in enumerate(places[:degree]):
                binomial = comb(degree, lower) * (-centre[:, 0, 0]) ** (degree - lower)
                mapping[:, row, column] = binomial * multiples[degree] / multiples[lower]
    square = mapping[:, :k]
    changes: dict[str, Any] = {
        "params": np.vecdot(square, estimate.params[:, None]),
        "cov": square @ estimate.cov @ square.mT,
        "rival_cov_sqrts": square[:, None] @ estimate.cov_sqrts,
        "effects": _with_constant(estimate, mapping[:, k]),
    }
    if estimate.rival_cov_sqrts is not None:
        changes["cov"] = covering(changes["rival_cov_sqrts"])
    if estimate.shares is not None:
        changes["shares"] = square[:, None] @ estimate.shares
    if estimate.unit_params is not None and estimate.unit_cov is not None:
        changes["unit_params"] = estimate.unit_params @ square.mT
        changes["unit_cov"] = square[:, None] @ estimate.unit_cov @ square.mT[:, None]
    return replace(estimate, **changes)


def _with_constant(estimate: Estimate, weights: Array) -> list[Array]:
    """The effects, with the constant ``weights @ slopes`` added to the first intercepts.

    If the slopes are each unit's own, so is the constant, and it goes to effects of the units.
    """
    effects = [values.copy() for values in estimate.effects]
    shift = np.vecdot(weights[:, None], estimate.effect_slopes)
    is_by_unit = shift.shape[1] > 1
    for named, values in zip(estimate.design.effects, effects, strict=True):
        effect = named.effect
        if not named.spec.intercept or (is_by_unit and not effect.is_unit_specific):
            continue
        if is_by_unit:
            shift = np.repeat(shift[:, np.argsort(effect.groups)], effect.n_cells, axis=1)
        values[..., 0] += shift
        break
    return effects
