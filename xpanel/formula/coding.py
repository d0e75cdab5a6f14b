"""From terms to columns: products of factors, with categoricals coded by contrasts.

formulaic supplies the contrasts. Which categoricals of a term lose a level, so that no column
repeats what others span, is decided here. The choices are formulaic's, which a test checks; its own
search takes many seconds for an interaction of eight or nine categoricals.
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as formulaic_contrasts

from xpanel._utils import tuning
from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import FormulaError, PanelError
from xpanel._utils.lazy import is_lazy
from xpanel._utils.messages import count, listing, show, suggest
from xpanel.formula.functions import Basis, Coded, Value
from xpanel.formula.spec import Factor, Spatial, Term
from xpanel.panel.categories import places_among
from xpanel.panel.memory import FLOAT_BYTES, require_memory
from xpanel.panel.panel import Categories, Quantities
from xpanel.transforms.effects import as_categories

MAX_COLUMNS = 1_000

CONTRASTS: dict[str, Any] = {
    spelling: getattr(formulaic_contrasts, f"{name}Contrasts")
    for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")
    for spelling in (name, f"contr.{name.lower()}")
}
# patsy calls the base level `reference`, and formulaic `base`.
CONTRASTS["Treatment"] = lambda reference=formulaic_contrasts.UNSET: (
    formulaic_contrasts.TreatmentContrasts(reference)
)


@dataclass(frozen=True)
class Column:
    """A regressor or an instrument, with `values` on ``(batch, unit, time)``.

    `code` is its label with backticks where a hypothesis would need them. `bases` has each
    categorical whose base level the coefficient depends on, with that level in words.
    """

    label: str
    code: str
    values: Array
    term: Term | Spatial
    bases: tuple[tuple[str, tuple[str, ...]], ...] = ()


class _FactorColumn(NamedTuple):
    """One column of a factor. A term's columns are products of these."""

    label: str
    code: str
    values: Array


def categorical(value: Array | Categories, contrasts: Any = None, levels: Any = None) -> Coded:
    """The value of ``C(value, contrasts, levels)``."""
    if contrasts is not None and not isinstance(contrasts, formulaic_contrasts.Contrasts):
        raise FormulaError(f"The second argument of C must be one of {', '.join(CONTRASTS)}.")
    categories = as_categories(value)
    if levels is None:
        return Coded(categories.codes, categories.levels, contrasts)
    if not isinstance(levels, list) or len(set(levels)) < len(levels):
        raise FormulaError("levels must be a list without repeats, as in levels=['a', 'b'].")
    codes = _recode(categories, levels, ~np.isnan(categories.codes), "levels= leaves out")
    return Coded(codes, pd.Index(levels), contrasts)


def code_terms(
    terms: Sequence[Term],
    values: Mapping[str, Value],
    mask: Array,
    levels: dict[str, list[Any]],
    spans_constant: bool,
    beside: Sequence[Term] = (),
) -> dict[Term, list[Column]]:
    """Each term's columns on the sample in `mask`.

    `levels` holds each categorical's levels: those in it are replayed, and others are added.
    `spans_constant` says that effects stand in for the intercept. The columns leave out what the
    terms `beside` them span, as instruments must with the exogenous regressors.
    """
    factors = list(dict.fromkeys(factor for term in (*beside, *terms) for factor in term.factors))
    is_categorical = tuple(isinstance(values[factor.code], Categories) for factor in factors)
    places = [tuple(factors.index(factor) for factor in term.factors) for term in terms]
    others = tuple(tuple(factors.index(factor) for factor in term.factors) for term in beside)
    for factor in factors:
        value = values[factor.code]
        if isinstance(value, Categories) and factor.code not in levels:
            levels[factor.code] = _sample_levels(factor, value, mask)
    _require_modest_width([*beside, *terms], values, levels, spans_constant)
    if any(is_categorical):
        spanned = ((), *others) if spans_constant else others
        scopes = term_scopes(tuple(places), is_categorical, spanned)
    else:
        scopes = {term: [dict.fromkeys(term, False)] for term in places}

    coded: dict[Term, list[Column]] = {}
    bases: dict[frozenset[int], dict[str, tuple[str, ...]]] = {}
    for term, place in zip(terms, places, strict=True):
        coded[term] = []
        for scope in scopes[place]:
            parts = [
                _factor_columns(factors[at], values[factors[at].code], scope[at], mask, levels)
                for at in place
                if at in scope
            ]
            if len(parts) > 1:
                n_columns = math.prod(map(len, parts))
                _require_room(term.label, n_columns, [part[0].values for part in parts])
            # As in R, the first factor varies fastest.
            for backwards in itertools.product(*parts[::-1]):
                coded[term].append(_product(backwards[::-1], term))
            for at in (at for at in scope if scope[at]):
                code = factors[at].code
                # In x * g the slope of x is that of the base level, as the intercept is.
                for affected in (frozenset(place), frozenset(scope) - {at}):
                    bases.setdefault(affected, {})[code] = _base(values[code], levels[code])
    for term, place in zip(terms, places, strict=True):
        own = tuple(bases.get(frozenset(place), {}).items())
        coded[term] = [replace(column, bases=own) for column in coded[term]]
    return coded


def _base(value: Value, levels: list[Any]) -> tuple[str, ...]:
    """The level with which the others are contrasted. Sums and the like involve all levels."""
    contrasts = getattr(value, "contrasts", None) or formulaic_contrasts.TreatmentContrasts()
    if not isinstance(contrasts, formulaic_contrasts.TreatmentContrasts):
        return tuple(map(show, levels))
    is_chosen = contrasts.base is not formulaic_contrasts.UNSET
    return (show(levels[levels.index(contrasts.base) if is_chosen else 0]),)


def _product(parts: Sequence[_FactorColumn], term: Term) -> Column:
    if not parts:
        return Column("Intercept", "Intercept", ONE, term)
    labels, codes, values = zip(*parts, strict=True)
    return Column(":".join(labels), ":".join(codes), reduce(np.multiply, values), term)


def _require_modest_width(
    terms: Sequence[Term],
    values: Mapping[str, Value],
    levels: Mapping[str, list[Any]],
    spans_constant: bool,
) -> None:
    """Count the columns before the terms are expanded, which doubles with each categorical.

    A term spans its numeric factors times each subset of its categoricals, each less one level.
    """
    spanned: dict[frozenset[str], int] = {frozenset(): 0} if spans_constant else {}
    for term in terms:
        widths: dict[frozenset[str], int] = {frozenset(): 1}
        for code in (factor.code for factor in term.factors):
            value = values[code]
            if isinstance(value, Categories):
                widths |= {key | {code}: n * (len(levels[code]) - 1) for key, n in widths.items()}
            else:
                width = len(value.columns) if isinstance(value, Basis) else 1
                widths = {key | {code}: n * width for key, n in widths.items()}
            if len(widths) > MAX_COLUMNS + 1:
                raise _too_wide(term.label)
        spanned = widths | spanned
        if sum(spanned.values()) > MAX_COLUMNS:
            raise _too_wide(term.label)


def _require_room(label: str, n_columns: int, parts: list[Array]) -> None:
    """Insist on memory for this many columns, each as large as the product of `parts`."""
    if not any(map(is_lazy, parts)):
        cells = math.prod(np.broadcast_shapes(*(part.shape for part in parts)))
        require_memory(
            FLOAT_BYTES * n_columns * cells,
            f"{label}, with {count(n_columns, 'column')} of {cells:,} cells,",
            "Put a categorical with many levels after the bar, as an effect, or use fewer terms.",
        )


def _factor_columns(
    factor: Factor, value: Value, reduced: bool, mask: Array, known: dict[str, list[Any]]
) -> list[_FactorColumn]:
    """The columns of one factor. A categorical that is `reduced` drops a level."""
    if isinstance(value, Basis):
        return [
            _FactorColumn(f"{factor.label}[{field}]", f"{factor.code}[{field}]", column)
            for field, column in value.columns.items()
        ]
    if not isinstance(value, Categories):
        return [_FactorColumn(factor.label, factor.code, value)]

    levels = known[factor.code]
    codes = _recode(value, levels, mask, f"{factor.label} was not fitted with")
    contrasts = getattr(value, "contrasts", None) or formulaic_contrasts.TreatmentContrasts()
    base = getattr(contrasts, "base", formulaic_contrasts.UNSET)
    if base is not formulaic_contrasts.UNSET and base not in levels:
        raise FormulaError(f"In {factor.label}, {base!r} is no level. {suggest(base, levels)}")
    if reduced and isinstance(contrasts, formulaic_contrasts.PolyContrasts):
        _require_scores(factor, contrasts.scores, levels)
    matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
    form = contrasts.get_factor_format(levels, reduced_rank=reduced)
    _require_room(factor.label, len(matrix.columns), [codes])
    # A missing code reads the last row, which is the NaN appended below.
    rows = np.nan_to_num(codes, nan=-1).astype(np.intp)
    return [
        _FactorColumn(
            form.format(name=factor.label, field=field),
            form.format(name=factor.code, field=field),
            np.append(np.asarray(matrix[field], float), np.nan)[rows],
        )
        for field in matrix.columns
    ]


def _require_scores(factor: Factor, scores: Any, levels: list[Any]) -> None:
    """The scores of polynomial contrasts, if given, must be one number for each level."""
    if scores is None or (isinstance(scores, list) and not scores):
        return
    are_numbers = isinstance(scores, list) and all(
        isinstance(score, numbers.Real) and math.isfinite(score) for score in scores
    )
    if not are_numbers or not len(set(scores)) == len(scores) == len(levels):
        raise FormulaError(
            f"In {factor.label}, Poly needs a list of {len(levels)} different numbers, one score "
            f"for each level in the sample: {listing(map(show, levels))}. For evenly spaced "
            "levels, leave the scores out."
        )


def _sample_levels(factor: Factor, value: Categories, mask: Array) -> list[Any]:
    """The levels of a categorical that occur in the sample."""
    levels = value.levels[_used(value, mask)]
    if isinstance(value, Quantities):
        raise PanelError(
            f"{value.describe(factor.label)}. {value.advice} For a dummy for each value, write "
            f"C({factor.code})."
        )
    if not isinstance(value, Coded):
        numeric = pd.to_numeric(levels.astype(str).str.replace(",", ""), errors="coerce").notna()
        # A few codes may well be categories, but not if a mark such as "?" stands among them.
        could_be_codes = numeric.all() and len(levels) <= tuning.MAX_NUMERIC_TEXT_LEVELS
        if numeric.mean() > 0.5 and not could_be_codes:
            raise PanelError(
                f"{factor.label} holds numbers stored as text, such as "
                f"{listing(map(show, [*levels[~numeric][:3], levels[numeric][0]]))}. Convert it "
                f"with pandas.to_numeric, or write C({factor.code}) if they are categories."
            )
    if len(levels) > MAX_COLUMNS:
        raise _too_wide(factor.label)
    if len(levels) < 2:
        raise PanelError(f"{factor.label} has fewer than two levels in the sample. Remove it.")
    return list(levels.tolist())


def _used(value: Categories, mask: Array) -> Array:
    """The codes that occur in the sample."""
    constant = tuple(axis for axis, size in enumerate(value.codes.shape) if size == 1)
    rows = np.asarray(mask.any(axis=constant, keepdims=True))
    return np.unique(np.broadcast_to(value.codes, rows.shape)[rows]).astype(np.intp)


def _recode(value: Categories, levels: list[Any], mask: Array, complaint: str) -> Array:
    """The codes as places among `levels`. `complaint` opens the error if the sample has others."""
    places = places_among(pd.Index(levels), value.levels)
    used = _used(value, mask)
    if (places[used] < 0).any():
        unseen = value.levels[used[places[used] < 0]]
        raise PanelError(f"{complaint} these levels: {listing(map(show, unseen))}.")
    lookup = np.append(np.where(places < 0, np.nan, places), np.nan)
    return np.asarray(lookup[np.nan_to_num(value.codes, nan=-1).astype(np.intp)])


def _too_wide(label: str) -> PanelError:
    return PanelError(
        f"With {label} the model has more than the limit of {MAX_COLUMNS:,} regressors. Put a "
        "categorical with many levels after the bar, as an effect."
    )


# -------------------- Which categoricals drop a level

# A product of factors: the place of each, and whether it drops a level.
Scope = frozenset[tuple[int, bool]]


@lru_cache(maxsize=64)
def term_scopes(
    terms: tuple[tuple[int, ...], ...],
    is_categorical: tuple[bool, ...],
    beside: tuple[tuple[int, ...], ...] = (),
) -> dict[tuple[int, ...], list[dict[int, bool]]]:
    """For each term, the products that code it, and whether each factor in them drops a level.

    A term is given by the places of its factors. Each codes only what is not yet spanned: by the
    terms `beside`, and then by those of lower order.
    """
    spanned: set[Scope] = set()
    scopes = {}
    for term in [*beside, *sorted(dict.fromkeys(terms), key=len)]:
        # A categorical spans its reduced columns and the constant; a number spans itself.
        choices = [[{(at, True)}, set()] if is_categorical[at] else [{(at, False)}] for at in term]
        span = [frozenset().union(*parts) for parts in itertools.product(*choices)]
        scopes[term] = [dict(each) for each in _merged(s for s in span if s not in spanned)]
        spanned.update(span)
    return scopes


def _merged(scopes: Iterable[Scope]) -> list[Scope]:
    """Join each product that has a reduced factor with the one that lacks just that factor."""
    merged: list[Scope] = []
    for scope in sorted(scopes, key=len):
        without = {scope - {(at, True)}: at for at, reduced in scope if reduced}
        partner = next((each for each in merged if each in without), None)
        if partner is None:
            merged.append(scope)
        else:
            merged.remove(partner)
            merged = _merged([*merged, partner | {(without[partner], False)}])
    return merged
