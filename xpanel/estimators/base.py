"""What an estimator declares, what it is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args, get_type_hints

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.errors import XPanelError, require_bool, require_choice, require_integer
from xpanel._utils.notes import NoteKind
from xpanel.covariance.base import KERNEL_OPTIONS, CovarianceEstimator, CovarianceOptions
from xpanel.formula.design import Design
from xpanel.formula.spec import ModelSpec
from xpanel.transforms.linalg import square_root

# The batch dim of a fit at several quantiles, and the parts of its auxiliary coefficients.
QUANTILE = "quantile"
QUANTILE_PARTS = ("location", "scale")

# How each special term is written, for messages.
EXAMPLES = {
    "spatial": "spatial(W)",
    "leads_lags": "leads_lags(2)",
    "ardl": "ardl(1, 1)",
    "csa": "csa()",
    "factors": "factors(1)",
    "instruments": "instruments, as in [e ~ z]",
}

# For the slices in which an iterative estimator's `Estimate.converged` is false.
NOT_CONVERGED = NoteKind(
    "not_converged",
    "warning",
    "{problem}, so the estimate is unreliable.",
    "{remedy}",
    "The estimate did not converge, and is unreliable.",
)


@dataclass(frozen=True)
class Option:
    """One of an estimator's own options. `xp.fit`, its help and the command line take it from here.

    It annotates a keyword-only parameter of the estimator's function::

        def dgls(design, options, report, *, ar_order: Annotated[int | None, Option(...)] = None)

    Attributes
    ----------
    kind
        bool, int, float, str, or list for several numbers.
    between, choices
        The limits of a number, or the values of a text.
    parse
        Checks and converts a value that is none of these.
    default
        Only for a value that must be known before the estimator runs.
    """

    kind: type
    help: str
    between: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    parse: Callable[[Any], Any] | None = None
    default: Any = None

    def read(self, name: str, value: Any) -> Any:
        """The user's value, checked."""
        if self.parse is not None:
            return self.parse(value)
        if self.kind is bool:
            return require_bool(name, value)
        if self.choices:
            require_choice(name, value, self.choices)
        if self.between is None:
            return value
        low, high = self.between
        if self.kind is int:
            return require_integer(name, value, int(low), int(high))
        if isinstance(value, bool) or not (isinstance(value, int | float) and low < value < high):
            raise XPanelError(f"{name} must be between {low:g} and {high:g}, not {value!r}.")
        return float(value)


def declared_options(backend: Callable[..., Any]) -> dict[str, Option]:
    """The `Option` of each parameter that is annotated with one."""
    hints = get_type_hints(backend, include_extras=True)
    return {
        name: note
        for name, hint in hints.items()
        for note in getattr(hint, "__metadata__", ())
        if isinstance(note, Option)
    }


@dataclass(frozen=True, kw_only=True)
class Options(CovarianceOptions):
    """The user's choices, already checked against the estimator. None leaves a choice to it.

    `own` has the options that the estimator itself declares.
    """

    cov: CovarianceEstimator
    pooling: str = "pooled"
    average: str | None = None
    weights: str | None = None
    own: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, given: Mapping[str, Any], estimator: Estimator) -> Options:
        """From plain values, as a record stores them, with ``pooling`` and ``cov`` by name."""
        offered = estimator.covariances[given["pooling"]]
        cov = next(each for each in offered if each.name == given["cov"])
        shared = {name: given.get(name) for name in _PLAIN_OPTIONS}
        own = {name: given[name] for name in estimator.options if given.get(name) is not None}
        return cls(pooling=given["pooling"], cov=cov, offered=offered, own=own, **shared)

    def to_dict(self) -> dict[str, Any]:
        shared = {name: getattr(self, name) for name in _PLAIN_OPTIONS}
        return {"pooling": self.pooling, "cov": self.cov.name, **shared, **self.own}


_PLAIN_OPTIONS = (*KERNEL_OPTIONS, "cluster", "small_sample", "average", "weights")


@dataclass(frozen=True)
class Auxiliary:
    """Coefficients beside the reported ones, such as the short run beside the long.

    `cov` is the joint covariance, with the reported coefficients first. `by_unit` are the units'
    own values, of which `params` is the mean.
    """

    labels: tuple[str, ...]
    params: Array
    cov: Array
    by_unit: Array | None = None
    unit_errors: Array | None = None


class Squares(NamedTuple):
    """The sums of squares behind R-squared, and the `weights` with which they were taken.

    `within` is that of the response less the nuisance terms, if there are any.
    """

    residual: Array
    within: Array | None = None
    weights: Array | None = None


@dataclass(frozen=True)
class Estimate:
    """What an estimator returns. The first axis of every array is the batch.

    Attributes
    ----------
    design
        The design with the sample that was finally used.
    params, cov
        ``(batch, k)`` and ``(batch, k, k)``, in the order of the design's regressors.
    residuals
        ``(batch, unit, time)``, and zero outside the sample.
    effects
        One array of coefficients for each of the design's effects.
    unit_params, unit_cov, by_unit
        Each unit's own slopes. `by_unit` says that the residuals and effects go with these.
    first_stage
        ``(batch, endogenous, 4)``, as from `core.regression.first_stage`.
    converged
        Of an iterative estimator.
    rival_cov_sqrts
        See `cov_sqrts`.
    shares
        As in `Covariance`.
    unit_changes, classical_cov
        For a Hausman test: the estimate less that without each unit, and the textbook covariance.
    error_ar1
        The errors' AR(1) coefficient, if the `residuals` do not show it.
    squares
        Without these, a fit has no R-squared and no residual standard error. They are the
        statistic ``rss`` too, unless the estimator reports another.
    details
        Further arrays, which the record keeps under their names.
    """

    design: Design
    params: Array
    cov: Array
    residuals: Array
    df_resid: Array
    effects: list[Array]
    unit_params: Array | None = None
    unit_cov: Array | None = None
    by_unit: bool = False
    first_stage: Array | None = None
    factors: Array | None = None
    loadings: Array | None = None
    converged: Array | None = None
    rival_cov_sqrts: Array | None = None
    shares: Array | None = None
    auxiliary: Auxiliary | None = None
    unit_changes: Array | None = None
    classical_cov: Array | None = None
    error_ar1: Array | None = None
    squares: Squares | None = None
    details: Mapping[str, Array] = field(default_factory=dict)

    @property
    def effect_slopes(self) -> Array:
        """The slopes that the residuals and effects go with: ``(batch, unit or 1, term)``."""
        if self.unit_params is None or not self.by_unit:
            return self.params[:, None]
        return np.nan_to_num(self.unit_params)

    @property
    def cov_sqrts(self) -> Array:
        """``(batch, m, k, k)``: square roots of m covariances, of which a test takes the largest.

        Functions of nearly collinear coefficients lose half as many digits through a root.
        """
        if self.rival_cov_sqrts is not None:
            return self.rival_cov_sqrts
        return square_root(self.cov)[:, None]


# From a design, options and a report. Options of the estimator's own follow as keywords.
Backend = Callable[..., Estimate]


Explained = Literal["levels", "differences", "transformed"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimator:
    """All that the rest of the library knows about an estimator. What is not declared is off.

    Attributes
    ----------
    name, title, short_title
        The value of ``method=``, the heading of a summary, and that of a table's column.
    fit
        The function from a `Design`, `Options` and a `Report` to an `Estimate`. Its keyword-only
        parameters, each annotated with an `Option`, are the estimator's own options.
    explains
        What the fitted values and R-squared are about. ``"levels"``: the formula's response, even
        if the `Estimate` has a design with another. ``"differences"`` or ``"transformed"``: the
        response of the estimate's own design, which is a change, or anything else such as a mean.
    covariances
        For each pooling that it offers, the covariances. The first of each is the default.
    default_covariance
        Gives the default, if that depends on the formula.
    leave_one_out
        A shortcut for the jackknife: the estimate less that without each unit, ``(batch, unit,
        k)``; or None where it has no exact formula.
    requires, accepts, ignores
        The special terms, such as ``"leads_lags"``, that a formula must have, may have, and may
        have to no effect.
    unmet_condition
        For a formula with the right terms but the wrong arguments: what to change, in words.
    automatic
        ``method="auto"`` may choose it.
    aliases
        Other methods for which it stands in, where they cannot fit the formula or the pooling.
    kernel_poolings
        The poolings whose estimate needs a long-run covariance, whatever the standard errors.
    weights
        Its pooled estimate honours ``weights=``.
    chunks
        It runs on Dask chunks of units, without loading the panel.
    centres_powers
        Its estimate does not depend on the point about which powers are taken, so they may be
        centred for accuracy.
    break_search
        It may be fitted at the dates that a least-squares search in levels finds.
    r_squared
        One less the ratio of its residual to the total sum of squares means something.
    predicts
        Its slopes and effects give the level of the response on new data.
    bootstrap
        How `Result.bootstrap` draws: whole ``"units"``, ``"wild"`` signs on each period's shocks,
        or a ``"sieve"``. Mean groups and fits with ``csa()`` draw units in place of a sieve.
    fragile_bootstrap
        In simulations its sieve bootstrap over-rejected with very persistent errors, and warns.
    residual_checks
        Its residuals may be checked for serial correlation that its covariance ignores, and for a
        trend that time effects would remove. `second_opinion` brings checks of its own instead.
    second_opinion
        It estimates the same slopes in levels as smooth DOLS, so that cautions on persistent
        errors, `Result.check`, `Result.trial` and `simulate.like` apply to it.
    assumes_cointegration
        It is meant for I(1) regressors only. Otherwise the data decide whether persistent errors
        can bias it.
    calibrated
        Its tests were built, by simulation, to keep their size with persistent errors.
    quantiles
        It estimates quantiles of the response, and not its mean.
    hausman_rank
        Its place among the estimators that `xp.hausman` compares, from the fewest restrictions.
    nuisance_terms
        Coefficients that it reports but that are no part of the formula's model.
    """

    name: str
    title: str
    short_title: str
    fit: Backend
    explains: Explained
    covariances: Mapping[str, tuple[CovarianceEstimator, ...]]
    default_covariance: Callable[[ModelSpec], CovarianceEstimator] | None = None
    leave_one_out: Callable[[Design, Options], Array | None] | None = None
    requires: tuple[str, ...] = ()
    accepts: tuple[str, ...] = ()
    ignores: tuple[str, ...] = ()
    unmet_condition: Callable[[ModelSpec], str | None] | None = None
    automatic: bool = False
    aliases: tuple[str, ...] = ()
    kernel_poolings: tuple[str, ...] = ()
    weights: bool = False
    chunks: bool = False
    centres_powers: bool = False
    break_search: bool = False
    r_squared: bool = False
    predicts: bool = False
    bootstrap: Literal["units", "wild", "sieve"] | None = None
    fragile_bootstrap: bool = False
    residual_checks: bool = False
    second_opinion: bool = False
    assumes_cointegration: bool = False
    calibrated: bool = False
    quantiles: bool = False
    hausman_rank: int | None = None
    nuisance_terms: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.explains not in get_args(Explained):
            raise ValueError(f"explains is one of {get_args(Explained)}, not {self.explains!r}.")

    @cached_property
    def options(self) -> dict[str, Option]:
        """Its own options, by name."""
        return declared_options(self.fit)

    def changes_needed(self, spec: ModelSpec) -> list[str]:
        """What must change in a formula before this estimator can fit it; nothing, if it can."""
        allowed = {*self.requires, *self.accepts, *self.ignores}
        changes = [f"add {EXAMPLES[name]}" for name in self.requires if name not in spec.directives]
        for name in sorted(spec.directives - allowed):
            changes.append(
                "remove the instruments" if name == "instruments" else f"remove {name}(...)"
            )
        unmet = self.unmet_condition(spec) if self.unmet_condition else None
        return [*changes, unmet] if unmet else changes
