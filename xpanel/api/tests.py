"""The panel tests as users call them.

Each function here documents its arguments, calls the function of the same name in `diagnostics`,
and wraps the record that comes back in a `Diagnostic`, which prints.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from xpanel.diagnostics.breaks import break_test as _break_test
from xpanel.diagnostics.causality.granger import granger_test as _granger_test
from xpanel.diagnostics.cointegration.coint_test import coint_test as _coint_test
from xpanel.diagnostics.dependence.cd import cd_test as _cd_test
from xpanel.diagnostics.hausman import hausman as _hausman
from xpanel.diagnostics.slopes import slope_test as _slope_test
from xpanel.diagnostics.unit_roots.unit_root import unit_root as _unit_root
from xpanel.panel.calendar import Freq
from xpanel.panel.roles import Entity
from xpanel.reporting.diagnostic import Diagnostic
from xpanel.result import Result


def cd_test(
    x: Any,
    data: Any = None,
    test: str = "cd",
    *,
    factors: int | None = None,
    lags: int | None = None,
    seed: int | None = None,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Test that units are uncorrelated with each other.

    Parameters
    ----------
    x : DataArray, Result or str
        A variable; a result, for its residuals less any estimated factors; or, with `data`, an
        expression or a formula. A formula is fitted to each unit separately by least squares,
        or pooled if it has ``spatial`` or ``factors``. A list of expressions gives a dict of
        tests, which `xp.compare` makes a table of.
    data : Dataset or DataFrame, optional
        Only with text. After a variable or a result, the name of the test may stand here.
    test : {"cd", "lm", "sclm", "bcsclm", "cdw", "cd_star"}
        Pesaran's CD sums the correlations. The LM tests sum their squares, and so also see
        correlations that cancel. After time effects, averages or factors, use ``"cdw"``.
        ``"cd_star"`` asks whether some number of factors explains all dependence; of a result it
        tests the response less the regressors' part. These two need a balanced panel.
    factors : int, optional
        CD*: how many principal components to remove; by default one more than the regressors.
    lags : int, optional
        CDw and CD*: the order of the pooled autoregression that first filters the series, by
        default 2, or fewer if the series are too short. The papers have none, and over-reject under
        serial correlation.
    seed : int, optional
        CDw and CD*: of their random signs.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Diagnostic
        ``details`` has ``mean_correlation`` and ``mean_absolute_correlation``; CD leaves the latter
        out in balanced panels of more than 250 units. Correlations are over each pair's common
        periods. For serially correlated series ``pvalue`` is that of each unit's AR(2) shocks,
        whose statistic is ``basis_stat`` in ``details``. The printout and `tidy` give it a row of
        its own.

    References
    ----------
    Pesaran (2021), Empirical Economics 60, 13-50, for CD and the scaled LM.

    Breusch and Pagan (1980), Review of Economic Studies 47, 239-253.

    Baltagi, Feng and Kao (2012), Journal of Econometrics 170, 164-177, for the bias correction.

    Juodis and Reese (2022), Journal of Business and Economic Statistics 40, 1191-1203.

    Pesaran and Xie (2021), arXiv 2109.00408.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> test = xp.cd_test("diff(log(gsp))", states)
    >>> round(test.details["mean_correlation"].item(), 2)
    0.6
    >>> xp.cd_test("diff(log(gsp))", states, "lm").pvalue < 0.05
    True
    """
    if isinstance(data, str):
        test, data = data, None

    def run(series: Any) -> Diagnostic:
        return Diagnostic(
            _cd_test(
                _unwrapped(series),
                data,
                test,
                factors=factors,
                lags=lags,
                seed=seed,
                entity=entity,
                time=time,
                freq=freq,
                context=context,
            )
        )

    if isinstance(x, list | tuple) and all(isinstance(each, str) for each in x):
        return {each: run(each) for each in x}
    return run(x)


def unit_root(
    x: Any,
    data: Any = None,
    test: str = "cips",
    *,
    lags: int | str | None = None,
    trend: str = "c",
    max_lags: int | None = None,
    factors: int | None = None,
    demean: bool = False,
    truncated: bool = False,
    heteroskedastic: bool = True,
    small_sample: bool = True,
    bootstrap: int | None = None,
    seed: int = 0,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Diagnostic:
    """Test a panel for unit roots.

    Parameters
    ----------
    x : DataArray, Result or str
        A variable; the result of a fit in levels, for its residuals; or, with `data`, an expression
        like ``"log(gdp)"``.
    data : Dataset or DataFrame, optional
    test : {"cips", "llc", "ips", "fisher", "hadri", "panic"}
        CIPS allows the units to share a common factor, and so does the bootstrap of the next
        three. Hadri's null is stationarity. PANIC removes several factors from a balanced panel,
        and tests what they leave.
    lags : int or {"aic", "bic"}, optional
        Lagged differences: a number, or chosen for each unit up to `max_lags`. The default is
        ``"aic"``; for CIPS and PANIC it is one less than the cube root of T, at most 4, and
        fewer if the series are too short. For Hadri these are the lags of a Bartlett kernel, by
        default 0.
    max_lags : int, optional
        The most lags that a criterion may choose; a short unit tries fewer. Given alone, it implies
        ``lags="aic"``; Hadri, which chooses none, takes that many.
    trend : {"n", "c", "ct"}
        No deterministic terms, a constant, or a constant and a trend.
    factors : int, optional
        PANIC: the number of factors. By default Bai and Ng's IC2 chooses up to five.
    demean : bool
        First subtract each period's mean over units. Not for CIPS or PANIC.
    truncated : bool
        CIPS: limit each unit's t ratio, as Stata's ``pescadf`` does.
    heteroskedastic : bool
        Hadri: give each unit its own variance.
    small_sample : bool
        Divide sums of squares by the degrees of freedom, as plm does with ``dfcor=TRUE``. False,
        plm's default, divides by the number of rows. Not for CIPS or PANIC.
    bootstrap : int, optional
        The number of bootstrap draws, for p-values that allow serial correlation and dependence
        between units. With 0 they come from simulated random walks, which for CIPS share a factor.
        In up to 50,000 observations the default is 499 if the differences are serially correlated,
        or the units dependent; for CIPS, if they are serially correlated or the series drift. A
        p-value below ``1 / (1 + bootstrap)`` is extrapolated. Not for Hadri.
    seed : int
        Of the bootstrap. The simulated random walks have a fixed seed.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Diagnostic
        ``units`` has each unit's statistic and lags. ``details`` has the first statistic's
        ``critical_10``, ``critical_5`` and ``critical_1``, from the same null as the p-value, and
        for PANIC the cumulated ``factors``.

    References
    ----------
    Pesaran (2007); Levin, Lin and Chu (2002); Im, Pesaran and Shin (2003); Maddala and Wu (1999);
    Choi (2001); Hadri (2000); Bai and Ng (2004).

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> round(xp.unit_root("log(gsp)", states, "cips", trend="ct", bootstrap=0).stat, 2)
    -0.77
    """
    if isinstance(data, str):
        test, data = data, None
    return Diagnostic(
        _unit_root(
            _unwrapped(x),
            data,
            test,
            lags=lags,
            trend=trend,
            max_lags=max_lags,
            factors=factors,
            demean=demean,
            truncated=truncated,
            heteroskedastic=heteroskedastic,
            small_sample=small_sample,
            bootstrap=bootstrap,
            seed=seed,
            entity=entity,
            time=time,
            freq=freq,
            context=context,
        )
    )


def coint_test(
    formula: Any,
    data: Any,
    test: str = "pedroni",
    *,
    lags: int | str | tuple[int, int] | None = None,
    max_lags: int | None = None,
    leads: int = 0,
    factors: int | None = None,
    trend: str | None = None,
    bandwidth: float | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    progress: bool = True,
    parallel: bool = False,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Diagnostic:
    """Test the null that the response and the I(1) regressors are not cointegrated.

    Parameters
    ----------
    formula : str
        Each unit has its own constant, unless the formula removes it with ``- 1``; with
        ``| entity[time]`` or a trend term also a trend. ``| entity + time`` first subtracts period
        means. Breaks, splines and interactions are first taken off the response, and stationary
        regressors are left out.
    data : Dataset or DataFrame
        As in `xp.fit`.
    test : {"pedroni", "kao", "westerlund", "cce"}
        The CCE test allows common factors with unequal loadings, integrated or not, and needs a
        balanced panel.
    lags : int, {"aic", "bic"} or (int, int), optional
        Lagged differences: a number, or chosen for each unit up to `max_lags`. The default is
        ``"aic"`` for Pedroni and 1 otherwise, or 0 if the series are too short. Kao takes only a
        number. For Westerlund, a range such as ``(0, 2)`` chooses as Stata's ``xtwest`` does.
    max_lags : int, optional
        The most lags that a criterion may choose. By default it grows with T.
    factors : int, optional
        CCE: how many factors to allow; by default, and at most, one more than the regressors.
    leads : int
        Westerlund: leads of the regressors' differences.
    trend : {"n", "c", "ct"}, optional
        Overrides the formula's deterministic terms.
    bandwidth : float, optional
        Of the Bartlett kernel; ``xtwest``'s ``lrwindow`` plus one. By default it grows with T.
    bootstrap : int, optional
        The number of bootstrap draws, for p-values that allow dependence between units and drifts
        of their own; 0 simulates the null with independent, like units. In up to 50,000
        observations the default is 499 if the series drift, are serially correlated or move
        together, and for a polynomial with time effects.
    seed, progress, parallel : optional
        Of the bootstrap, as in `Result.bootstrap`.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Diagnostic
        Pedroni's statistics are standardised by their simulated mean and spread, with the raw
        values in ``details``. Westerlund's are raw, with the z scores of ``xtwest`` in ``details``.

    References
    ----------
    Pedroni (1999), Oxford Bulletin of Economics and Statistics 61, 653-670.

    Pedroni (2004), Econometric Theory 20, 597-625.

    Kao (1999), Journal of Econometrics 90, 1-44.

    Westerlund (2007), Oxford Bulletin of Economics and Statistics 69, 709-748.

    Banerjee and Carrion-i-Silvestre (2017), Journal of Time Series Analysis 38, 610-636.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> test = xp.coint_test("log(gsp) ~ log(emp)", states, "kao", bootstrap=19, progress=False)
    >>> round(test.stat, 2)
    0.18
    """
    return Diagnostic(
        _coint_test(
            formula,
            data,
            test,
            lags=lags,
            max_lags=max_lags,
            leads=leads,
            factors=factors,
            trend=trend,
            bandwidth=bandwidth,
            bootstrap=bootstrap,
            seed=seed,
            progress=progress,
            parallel=parallel,
            entity=entity,
            time=time,
            freq=freq,
            context=context,
        )
    )


def slope_test(
    formula: Any,
    data: Any,
    *,
    robust: bool = False,
    bootstrap: int | None = None,
    seed: int = 0,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Diagnostic:
    """Test that all units have the same slopes.

    Parameters
    ----------
    formula : str
        Each unit keeps its own constant, trend, ``leads_lags`` and ``csa()`` loadings. Endogenous
        I(1) regressors need the leads and lags, and common factors need ``csa()``.
    data : Dataset or DataFrame
        As in `xp.fit`.
    robust : bool
        Filter each unit with its errors' AR(1), so that the statistic and the p-values without a
        bootstrap allow serial correlation.
    bootstrap : int, optional
        The number of bootstrap draws, for p-values that allow serial correlation and
        dependence between units; 0 assumes neither. In up to 50,000 observations the default is
        499 if the data show either.
    seed : int
        Of the bootstrap.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Diagnostic
        ``units`` has each unit's ``distance`` from the pooled slopes.

    References
    ----------
    Pesaran and Yamagata (2008), Journal of Econometrics 142, 50-93.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> test = xp.slope_test("log(gsp) ~ log(emp) + csa()", states, bootstrap=19)
    >>> round(test.stat.sel(statistic="Delta_adj").item(), 1)
    11.6
    """
    return Diagnostic(
        _slope_test(
            formula,
            data,
            robust=robust,
            bootstrap=bootstrap,
            seed=seed,
            entity=entity,
            time=time,
            freq=freq,
            context=context,
        )
    )


def granger_test(
    formula: Any,
    data: Any,
    *test_and_lags: str | int,
    test: str | None = None,
    lags: int | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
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
    data : Dataset or DataFrame
        As in `xp.fit`.
    *test_and_lags : str or int
        `test`, `lags` or both, without their names and in either order.
    test : {"dh", "jks"}, optional
        Dumitrescu and Hurlin's mean of the units' Wald statistics, which is the default; or the
        pooled half-panel jackknife of Juodis, Karavias and Sarafidis, which needs a balanced panel.
    lags : int, optional
        Of the response and of each regressor; by default 1.
    bootstrap : int, optional
        The number of bootstrap draws, for p-values that allow unequal dynamics and
        dependence between units; 0 assumes neither. In up to 50,000 observations the default is
        499 if the data show either.
    seed : int
        Of the bootstrap.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Diagnostic
        The three statistics of ``"dh"`` are rescalings of one another and share a p-value;
        ``units`` has each unit's ``wald`` and ``pvalue``. For ``"jks"``, ``details`` has the pooled
        coefficients and the Wald statistics of Stata's ``xtgrangert``, with and without ``het``.

    References
    ----------
    Dumitrescu and Hurlin (2012), Economic Modelling 29, 1450-1460.

    Juodis, Karavias and Sarafidis (2021), Empirical Economics 60, 93-112.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> test = xp.granger_test("diff(log(gsp)) ~ diff(log(emp))", states, lags=1, bootstrap=19)
    >>> round(test.stat.sel(statistic="Wbar").item(), 2)
    3.36
    """
    test, lags = _test_and_lags(test_and_lags, test, lags)
    return Diagnostic(
        _granger_test(
            formula,
            data,
            test=test,
            lags=lags,
            bootstrap=bootstrap,
            seed=seed,
            entity=entity,
            time=time,
            freq=freq,
            context=context,
        )
    )


def break_test(
    formula: Any,
    data: Any,
    *,
    max_breaks: int = 2,
    trim: float = 0.15,
    levels: str = "common",
    on: str | Sequence[str] | None = None,
    method: str = "auto",
    bootstrap: int = 999,
    seed: int = 0,
    entity: Entity = None,
    time: str | None = None,
    freq: Freq = None,
    context: Mapping[str, Any] | None = None,
) -> Diagnostic:
    """Test that a relation is the same in all periods, against breaks that the units share.

    Parameters
    ----------
    formula : str
        The relation without breaks. With common trends, add ``csa()``.
    data : Dataset or DataFrame
        As in `xp.fit`.
    max_breaks : int
        The most breaks to look for.
    trim : float
        The least share of the periods in a regime.
    levels : {"common", "entity", "none"}
        Whether the intercepts shift by the same amount, by each unit's own, or not at all, which
        is for stationary data. With ``"entity"`` only a single break in the slopes is tested.
    on : str or list, optional
        The regressors whose slopes shift, by default all; or ``"level"`` for none.
    method : {"auto", "sdols", "ols"}
        By default smooth DOLS, or least squares if no regressor trends.
    bootstrap, seed : int
        The number of draws of random signs, and their seed.
    entity, time, freq, context : optional
        As in `xp.fit`.

    Returns
    -------
    Diagnostic
        ``stat`` and ``pvalue`` are over ``"supF(1)"``, ``"supF(2)"``, ... and ``"UDmax"``, the
        largest of them. ``dates`` has the first period of each new regime, over the number of
        ``breaks`` and their ``order``, and ``date_intervals`` their 95% intervals. In ``details``
        are the ``rss`` with those dates, and whether the test is ``inconclusive``.

    References
    ----------
    Bai and Perron (1998), Econometrica 66, 47-78.

    Ditzen, Karavias and Westerlund (2025), Stata Journal 25(3).

    Eo and Morley (2015), Quantitative Economics 6, 463-497, for the intervals.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> test = xp.break_test("log(gsp) ~ log(emp) | entity + time", states)
    >>> test.dates.sel(breaks=1, order=1).item()
    1980
    """
    return Diagnostic(
        _break_test(
            formula,
            data,
            max_breaks=max_breaks,
            trim=trim,
            levels=levels,
            on=on,
            method=method,
            bootstrap=bootstrap,
            seed=seed,
            entity=entity,
            time=time,
            freq=freq,
            context=context,
        )
    )


def hausman(a: Result, b: Result) -> Diagnostic:
    """Test whether two error-correction fits of one sample have the same long run.

    Parameters
    ----------
    a, b : Result
        Fits with ``ardl(...)`` by two estimators, on the same rows. Their order does not matter,
        and nor does their `cov`.

    Returns
    -------
    Diagnostic
        Three chi-squared statistics. Read ``jackknife``: the covariance of the difference comes
        from leaving out one unit at a time, so neither fit need be efficient. ``classical`` uses
        the difference of the two covariances, and ``sigmamore`` first scales the less restricted
        fit's by the squared ratio of the sums of squares, as Stata does after xtpmg.

    References
    ----------
    Hausman (1978), Econometrica 46, 1251-1271.

    Pesaran, Shin and Smith (1999), Journal of the American Statistical Association 94, 621-634.

    Examples
    --------
    >>> import xpanel as xp
    >>> states, formula = xp.datasets.load("produc"), "log(gsp) ~ log(emp) + ardl(1, 1)"
    >>> pooled = xp.fit(formula, states, method="bewley")
    >>> test = xp.hausman(pooled, xp.fit("log(gsp) ~ log(emp) + ardl(1, 1, common=True)", states))
    >>> test.stat["statistic"].values.tolist()
    ['jackknife', 'classical', 'sigmamore']
    """
    return Diagnostic(_hausman(_unwrapped(a), _unwrapped(b)))


def _unwrapped(x: Any) -> Any:
    """A Result's record, and anything else as it is."""
    return x._record if isinstance(x, Result) else x


def _test_and_lags(unnamed: tuple[Any, ...], test: Any, lags: Any) -> tuple[Any, Any]:
    """Either may follow the data without its name: text is the test, and a number the lags."""
    given = {"test": test, "lags": lags}
    for value in unnamed:
        name = "test" if isinstance(value, str) else "lags"
        if given[name] is not None:
            raise TypeError(f"granger_test() got {name} twice: {value!r} and {given[name]!r}.")
        given[name] = value
    return given["test"], given["lags"]
