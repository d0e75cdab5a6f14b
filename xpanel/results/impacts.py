r"""Average direct, indirect and total impacts in a spatial model (LeSage and Pace 2009).

With :math:`S = (I - \sum_k \rho_k W_k)^{-1}`, a regressor's matrix of impacts is
:math:`S (\beta I + \sum_m \theta_m W_m)`, where :math:`\theta` are the coefficients of its spatial
lags. The direct impact is the mean of the diagonal and the total is the mean row sum.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from xpanel.arrays import Array
from xpanel.errors import XPanelError
from xpanel.fit.record import Record
from xpanel.formula.expression import bind, is_call, literal, name_of, spell, tree_of, variables
from xpanel.formula.factors import SHIFTS
from xpanel.formula.spec import bare
from xpanel.results.derived import function_table

MAX_UNITS = 50_000
_COLUMNS_AT_ONCE = 128

KINDS = ("direct", "indirect", "total")

# Weights, by their name and dim.
Key = tuple[str, str | None]


@dataclass(frozen=True)
class Channel:
    """A coefficient through which `regressor` acts, after the weights named in `through`."""

    regressor: str
    place: int
    through: tuple[Key, ...]


def channels(record: Record) -> list[Channel]:
    """Refuses a model in which a regressor and its spatial lags cannot be joined."""
    plain, lagged = {}, {}
    for term in record.spec.plain_terms:
        trees = [tree_of(factor.code) for factor in term.factors]
        through: list[Key] = []
        if len(trees) == 1:
            trees = [_without_spatial_lags(trees[0], through)]
        if any(_calls(tree, "slag") for tree in trees):
            raise XPanelError(
                f"{term.label} is not linear in its spatial lag, so its impacts vary with the "
                "data. Make slag the outer function, as in slag(log(x), W)."
            )
        if through:
            lagged[term.label] = trees[0], tuple(through)
        elif len(trees) == 1:
            plain[term.label] = trees[0]

    # A categorical or a basis has columns with other labels, and so is no spatial lag's partner.
    partners = {spell(tree): label for label, tree in plain.items() if label in record.terms}
    joined = {partners.get(spell(tree)) for tree, _ in lagged.values()}
    alone = {_sources(tree): label for label, tree in plain.items() if label not in joined}
    skipped = {term.label for term in record.spec.spatial} | {"Intercept"}
    found = []
    for place, label in enumerate(record.terms):
        if label in lagged:
            tree, keys = lagged[label]
            if spell(tree) not in partners and (other := alone.get(_sources(tree))):
                raise XPanelError(
                    f"The impacts of {other} and {label} cannot be added up. Write the same "
                    "numeric expression inside and outside slag."
                )
            found.append(Channel(partners.get(spell(tree), bare(spell(tree))), place, keys))
        elif label not in skipped:
            found.append(Channel(label, place, ()))
    return found


def _without_spatial_lags(tree: ast.expr, through: list[Key]) -> ast.expr:
    """Peel off stationary() and slag(), which commute with shifts; `through` gets the weights."""
    if is_call(tree, "slag", "stationary"):
        arguments = bind(tree, "x", "W", "dim")
        if is_call(tree, "slag"):
            dim = literal(arguments["dim"], "dim") if "dim" in arguments else None
            through.append((name_of(arguments["W"]), dim))
        return _without_spatial_lags(arguments["x"], through)
    if isinstance(tree, ast.Call) and is_call(tree, *SHIFTS) and tree.args:
        operand = _without_spatial_lags(tree.args[0], through)
        return ast.Call(tree.func, [operand, *tree.args[1:]], tree.keywords)
    return tree


def _sources(tree: ast.expr) -> tuple[frozenset[str], bool]:
    """What two spellings of one regressor share: the variables, and whether they are shifted."""
    return frozenset(variables(tree)), _calls(tree, *SHIFTS)


def _calls(tree: ast.expr, *names: str) -> bool:
    return any(is_call(node, *names) for node in ast.walk(tree) if isinstance(node, ast.Call))


def impacts(record: Record, level: float) -> xr.Dataset:
    routes, n = channels(record), record.layout.n_units
    if not record.spec.spatial and not any(route.through for route in routes):
        raise XPanelError("Impacts need spatial(W) or slag(x, W) in the formula.")
    if n > MAX_UNITS:
        raise XPanelError(f"Exact impacts are limited to {MAX_UNITS:,} units; the panel has {n:,}.")
    names = list(dict.fromkeys(route.regressor for route in routes))
    paths = list(dict.fromkeys(route.through for route in routes))
    inputs = []
    for keys in paths:
        inputs.append(sparse.eye_array(n, format="csc"))
        for key in keys:
            inputs[-1] = sparse.csc_array(inputs[-1] @ record.weights[key])
    places = [record.terms.index(term.label) for term in record.spec.spatial]
    feedback = [record.weights[term.weights, term.dim] for term in record.spec.spatial]

    values = np.zeros((len(record.params), len(names), 2))
    jacobian = np.zeros((*values.shape, len(record.terms)))
    for index, params in enumerate(record.params):
        means, slopes = _multipliers(params[places], feedback, inputs)
        for route in routes:
            row, path = names.index(route.regressor), paths.index(route.through)
            values[index, row] += params[route.place] * means[path]
            jacobian[index, row, :, route.place] += means[path]
            jacobian[index, row][:, places] += params[route.place] * slopes[path]
    as_kinds = np.array([[1, 0], [-1, 1], [0, 1]])
    values, jacobian = values @ as_kinds.T, as_kinds @ jacobian
    return function_table(
        record, values, jacobian, level, "term", "impact", term=names, impact=KINDS
    )


def _multipliers(
    rho: Array, feedback: list[sparse.csr_array], inputs: list[sparse.csc_array]
) -> tuple[Array, Array]:
    """The mean diagonal and mean row sum of S A for each input A, and their slopes in each rho."""
    from scipy.sparse.linalg import splu

    n = inputs[0].shape[0]
    sums = np.zeros((len(inputs), 2, 1 + len(rho)))
    system = sparse.eye_array(n) - sum((r * w for r, w in zip(rho, feedback, strict=True)), start=0)
    try:
        solve = splu(sparse.csc_array(system)).solve
    except RuntimeError:  # singular, or a slice that was not estimated
        return sums[..., 0] * np.nan, sums[..., 1:] * np.nan
    for total, matrix in zip(sums, inputs, strict=True):
        for start in range(0, n, _COLUMNS_AT_ONCE):
            block = solve(matrix[:, start : start + _COLUMNS_AT_ONCE].toarray())
            for place, each in enumerate([block, *(solve(w @ block) for w in feedback)]):
                total[:, place] += np.trace(each, -start), each.sum()
    return sums[..., 0] / n, sums[..., 1:] / n
