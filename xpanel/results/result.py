"""The result of `xp.fit`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel.arrays import BATCH, TIME, UNIT
from xpanel.fit.bootstrap import bootstrap
from xpanel.fit.record import Record
from xpanel.fit.trial import trial
from xpanel.inference.hypothesis import critical_value
from xpanel.panel.long import scatter
from xpanel.results import curves, derived, dynamics
from xpanel.results.impacts import impacts
from xpanel.results.plots import Plots
from xpanel.results.plugin import MaketablesPlugin
from xpanel.results.predict import predict
from xpanel.results.regimes import regimes
from xpanel.results.storable import storable
from xpanel.results.summary import Summary, summarize
from xpanel.results.tables.trial import Trial
from xpanel.results.trust import Check
from xpanel.results.verdict import Verdict, calibrated_fit, gls_fit


class Result(MaketablesPlugin):
    """A fitted model. It is immutable and can be pickled.

    Arrays are on the user's own dims and labels, NaN outside the sample. If the data have batch
    dims, every member carries them. Tests and intervals use the normal and chi-squared laws;
    with ``cov="robust"`` or two-way clusters they use t and F, and tables have a column ``df``.
    """

    __slots__ = ("_record",)
    _record: Record

    def __init__(self, record: Record) -> None:
        object.__setattr__(self, "_record", record)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Result cannot be changed. Call xp.fit again.")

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
        return self._record.label(self._record.errors, "term").rename("std_errors")

    @property
    def tstats(self) -> xr.DataArray:
        return self._table()["tstat"].rename("tstats")

    @property
    def pvalues(self) -> xr.DataArray:
        """Two-sided, for each coefficient being zero."""
        return self._table()["pvalue"].rename("pvalues")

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
        """The response less `resids`."""
        return self._record.label(self._record.fitted, UNIT, TIME).rename("fitted")

    @property
    def unit_params(self) -> xr.DataArray | None:
        """Each unit's own coefficients, if the method estimates them."""
        return self._optional("unit_params", UNIT, "term")

    @property
    def unit_std_errors(self) -> xr.DataArray | None:
        return self._optional("unit_std_errors", UNIT, "term")

    @property
    def factors(self) -> xr.DataArray | None:
        """The common factors, over time and ``factor``, if the method estimates them."""
        return self._optional("factors", TIME, "factor")

    @property
    def loadings(self) -> xr.DataArray | None:
        return self._optional("loadings", UNIT, "factor")

    @property
    def effects(self) -> dict[str, xr.DataArray]:
        """The estimated effects by their name in the formula, each over its grouping variables.

        ``entity[time]`` gives the intercepts ``"entity"`` and the slopes ``"entity[time]"``. Where
        effects overlap, only their sums are identified.
        """
        record = self._record
        effects: dict[str, xr.DataArray] = {}
        for place, (columns, labels) in enumerate(record.effects):
            shape = [len(level) for level in labels.levels]
            cells = np.ravel_multi_index(labels.codes, shape)
            coords = dict(zip(labels.names, labels.levels, strict=True))
            by_column = np.moveaxis(record.effect_values(place), -1, 0)
            for name, values in zip(columns, by_column, strict=True):
                grid = np.stack([scatter(each, cells, shape) for each in values])
                array = record.layout.restore(grid, [BATCH, *coords], coords, name)
                effects[name] = effects[name] + array if name in effects else array
        return effects

    @property
    def first_stage(self) -> xr.Dataset | None:
        """For each instrumented spatial lag: ``partial_r2``, ``F``, ``df_num`` and ``df_denom``."""
        record = self._record
        if "first_stage" not in record.arrays:
            return None
        terms = [term.label for term in record.spec.spatial]
        names = ("partial_r2", "F", "df_num", "df_denom")
        columns = zip(names, np.moveaxis(record.arrays["first_stage"], -1, 0), strict=True)
        return xr.Dataset({name: record.label(each, "term", term=terms) for name, each in columns})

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
        return dynamics.short_run(self._record)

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
    def plot(self) -> Plots:
        """Plots, which need the ``plot`` extra: ``result.plot.coefficients()``, and likewise
        ``curve``, ``units``, ``residuals``, ``factors``, ``multipliers``, ``quantiles``,
        ``stability`` and ``missing``."""
        return Plots(self._record)

    def conf_int(self, level: float = 0.95) -> xr.DataArray:
        """Intervals, over ``term`` and ``bound`` (``"lower"``, ``"upper"``)."""
        margin = critical_value(level, self._record.df) * self._record.errors
        bounds = self._record.params[..., None] + margin[..., None] * [-1, 1]
        return self._record.label(bounds, "term", "bound", bound=["lower", "upper"]).rename(
            "conf_int"
        )

    def wald(self, hypothesis: str | Sequence[str] | derived.Function) -> derived.WaldTest:
        """Test restrictions on the coefficients, jointly.

        Linear ones are text, such as ``"x1 + x2 = 1"`` or ``"x**2 = 0, x**3 = 0"``. Nonlinear ones
        are a function, as for `delta`, whose values are all zero under the null:
        ``lambda b: [b["x"] * b["z"] - 1, b["x"] / b["w"] - 2]``. That test depends on how the
        restrictions are written, so prefer products to ratios.

        References
        ----------
        Bai and Kao (2006), Remark 6.
        """
        return derived.wald(self._record, hypothesis)

    def delta(self, function: Callable[[xr.DataArray], Any], level: float = 0.95) -> xr.Dataset:
        """A function of the coefficients, with its delta-method error and interval.

        `function` is given `params`, which it may index by label: ``lambda b: b["x"] / b["z"]``.
        It returns one number or several.
        """
        return derived.delta(self._record, function, level)

    def turning_points(
        self, variable: str, level: float = 0.95, *, square: str | None = None
    ) -> xr.Dataset:
        """Where the fitted polynomial in `variable` is flat, with delta-method intervals.

        Over ``point``, in increasing order and on the scale of `variable` as it is typed. ``kind``
        says whether a point is a maximum or a minimum, and ``in_sample`` whether the data reach it.

        Powers that are variables of their own are recognised from the data. Name the `square` if
        it was rounded too coarsely for that.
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

        References
        ----------
        LeSage and Pace (2009), Introduction to Spatial Econometrics.
        """
        return impacts(self._record, level)

    def multipliers(self, horizon: int = 20, level: float = 0.95) -> xr.Dataset:
        """With ``ardl``: the response's path after a lasting unit rise in each regressor.

        Over ``term`` and ``horizon``, from 0. The path is that of the mean coefficients, and tends
        to `params`. Its intervals are pointwise, by the delta method.
        """
        return dynamics.multipliers(self._record, horizon, level)

    def regimes(self, level: float = 0.95) -> xr.Dataset:
        """With ``breaks``: each regime's slopes, over ``regime`` and ``term``.

        `params` has the first regime's slopes and the changes at each date; these are their sums.
        """
        return regimes(self._record, level)

    def predict(
        self, data: Any, *, effects: bool = True, context: Mapping[str, Any] | None = None
    ) -> xr.DataArray:
        """The long-run relation on new data: regressors and effects, without leads and lags.

        A spatial model is solved for the response, which `data` need not have. A mean-group fit
        uses each unit's own slopes. With ``effects=False`` the prediction is the regressors times
        `params` alone. `context` is as in `xp.fit`; weights and constants are remembered.

        `data` may also be a bare grid: a frame or dict of the regressors alone. The effects are
        then taken at their sample mean.
        """
        return predict(self._record, data, effects, context or {})

    def check(self, *, context: Mapping[str, Any] | None = None) -> Check:
        """Fit the same model by smooth DOLS, and say whether this fit's tests can be trusted.

        The result keeps a copy of its variables for this; `context` is needed only for functions
        and labelled arrays that the formula names.
        """
        record = self._record
        name, calibrated = calibrated_fit(record, context)
        gls = record if record.method == "dgls" else gls_fit(record, context)
        verdict = Verdict(record, name, calibrated, gls, context)
        if name == record.method and record.options["cov"] != calibrated.options["cov"]:
            name = "robust"
        if verdict.trimmed:
            name = "mean"
        fits = {record.method: record, name: calibrated} | ({"dgls": gls} if gls else {})
        columns = ["estimate", "std_error", "pvalue"]
        tables = [derived.coefficient_table(each)[columns] for each in fits.values()]
        table = xr.concat(tables, pd.Index(list(fits), name="fit"), join="inner")
        texts = np.array([verdict.text(index) for index in range(record.layout.n_slices)])
        idle = (
            "dgls" in fits and "dgls" not in (name, record.method) and not verdict.needs_gls.any()
        )
        trusted, said = record.scalar(verdict.trusted), record.scalar(texts)
        return Check(Result(calibrated), table, trusted, said, ("dgls",) if idle else ())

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
        `world` is as there, and the other arguments are as in `bootstrap`.

        Returns
        -------
        Trial
            How often each 5% test rejects the truth, with bias, RMSE and interval length.
        """
        record = self._record
        return Trial(record, *trial(record, replications, world, seed, progress, parallel, context))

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
        this estimator's bias. `parallel` spreads the draws over Dask's current scheduler, which
        changes no result. `context` is as in `check`.

        Returns
        -------
        Dataset
            Over ``term``: this fit's ``estimate`` and ``std_error``; the bootstrap's ``bias`` and
            ``bootstrap_std_error``; the equal-tailed interval ``lower`` to ``upper``; and the
            ``pvalue`` of the coefficient being `null`, a number or a dict by term.
        """
        return bootstrap(self._record, draws, seed, level, null, progress, parallel, context)

    def summary(self) -> Summary:
        """The estimates as text, with the sample and every convention behind them.

        If the tests are in doubt, the same model's smooth DOLS estimates follow. Above 250,000
        observations that second fit is left to `check`.
        """
        return summarize(self._record)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row per coefficient."""
        return self._table(level).to_dataframe()

    def glance(self) -> pd.DataFrame:
        """One row per fit: the method, the sample and the method's own statistics."""
        record = self._record
        columns = {
            "method": record.method,
            "pooling": record.options["pooling"],
            "cov": record.options["cov"],
            "nobs": record.unit_nobs.sum(axis=1),
            "n_units": (record.unit_nobs > 0).sum(axis=1),
            "n_periods": (record.period_nobs > 0).sum(axis=1),
            "n_dropped": record.dropped.sum(axis=1),
            "df_resid": record.df_resid,
            "converged": record.converged,
        }
        columns |= record.statistics
        batch = record.layout.batch
        if not batch:
            return pd.DataFrame(columns)
        index = pd.MultiIndex.from_product(list(batch.values()), names=list(batch))
        return pd.DataFrame(columns, index if len(batch) > 1 else index.get_level_values(0))

    def to_dataset(self) -> xr.Dataset:
        """The result's arrays in one Dataset that netCDF can hold, described by its attrs.

        Periods become their first moment, zoned times local time, and labels of other types than
        numbers, dates and text become text.
        """
        names = ("params", "std_errors", "tstats", "pvalues", "cov", "resids", "fitted")
        names += ("unit_params", "unit_std_errors", "factors", "loadings")  # type: ignore[assignment]
        record = self._record
        arrays = {name: each for name in names if (each := getattr(self, name)) is not None}
        if record.df is not None:
            arrays["df"] = record.label(record.df, "term")
        for name in ("short_run", "location_scale"):
            if (table := getattr(self, name)) is not None:
                table = table.rename(term="short_run_term") if name == "short_run" else table
                arrays |= {name: table["estimate"], f"{name}_std_errors": table["std_error"]}
        if (by_unit := self.unit_short_run) is not None:
            arrays["unit_short_run"] = by_unit.rename(term="short_run_term")
        arrays["nobs"] = record.label(record.unit_nobs.sum(axis=1))
        arrays["df_resid"] = record.label(record.df_resid)
        arrays["converged"] = record.label(record.converged)
        arrays["dropped"] = record.label(record.dropped, UNIT)
        attrs = {"formula": record.formula, "method": record.method}
        attrs |= {name: record.options[name] for name in ("pooling", "cov")}
        if warnings := [
            f"{record.layout.name_slice(index)}: {text}" if record.layout.batch else text
            for index, said in enumerate(record.slices)
            for text in said["warnings"].values()
        ]:
            attrs["warnings"] = "\n".join(warnings)
        # A dim of the user's may have the name of one of our arrays.
        dims = {dim for array in arrays.values() for dim in array.dims}
        arrays = {(f"{name}_" if name in dims else name): array for name, array in arrays.items()}
        return storable(xr.Dataset(arrays, attrs=attrs))

    def _table(self, level: float = 0.95) -> xr.Dataset:
        return derived.coefficient_table(self._record, level)

    def _optional(self, name: str, *axes: str) -> xr.DataArray | None:
        values = self._record.arrays.get(name)
        if values is None:
            return None
        coords = {"factor": range(1, values.shape[-1] + 1)} if "factor" in axes else {}
        return self._record.label(values, *axes, **coords).rename(name)


# Pickles name the class by its public path, which stays put when files move.
Result.__module__ = "xpanel"
