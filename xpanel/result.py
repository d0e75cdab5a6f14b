"""The `Result` that users hold: a record of the fit, with their methods and the help on them.

Each member hands the record to `results`, `advice` or `reporting`, and wraps what comes back.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import TIME, UNIT
from xpanel._utils.messages import suggest
from xpanel._utils.notes import Note
from xpanel.advice.check import check
from xpanel.advice.residual_checks import notes_of
from xpanel.advice.trial import run_trial
from xpanel.covariance.hypothesis import critical_value
from xpanel.reporting.check import Check, report_check
from xpanel.reporting.maketables import MaketablesPlugin
from xpanel.reporting.plots import Plots
from xpanel.reporting.summary import Summary, summarize
from xpanel.reporting.tables.estimates import Estimates
from xpanel.reporting.trial import Trial
from xpanel.reporting.wald import WaldTest, labelled_test
from xpanel.results import curves, dynamics, export
from xpanel.results.bootstrap import bootstrap
from xpanel.results.breaks import regimes
from xpanel.results.first_stage import first_stage
from xpanel.results.impacts import impacts
from xpanel.results.predict import predict
from xpanel.results.record import Record
from xpanel.results.wald import Function, coefficient_table, delta, wald

# For each of our members, what other programs call it.
_FOREIGN_NAMES = {
    "result.params": ("coef", "coefs", "coef_", "coefficients", "beta", "b"),
    "result.std_errors": ("se", "bse", "std_err", "stderr", "std_error"),
    "result.tstats": ("tvalues", "tstat", "zvalues"),
    "result.pvalues": ("pvalue", "pval"),
    "result.cov, whose kind is chosen in xp.fit": ("vcov", "cov_params", "get_robustcov_results"),
    "result.conf_int()": ("confint",),
    "result.resids": ("resid", "residuals", "idiosyncratic"),
    "result.fitted": ("fittedvalues", "fitted_values"),
    "result.effects": ("fixef", "estimated_effects"),
    "result.nobs": ("N", "n", "n_obs"),
    "result.tidy()": ("coeftable", "summary_frame", "to_frame"),
    "result.wald('x = 0')": ("wald_test", "f_test", "t_test", "test", "f_statistic", "fvalue"),
    "result.delta(function)": ("lincom", "nlcom"),
    "result.glance()['r2']": ("rsquared", "r2", "_r2", "rsquared_inclusive"),
    "result.glance()['r2_within']": ("rsquared_within", "r2_within", "_r2_within"),
    "result.glance()['sigma']": ("sigma", "rmse", "_rmse"),
    "result.glance()['sigma'] ** 2": ("scale", "s2", "mse_resid"),
    "result.glance()['rss']": ("ssr", "rss", "resid_ss"),
    "result.plot.coefficients()": ("coefplot", "iplot"),
    "xp.compare([result])": ("etable",),
    "it as it is: xp.fit has already fitted the model": ("fit",),
}


def _no_such_member(name: str, members: Iterable[str]) -> str:
    """The message for an attribute that a result lacks."""
    advice = suggest(name, members, whole=True)
    for ours, theirs in _FOREIGN_NAMES.items():
        if name in theirs:
            advice = f"Use {ours}."
    return f"A Result has no attribute {name!r}. {advice}"


class Result(MaketablesPlugin):
    """A fitted model. It is immutable and can be pickled.

    Arrays are on the user's own dims and labels, NaN outside the sample. If the data have batch
    dims, every member carries them. Tests and intervals use the normal and chi-squared
    distributions. With ``cov="robust"``, the jackknife or two-way clusters they use t and F, and
    tables have a    column ``df``.
    """

    __slots__ = ("_record",)
    _record: Record

    def __init__(self, record: Record) -> None:
        object.__setattr__(self, "_record", record)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Result cannot be changed. Call xp.fit again.")

    if not TYPE_CHECKING:  # which would then let any misspelling through

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):  # a member that itself raised the error
                return object.__getattribute__(self, name)
            members = (each for each in dir(type(self)) if not each.startswith("_"))
            raise AttributeError(_no_such_member(name, members))

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return self._record.to_stored()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        object.__setattr__(self, "_record", Record.from_stored(stored))

    def __repr__(self) -> str:
        return f"<Result of {self.method}: {self.formula}>"

    def _repr_html_(self) -> str | None:
        # A summary reads every residual, which a mere display should not ask of Dask.
        return None if self._record.chunked else self.summary()._repr_html_()

    @property
    def formula(self) -> str:
        """The formula as text, with any estimated break dates written out."""
        return self._record.formula

    @property
    def method(self) -> str:
        """The estimator that was used, such as ``"d2sls"``."""
        return self._record.method

    @property
    def params(self) -> xr.DataArray:
        """The coefficients, over ``term``."""
        return self._record.label(self._record.params, "term").rename("params")

    @property
    def std_errors(self) -> xr.DataArray:
        """The square roots of the diagonal of `cov`."""
        return self._record.label(self._record.errors, "term").rename("std_errors")

    @property
    def tstats(self) -> xr.DataArray:
        """`params` over `std_errors`."""
        return coefficient_table(self._record)["tstat"].rename("tstats")

    @property
    def pvalues(self) -> xr.DataArray:
        """Two-sided, for each coefficient being zero."""
        return coefficient_table(self._record)["pvalue"].rename("pvalues")

    @property
    def cov(self) -> xr.DataArray:
        """The covariance of the coefficients, over ``term`` and ``term2``."""
        return self._record.label(self._record.cov, "term", "term2").rename("cov")

    @property
    def resids(self) -> xr.DataArray:
        """The residuals of the full regression, with its effects and its leads and lags."""
        return self._record.label(self._record.resids, UNIT, TIME).rename("resids")

    @property
    def fitted(self) -> xr.DataArray:
        """The response less `resids`. For a method in differences, both are of the differences."""
        return self._record.label(self._record.fitted, UNIT, TIME).rename("fitted")

    @property
    def unit_params(self) -> xr.DataArray | None:
        """Each unit's own coefficients, if the method estimates them."""
        return export.optional_array(self._record, "unit_params")

    @property
    def unit_std_errors(self) -> xr.DataArray | None:
        """The standard errors of `unit_params`."""
        return export.optional_array(self._record, "unit_std_errors")

    @property
    def factors(self) -> xr.DataArray | None:
        """The common factors, over time and ``factor``, if the method estimates them."""
        return export.optional_array(self._record, "factors")

    @property
    def loadings(self) -> xr.DataArray | None:
        """Each unit's loadings on the `factors`."""
        return export.optional_array(self._record, "loadings")

    @property
    def effects(self) -> dict[str, xr.DataArray]:
        """The estimated effects by their name in the formula, each over its grouping variables.

        ``entity[time]`` gives the intercepts ``"entity"`` and the slopes ``"entity[time]"``. Where
        effects overlap, only their sums are identified.
        """
        return export.labelled_effects(self._record)

    @property
    def first_stage(self) -> xr.Dataset | None:
        """For a fit with instruments: their strength, over the endogenous ``term``.

        ``partial_r2``, and the classical ``F`` with ``df_num`` and ``df_denom``. With several
        endogenous regressors these are conditional on the others, as in Sanderson and Windmeijer
        (2016). A formula that names its instruments also has:

        - ``estimate`` and ``std_error``: each first stage's coefficients, over ``instrument``.
        - ``wald`` and ``wald_pvalue``: the same test with the fit's covariance, as an F with
          ``wald_df_num`` and ``wald_df_denom``.
        - ``unconditional_F`` and ``unconditional_wald``: those of each first stage on its own.
        - ``anderson_rubin``, for one endogenous regressor: the 95% confidence set that holds
          however weak the instruments are, over ``piece`` and ``bound``. It may be two rays, or
          the whole line. If it is empty, ``lower`` is infinity and ``upper`` minus infinity.

        Sargan's, Hansen's and the Wu-Hausman test are in `glance`.
        """
        return first_stage(self._record)

    @property
    def adjustment(self) -> xr.Dataset | None:
        """With ``ardl``: the mean speed of adjustment, in a table like that of `delta`.

        ``half_life`` is the number of periods in which that speed closes half of a gap, and
        ``unit_half_life`` each unit's own. They are NaN unless the speed is between -1 and 0.
        """
        return dynamics.adjustment(self._record)

    @property
    def short_run(self) -> xr.Dataset | None:
        """With ``ardl``: the adjustment and the other short-run coefficients, over ``term``."""
        table = dynamics.short_run(self._record)
        return None if table is None else Estimates.of(table, self._record, "The short run.")

    @property
    def unit_short_run(self) -> xr.DataArray | None:
        """The units' own values, of which `short_run` is the mean."""
        return dynamics.unit_short_run(self._record, "by_unit")

    @property
    def unit_short_run_std_errors(self) -> xr.DataArray | None:
        """Their classical errors, with what the error of a pooled long run adds."""
        return dynamics.unit_short_run(self._record, "unit_errors")

    @property
    def location_scale(self) -> xr.Dataset | None:
        """With ``method="mmqr"``: the slopes of the location and of the scale, over ``part``."""
        return dynamics.location_scale(self._record)

    @property
    def nobs(self) -> Any:
        """The number of observations in the sample."""
        return self._record.scalar(self._record.unit_nobs.sum(axis=1))

    @property
    def df_resid(self) -> Any:
        """Observations less all coefficients, those of effects and of leads and lags included."""
        return self._record.scalar(self._record.df_resid)

    @property
    def converged(self) -> Any:
        """False if an iterative method stopped early, or a slice could not be estimated."""
        return self._record.scalar(self._record.converged)

    @property
    def dropped(self) -> Any:
        """The labels of the units that were dropped: a list, or for a batch an array of lists."""
        return self._record.layout.unit_lists(self._record.dropped)

    @property
    def notes(self) -> list[Note]:
        """The warnings, cautions and notes on this fit, the gravest first.

        Each has a ``code``, a ``severity``, a ``finding``, ``advice`` and the ``values`` behind it.
        A batch has the notes of all its slices, each with the labels of its ``slice``. A fit on
        Dask chunks has no cautions, since those would read every residual.
        """
        return notes_of(self._record)

    @property
    def plot(self) -> Plots:
        """Plots, as in ``result.plot.coefficients()``. They need the ``plot`` extra.

        The others are ``curve``, ``units``, ``residuals``, ``factors``, ``multipliers``,
        ``quantiles``, ``stability`` and ``missing``.
        """
        return Plots(self._record)

    def conf_int(self, level: float = 0.95) -> xr.DataArray:
        """Confidence intervals of the coefficients.

        Parameters
        ----------
        level : float
            The coverage: 0.95, and not 0.05, gives a 95% interval.

        Returns
        -------
        DataArray
            Over ``term`` and ``bound`` (``"lower"``, ``"upper"``).

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states)
        >>> result.conf_int(0.9).sel(term="log(emp)").round(2).values.tolist()
        [0.88, 0.96]
        """
        record = self._record
        margin = critical_value(level, record.df) * record.errors
        bounds = np.stack([record.params - margin, record.params + margin], axis=-1)
        return record.label(bounds, "term", "bound", bound=["lower", "upper"]).rename("conf_int")

    def wald(self, hypothesis: str | Sequence[str] | Function) -> WaldTest:
        """Test restrictions on the coefficients, jointly.

        Parameters
        ----------
        hypothesis : str, list of str, or function
            Linear restrictions are text, such as ``"x1 + x2 = 1"`` or ``"x**2 = 0, x**3 = 0"``.
            Nonlinear ones are a function, as for `delta`, whose values are all zero under the null:
            ``lambda b: [b["x"] * b["z"] - 1, b["x"] / b["w"] - 2]``. That test depends on how the
            restrictions are written, so prefer products to ratios. With ``ardl``, both kinds may
            also name the terms of `short_run`, as in ``"adjustment = 0"``.

        Returns
        -------
        WaldTest
            With its ``stat``, ``df`` and ``pvalue``.

        References
        ----------
        Bai and Kao (2006), Remark 6.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(pc) + log(emp) | entity + time", states)
        >>> round(result.wald("log(pc) + log(emp) = 1").pvalue, 2)
        0.74
        """
        return labelled_test(wald(self._record, hypothesis), self._record)

    def delta(self, function: Function, level: float = 0.95) -> xr.Dataset:
        """A function of the coefficients, with its delta-method error and interval.

        Parameters
        ----------
        function : function
            It is given `params`, which it may index by label, and returns one number or several.
            With ``ardl``, a label may also be one of `short_run`, as in ``b["adjustment"]``.
        level : float
            The coverage of the intervals.

        Returns
        -------
        Dataset
            With the columns of `tidy`.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(pc) + log(emp) | entity + time", states)
        >>> returns = result.delta(lambda b: b["log(pc)"] + b["log(emp)"])
        >>> round(returns["estimate"].item(), 2)
        0.99
        """
        return delta(self._record, function, level)

    def turning_points(
        self, variable: str, level: float = 0.95, *, square: str | None = None
    ) -> xr.Dataset:
        """Where the fitted polynomial in `variable` is flat, with delta-method intervals.

        Parameters
        ----------
        variable : str
            As the formula has it.
        level : float
            The coverage of the intervals.
        square : str, optional
            Powers that are variables of their own are recognised from the data. Name the square if
            it was rounded too coarsely for that.

        Returns
        -------
        Dataset
            Over ``point``, in increasing order and on the scale of `variable` as it is typed.
            ``kind`` says whether a point is a maximum or a minimum, and ``in_sample`` whether the
            data reach it.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ unemp + unemp**2 | entity", states, method="ols")
        >>> result.turning_points("unemp")["kind"].values.tolist()
        ['maximum']
        """
        curve = curves.curve_in(self._record, variable, square)
        return curves.turning_points(self._record, curve, level)

    def impacts(self, level: float = 0.95) -> xr.Dataset:
        """Average direct, indirect and total impacts, over ``term`` and ``impact``.

        With ``x + x**2``, the row ``x`` is the marginal effect at the sample mean. Elsewhere, add
        twice the distance from the mean times the row ``x**2``.

        With lags of the response these are short-run impacts, and ``impact`` also has
        ``"long-run direct"``, ``"long-run indirect"`` and ``"long-run total"``. Those of all the
        lags of x stand in the row ``x``.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        Dataset
            With the columns of `tidy`.

        References
        ----------
        LeSage and Pace (2009), Introduction to Spatial Econometrics.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ spatial(W) + log(emp) | entity + time", states)
        >>> round(result.impacts()["estimate"].sel(term="log(emp)", impact="total").item(), 2)
        0.93
        """
        table, rows = impacts(self._record, level)
        legend = "Average impacts."
        if any(row.degree > 1 for row in rows):
            legend += " A variable with powers has its marginal effect at the sample mean."
        return Estimates.of(table, self._record, legend, "impact")

    def multipliers(self, horizon: int = 20, level: float = 0.95) -> xr.Dataset:
        """With ``ardl``: the response's path after a lasting unit rise in each regressor.

        Parameters
        ----------
        horizon : int
            The last period after the rise.
        level : float
            The coverage of the intervals.

        Returns
        -------
        Dataset
            Over ``term`` and ``horizon``, from 0. The path is that of the mean coefficients, and
            tends to `params`. Its intervals are pointwise, by the delta method. Each term rises
            alone, so there is a warning if terms move together, as x and its square do.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) + ardl(1, 1, common=True)", states)
        >>> result.multipliers(2)["estimate"].sel(term="log(emp)").round(2).values.tolist()
        [1.12, 1.13, 1.14]
        """
        return dynamics.multipliers(self._record, horizon, level)

    def regimes(self, level: float = 0.95) -> xr.Dataset:
        """With ``breaks``: each regime's slopes, over ``regime`` and ``term``.

        `params` has the first regime's slopes and the changes at each date; these are their sums.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        Dataset
            With the columns of `tidy`.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) + breaks(1980) | entity", states, method="ols")
        >>> result.regimes()["estimate"].sel(term="log(emp)").round(2).values.tolist()
        [0.99, 0.99]
        """
        return Estimates.of(regimes(self._record, level), self._record, "Slopes.", "regime")

    def predict(
        self, data: Any, *, effects: bool = True, context: Mapping[str, Any] | None = None
    ) -> xr.DataArray:
        """The long-run relation on new data: regressors and effects, without leads and lags.

        Parameters
        ----------
        data : Dataset, DataFrame or dict
            A panel, which need not have the response: a spatial model is solved for it. Or a bare
            grid of the regressors alone, for which the effects are taken at their sample mean.
        effects : bool
            If False, the prediction is the regressors times `params` alone. Otherwise a mean-group
            fit uses each unit's own slopes.
        context : dict, optional
            As in `xp.fit`. Spatial weights and constants are remembered. A function that reads
            other rows than its own, as a z-score does, has the fit's values or is refused.

        Returns
        -------
        DataArray
            On the dims and labels of `data`.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states)
        >>> result.predict({"emp": [500, 1000]}).round(2).values.tolist()
        [9.81, 10.45]
        """
        return predict(self._record, data, effects, context or {})

    def check(self, *, context: Mapping[str, Any] | None = None) -> Check:
        """Fit the same model by smooth DOLS, and say whether this fit's tests can be trusted.

        The result keeps a copy of its variables for this.

        Parameters
        ----------
        context : dict, optional
            Needed only for functions and labelled arrays that the formula names.

        Returns
        -------
        Check
            With the ``calibrated`` fit, a ``table`` of the fits, ``trusted`` and the ``verdict``.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states)
        >>> result.check().calibrated.method
        'sdols'
        """
        fits, verdicts = check(self._record, context)
        return report_check(fits, verdicts, Result(fits.calibrated))

    def trial(
        self,
        replications: int = 200,
        *,
        world: str = "mimic",
        seed: int = 0,
        progress: bool = True,
        parallel: bool = False,
        context: Mapping[str, Any] | None = None,
    ) -> Trial:
        """Try this call, smooth DOLS and dynamic GLS on panels like this one.

        The panels are those of `xp.simulate.like`, in which this fit's estimates are the truth.

        Parameters
        ----------
        replications : int
            The number of panels.
        world : str
            As in `xp.simulate.like`.
        seed, progress, parallel, context
            As in `bootstrap`.

        Returns
        -------
        Trial
            How often each 5% test rejects the truth, with bias, RMSE and interval length.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states)
        >>> result.trial(20, progress=False).table["estimator"].values.tolist()
        ['yours', 'sdols', 'dgls']
        """
        found = run_trial(self._record, replications, world, seed, progress, parallel, context)
        return Trial(self._record, found)

    def bootstrap(
        self,
        draws: int = 999,
        *,
        seed: int = 0,
        level: float = 0.95,
        null: Mapping[str, float] | float = 0.0,
        progress: bool = True,
        parallel: bool = False,
        context: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """Bootstrap this estimator's own t statistics.

        Mean-group, CCE and principal-component fits resample whole units. Pooled ``ardl`` fits
        flip the sign of each period's shocks, and give symmetric intervals. Other pooled fits use a
        sieve: look-alike panels drawn around the smooth DOLS estimate, so that the draws show
        this estimator's bias.

        Parameters
        ----------
        draws, seed : int
            The number of draws, and the seed of their random numbers.
        level : float
            The coverage of the intervals.
        null : float or dict
            The value that ``pvalue`` tests, for all terms or by term.
        progress : bool
            Whether to show a progress bar, in a terminal or a notebook.
        parallel : bool
            Whether to use Dask's current scheduler, which changes no result.
        context : dict, optional
            Needed only for functions and labelled arrays that the formula names.

        Returns
        -------
        Dataset
            Over ``term``: this fit's ``estimate`` and ``std_error``; the bootstrap's ``bias`` and
            ``bootstrap_std_error``; the equal-tailed interval ``lower`` to ``upper``; and the
            ``pvalue`` of the coefficient being `null`.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) + csa()", states)
        >>> result.bootstrap(39, progress=False)["pvalue"].item()
        0.05
        """
        return bootstrap(self._record, draws, seed, level, null, progress, parallel, context)

    def summary(self, verbose: bool = False) -> Summary:
        """The estimates as text, with the sample and at most three notes, the gravest first.

        If the tests are in doubt, the same model's smooth DOLS estimates follow. Above 250,000
        observations that second fit is left to `check`.

        Parameters
        ----------
        verbose : bool
            Give every note in full, and every convention behind the numbers.

        Returns
        -------
        Summary
            A string, which a notebook shows as a table.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states)
        >>> result.summary().splitlines()[0]
        'Fully modified OLS (fmols), pooled'
        """
        return summarize(self._record, verbose)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Indexed by ``term`` and any batch dims.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states)
        >>> result.tidy().columns.tolist()
        ['estimate', 'std_error', 'tstat', 'pvalue', 'lower', 'upper']
        """
        return coefficient_table(self._record, level).to_dataframe()

    def glance(self) -> pd.DataFrame:
        """One row per fit: the method, the sample and the method's own statistics.

        Returns
        -------
        DataFrame
            Indexed by any batch dims. It has ``r2``, ``r2_within`` and the residual standard error
            ``sigma`` where they mean something for the estimator.

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states)
        >>> round(result.glance()["r2_within"].item(), 2)
        0.75
        """
        return export.glance(self._record)

    def to_dataset(self) -> xr.Dataset:
        """The result's arrays in one Dataset that netCDF can hold, described by its attrs.

        Periods become their first moment, zoned times local time, and labels of other types than
        numbers, dates and text become text.

        Returns
        -------
        Dataset

        Examples
        --------
        >>> import xpanel as xp
        >>> states = xp.datasets.load("produc")
        >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states)
        >>> result.to_dataset()["resids"].dims
        ('state', 'year')
        """
        return export.to_dataset(self._record)


# Pickles name the class by its public path, which stays put when files move.
Result.__module__ = "xpanel"
