"""Dumitrescu and Hurlin's test of Granger causality: the mean of the units' Wald statistics.

References
----------
Dumitrescu and Hurlin (2012), Economic Modelling 29, 1450-1460.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from xpanel.arrays import Array, diagonal, ratio
from xpanel.diagnostics.core import unit_regression as unit
from xpanel.diagnostics.core.dickey_fuller import MAX_LAGS
from xpanel.diagnostics.core.outcome import Diagnostic, Hypothesis, Outcome, keep_units, run_test
from xpanel.diagnostics.core.relation import deterministic_terms
from xpanel.diagnostics.dependence import warn_of_dependence
from xpanel.errors import FormulaError, listing, require_integer
from xpanel.formula.design import build_design
from xpanel.formula.parser import parse
from xpanel.formula.spec import Term
from xpanel.methods.core.contract import Report
from xpanel.panel.calendar import Freq
from xpanel.panel.panel import Panel, open_panel
from xpanel.panel.roles import Entity
from xpanel.transforms.blocks import gather_units, map_units
from xpanel.transforms.series import over_time, period_means, shifts


def granger_test(
    formula: Any,
    data: Any,
    lags: int = 1,
    *,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Diagnostic:
    """Test that the regressors' past does not help to predict the response, in any unit.

    Parameters
    ----------
    formula : str
        ``y ~ x`` asks whether x Granger-causes y. Several regressors are tested jointly. The
        variables must be stationary: write ``diff(y) ~ diff(x)`` for trending ones.
    lags : int
        Of the response and of each regressor.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Diagnostic
        The three statistics are rescalings of one another and share a p-value. ``units`` has each
        unit's ``wald`` and ``pvalue``.
    """
    spec, lags = parse(formula), require_integer("lags", lags, 1, MAX_LAGS)
    causes = [term.label for term in spec.plain_terms if term.factors]
    if spec.directives or not causes:
        raise FormulaError("The Granger test takes plain variables, as in 'diff(y) ~ diff(x)'.")

    def compute(panel: Panel, report: Report) -> Outcome:
        design = build_design(spec, panel, context or {})
        trend, timed = deterministic_terms(design, "The Granger test")
        series = [design.response, *(c.values for c in design.regressors if c.term != Term(()))]
        series = [over_time(each, design.layout) for each in series]
        if timed:
            series = [each - period_means(each, design.mask) for each in series]
            report.fact("Period means", "subtracted")
        terms, q = unit.deterministics(trend, design.shape[2]), lags * (len(series) - 1)

        def columns(series: list[Array]) -> list[Array]:
            lagged = [shifts(unit.about_its_mean(each, trend), range(lags + 1)) for each in series]
            return [*terms, *(column for each in lagged for column in each[1:]), lagged[0][0]]

        def regress(series: list[Array]) -> tuple[Array, ...]:
            fit = unit.fit_units(columns(series))
            wald = ratio(fit.ssr_with_first(len(terms) + lags) - fit.ssr, fit.variance)
            usable = fit.usable & (fit.df > 4) & diagonal(fit.triangle).all(axis=-1)
            own = fit.params[..., len(terms) : len(terms) + lags].sum(axis=-1)
            return wald, np.maximum(fit.df, 5), own, usable

        wald, df, persistence, used = gather_units(regress, series)
        dropped = keep_units(used, np.maximum(design.periods, design.units), panel.layout, report)
        left = map_units(lambda series: unit.residuals(columns(series)), series)
        warn_of_dependence(left, used, report, "Adding '| entity + time' removes what is common.")
        typical = np.mean(persistence + (1 + 3 * persistence) / df, axis=1, where=used)
        report.warn(
            "persistent",
            f"{spec.response.label} is very persistent, and with a unit root this test "
            "over-rejects. Test the differences.",
            typical > 0.9,
        )
        report.fact("Lags", str(lags))

        # Each unit's Wald statistic is q times an F.
        mean = q * df / (df - 2)
        variance = 2 * q * df**2 * (q + df - 2) / ((df - 2) ** 2 * (df - 4))
        total, mean, variance = (np.sum(e, axis=1, where=used) for e in (wald, mean, variance))
        n, scale = used.sum(axis=1), variance / (2 * mean)
        scores = [(total - n * q) / np.sqrt(2 * n * q), (total - mean) / np.sqrt(variance)]
        stats = np.stack([total / n, *scores], axis=1)
        pvalues = np.repeat(special.chdtrc(mean / scale, total / scale)[:, None], 3, axis=1)
        by_unit = {"wald": wald, "pvalue": special.fdtrc(q, df, np.maximum(wald, 0) / q)}
        return Outcome(
            stats, pvalues, special.ndtr(-stats) * [np.nan, 1, 1], used, dropped, by_unit
        )

    hypothesis = Hypothesis(
        "Dumitrescu-Hurlin test",
        f"in no unit does {listing(causes)} Granger-cause {spec.response.label}",
        "in some units it does",
        dict.fromkeys(("Wbar", "Zbar", "Ztilde"), "upper"),
    )
    return run_test(
        open_panel(data, spec.names, entity, time, freq), hypothesis, spec.text, compute
    )
