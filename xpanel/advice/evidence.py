"""What `xp.diagnose` reads from the user's formula, and what its tests find.

`advice.diagnose` runs the tests and fills in the `Evidence`. `advice.recommendation` turns that
into a call, and `reporting.diagnosis` into words. Variables and terms are held as formula code.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.errors import PanelError
from xpanel.formula.design import Design
from xpanel.formula.functions import Basis
from xpanel.formula.identity import terms_of_the_response
from xpanel.formula.nuisance import are_linear_trends
from xpanel.formula.spec import EffectSpec, Term
from xpanel.panel.panel import Categories
from xpanel.transforms.series import unit_ranges, varies_between_units


@dataclass(frozen=True)
class Model:
    """The user's model, in the parts from which tests and a recommendation are put together.

    Attributes
    ----------
    response, terms
        The long-run relation: the terms that change over time, without lags of the response.
    differences
        Those terms in first differences, where that leaves anything.
    bases
        The stochastic variables of which the terms are functions: ``x`` for ``x + x**2``.
    response_lags, constant_terms
        The labels of the terms that the relation leaves out.
    has_unit_trends, has_time_effects
        Whether the user's effects include these.
    untested_effects
        The user's other effects, which the tests cannot take.
    has_common_regressor
        A regressor is the same for all units, so that time effects would absorb it.
    has_powers
        Some term is not linear in its variable.
    is_balanced
        Every unit is complete in every period that any unit is.
    n_leads_lags
        How many leads and lags a single unit's regression has room for.
    """

    response: str
    terms: list[str]
    differences: list[str]
    bases: list[str]
    response_lags: list[str]
    constant_terms: list[str]
    has_unit_trends: bool
    has_time_effects: bool
    untested_effects: list[EffectSpec]
    has_common_regressor: bool
    has_powers: bool
    is_balanced: bool
    n_leads_lags: int

    @property
    def variables(self) -> list[str]:
        return [self.response, *self.bases]

    @property
    def in_levels(self) -> str:
        """The relation as a formula without effects."""
        return f"{self.response} ~ {' + '.join(self.terms)}"

    @property
    def in_differences(self) -> str:
        return f"diff({self.response}) ~ {' + '.join(self.differences)}"

    @property
    def averages(self) -> str:
        """The term for cross-section averages, which must not jump as units enter or leave."""
        return "csa()" if self.is_balanced else "csa(within=True)"


class Statistic(NamedTuple):
    """A test statistic with its p-value, unless that belongs to the statistic `of_shocks`."""

    value: float
    pvalue: float
    of_shocks: float | None = None


class VariableDependence(NamedTuple):
    """Pesaran's CD test of one variable's first differences."""

    variable: str
    cd: Statistic
    mean_correlation: float


class ResidualDependence(NamedTuple):
    """The LM test of the residuals in differences, after time effects.

    `excess` is their mean squared correlation less what independent units would give. The p-value
    may be that of their AR(2) shocks.
    """

    pvalue: float
    excess: float
    n_units: float
    is_of_shocks: bool = False


@dataclass(frozen=True)
class Integration:
    """A variable's order of integration, and the unit-root tests behind it.

    Attributes
    ----------
    test
        ``"ips"`` or ``"cips"``.
    is_demeaned, n_complete_units
        Whether period means were removed first; and how many units were tested, if not all.
    has_trend
        The test of the level allows for a linear trend.
    order
        0, 1, or 2 for "1 or more".
    is_in_the_mean
        The order is 1 only because the mean over units has a unit root.
    panic_pvalue
        That of a unit root in what common factors leave, if it was tested.
    difference_is_plain
        The difference's p-value is not from `test`, but from IPS without a bootstrap.
    is_adjusted
        Seasonal means were removed first.
    """

    variable: str
    test: str
    is_demeaned: bool
    n_complete_units: int | None
    has_trend: bool
    level_pvalue: float
    difference_pvalue: float
    order: int
    is_in_the_mean: bool
    panic_pvalue: float | None
    difference_is_plain: bool = False
    is_adjusted: bool = False


@dataclass
class Evidence:
    """What the tests found, in the order in which they run. None means untested.

    Attributes
    ----------
    variable_dependence, residual_dependence, weighted_cd
        The tests of cross-section dependence.
    integration
        One entry for each variable that could be tested.
    cointegration_formula, pedroni, westerlund, cce_cointegration
        The tests of cointegration. The last allows for common factors.
    slope_formula, slope_test
        The test of equal slopes.
    """

    model: Model
    variable_dependence: list[VariableDependence] = field(default_factory=list)
    residual_dependence: ResidualDependence | None = None
    weighted_cd: Statistic | None = None
    integration: list[Integration] = field(default_factory=list)
    cointegration_formula: str = ""
    pedroni: Statistic | None = None
    westerlund: Statistic | None = None
    cce_cointegration: Statistic | None = None
    slope_formula: str = ""
    slope_test: Statistic | None = None

    @property
    def is_dependent(self) -> bool:
        """Whether the units move together in some variable."""
        return any(
            each.cd.pvalue < tuning.DIAGNOSE_LEVEL
            and abs(each.mean_correlation) > tuning.NEGLIGIBLE_MEAN_CORRELATION
            for each in self.variable_dependence
        )

    @property
    def has_factors(self) -> bool:
        """Whether strong dependence remains after time effects."""
        test = self.residual_dependence
        return (
            test is not None
            and test.pvalue < tuning.DIAGNOSE_LEVEL
            and test.excess > tuning.STRONG_EXCESS_CORRELATION
            and test.n_units >= tuning.MIN_UNITS_FOR_AVERAGES
        )

    @property
    def can_test_factors(self) -> bool:
        """Whether to run the tests that allow for factors, which need a balanced panel."""
        return self.has_factors and self.model.is_balanced

    @property
    def needs_time_effects(self) -> bool:
        is_wanted = self.is_dependent or self.model.has_time_effects
        return is_wanted and not self.model.has_common_regressor

    @property
    def orders(self) -> dict[str, int]:
        return {each.variable: each.order for each in self.integration}

    @property
    def all_stationary(self) -> bool:
        """Whether no variable appears to have a unit root."""
        if not self.model.bases:
            return self.orders.get(self.model.response, 0) == 0
        return all(self.orders.get(variable) == 0 for variable in self.model.variables)

    @property
    def stationary_variables(self) -> list[str]:
        return [variable for variable, order in self.orders.items() if order == 0]

    @property
    def beyond_first_order(self) -> list[str]:
        """The variables that may be I(2)."""
        return [variable for variable, order in self.orders.items() if order > 1]

    @property
    def response_is_trend_stationary(self) -> bool:
        return any(
            each.variable == self.model.response and each.order == 0 and each.has_trend
            for each in self.integration
        )

    @property
    def unit_effects(self) -> str:
        """With trends if the response has one, which any trending regressor would seem to fit."""
        if self.model.has_unit_trends or self.response_is_trend_stationary:
            return "entity[time]"
        return "entity"

    @property
    def is_cointegrated(self) -> bool | None:
        """Either test may reject, so each is held to its share of the level (Bonferroni)."""
        if not self.model.bases and not self.all_stationary:
            return False  # the response has a unit root, and no regressor has
        pvalues = [test.pvalue for test in (self.pedroni, self.westerlund) if test is not None]
        if not pvalues:
            return None
        return min(pvalues) <= tuning.DIAGNOSE_LEVEL / len(pvalues)

    @property
    def is_cointegrated_with_factors(self) -> bool | None:
        if self.cce_cointegration is None:
            return None
        return self.cce_cointegration.pvalue <= tuning.DIAGNOSE_LEVEL

    @property
    def slopes_differ(self) -> bool | None:
        if self.slope_test is None:
            return None
        return self.slope_test.pvalue < tuning.DIAGNOSE_LEVEL


def read_model(design: Design) -> Model:
    """Take the design of a single panel apart."""
    response_lags = terms_of_the_response(design.spec)
    response = design.spec.response.code
    design = design.without_terms(response_lags)
    meaning = design.meaning

    columns = [
        (column.term, column.values)
        for column in design.plain_columns
        if isinstance(column.term, Term) and column.term.factors
    ]
    low, high = unit_ranges([values for _, values in columns], design.mask)
    varies_in_time = np.any(low < high, axis=(0, 1))
    varying = [column for column, varies in zip(columns, varies_in_time, strict=True) if varies]
    terms = list(dict.fromkeys(term for term, _ in varying))
    constant_terms = dict.fromkeys(term for term, _ in columns if term not in terms)

    bases = list(meaning.bases)
    differences = [code for term in terms for code in _differences(term, design)]
    if not (bases or differences or any(map(meaning.is_trend, terms))):
        raise PanelError(
            "Lags of the response aside, no numeric regressor changes over time, so there is "
            "nothing to diagnose."
        )

    has_unit_trends, has_time_effects, untested_effects = _read_effects(design)
    periods = design.periods[design.periods > 0]
    return Model(
        response=response,
        terms=[":".join(factor.code for factor in term.factors) for term in terms],
        differences=list(dict.fromkeys(differences)) or [f"diff({base})" for base in bases],
        bases=bases,
        response_lags=[term.label for term in response_lags],
        constant_terms=[term.label for term in constant_terms],
        has_unit_trends=has_unit_trends,
        has_time_effects=has_time_effects,
        untested_effects=untested_effects,
        has_common_regressor=not all(varies_between_units(values) for _, values in varying),
        has_powers=any(set(meaning.of(term).degrees.values()) - {1} for term in terms),
        is_balanced=periods.min() == np.count_nonzero(design.mask.any(axis=1)),
        n_leads_lags=_room_for_leads_lags(np.median(periods), len(varying), len(bases)),
    )


def _differences(term: Term, design: Design) -> list[str]:
    """A term in first differences. A linear trend or a changing category leaves nothing."""
    meaning = design.meaning
    if meaning.is_linear_trend(term):
        return []
    numbers, groups = [], []
    for factor in term.factors:
        value = design.values[factor.code]
        if isinstance(value, Basis):
            return [
                f"diff({base}**{degree})" if degree > 1 else f"diff({base})"
                for base in meaning.of(term).degrees
                for degree in range(1, meaning.highest_power(base) + 1)
            ]
        if not isinstance(value, Categories):
            numbers.append(factor.code)
        elif meaning.series(factor.code).is_constant:
            groups.append(factor.code)
        else:
            return []
    if not numbers:
        return []
    return [":".join([f"diff({' * '.join(numbers)})", *groups])]


def _read_effects(design: Design) -> tuple[bool, bool, list[EffectSpec]]:
    """Whether there are linear trends and time effects, and the effects that are neither."""
    has_trends, has_time_effects, others = False, False, []
    for named in design.effects:
        effect, slopes = named.effect, named.spec.slopes
        has_trends |= any(design.meaning.series(slope).is_linear for slope in slopes)
        if effect.is_by_period and effect.n_groups == 1:
            has_time_effects = True
        elif effect.cells is not None or not are_linear_trends(slopes, design):
            others.append(named.spec)
    return has_trends, has_time_effects, others


def _room_for_leads_lags(n_periods: float, n_columns: int, n_bases: int) -> int:
    """The most with which a unit's own regression keeps half its periods as degrees of freedom.

    It has the columns, an intercept, a trend and each base's current difference. One more lead and
    lag costs two coefficients for each base, and two periods.
    """
    if not n_bases:
        return 0
    spare = n_periods / 2 - n_columns - 2 - n_bases
    return int(np.clip(spare // (2 * n_bases + 2), 0, tuning.DIAGNOSE_MAX_LEADS_LAGS))
