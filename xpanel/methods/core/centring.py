"""Fitting a polynomial about the middle of its data, and mapping the result back.

Powers of a variable that is far from zero are nearly collinear, and forming them already loses
digits. Powers of ``x - c`` span the same space when every lower power and a constant are present.
"""

from __future__ import annotations

from dataclasses import replace
from math import comb

import numpy as np

from xpanel.arrays import Array
from xpanel.formula.design import Design
from xpanel.formula.spec import Term
from xpanel.inference.sandwich import covering
from xpanel.methods.core.contract import Estimate
from xpanel.transforms.series import unit_ranges


def full_polynomials(design: Design) -> dict[str, list[Term]]:
    """For each variable that enters only as powers 1 to p, the terms of those powers in order."""
    by_base: dict[str, list[Term]] = {}
    for term in design.spec.plain_terms:
        for factor in term.factors:
            if factor.base is not None:
                by_base.setdefault(factor.base, []).append(term)
    found = {}
    for base, terms in by_base.items():
        terms = sorted(terms, key=lambda term: term.factors[0].degree or 0)
        degrees = [term.factors[0].degree if len(term.factors) == 1 else None for term in terms]
        if degrees == list(range(1, len(terms) + 1)):
            found[base] = terms
    return found


def centred(design: Design) -> Design:
    spec = design.spec
    # W times a constant varies between units, so instruments keep their span only with these.
    by_unit = any(n.effect.is_unit_specific and n.spec.intercept for n in design.effects)
    if not spec.has_constant or (spec.spatial and not by_unit):
        return design
    values, centres = dict(design.values), {}
    for base, terms in full_polynomials(design).items():
        if len(terms) > 1:
            level = design.evaluator.numbers(base)
            low, high = unit_ranges([level], design.mask)
            centres[base] = np.nanmean(low + high, axis=1, keepdims=True) / 2
            power = deviation = level - centres[base]
            for degree, term in enumerate(terms):
                power = power * deviation if degree else power
                values[term.factors[0].code] = power
    return replace(design, values=values, centres=centres) if centres else design


def uncentred(estimate: Estimate) -> Estimate:
    """The estimate in powers of the variables themselves."""
    design = estimate.design
    if not design.centres:
        return estimate
    terms = [column.term for column in design.regressors]
    k = len(terms)
    # Rows are the raw coefficients, and last the constant that the effects take up.
    mapping: Array = np.tile(np.eye(k + 1, k), (design.shape[0], 1, 1))
    constant = terms.index(Term(())) if Term(()) in terms else k
    polynomials = full_polynomials(design)
    for base, centre in design.centres.items():
        places = [constant, *map(terms.index, polynomials[base])]
        for degree, column in list(enumerate(places))[1:]:
            for lower, row in enumerate(places[:degree]):
                mapping[:, row, column] = comb(degree, lower) * (-centre[:, 0, 0]) ** (
                    degree - lower
                )
    square = mapping[:, :k]
    changes = {
        "params": np.vecdot(square, estimate.params[:, None]),
        "cov": square @ estimate.cov @ square.mT,
        "roots": square[:, None] @ estimate.cov_roots,
        "effects": _with_constant(estimate, mapping[:, k]),
    }
    if estimate.roots is not None:
        changes["cov"] = covering(changes["roots"])
    if estimate.shares is not None:
        changes["shares"] = square[:, None] @ estimate.shares
    if estimate.unit_params is not None:
        changes["unit_params"] = estimate.unit_params @ square.mT
        changes["unit_cov"] = square[:, None] @ estimate.unit_cov @ square.mT[:, None]
    return replace(estimate, **changes)


def _with_constant(estimate: Estimate, weights: Array) -> list[Array]:
    effects = [values.copy() for values in estimate.effects]
    for named, values in zip(estimate.design.effects, effects, strict=True):
        if named.spec.intercept:
            shift = np.vecdot(weights[:, None], estimate.effect_slopes)
            if shift.shape[1] > 1:
                shift = np.repeat(
                    shift[:, np.argsort(named.effect.groups)], named.effect.n_cells, 1
                )
            values[..., 0] += shift
            break
    return effects
