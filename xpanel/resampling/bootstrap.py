"""The bootstraps of an estimator: how panels are drawn, and what is read from their t statistics.

There are three schemes. `UnitDraws` resamples whole units, `WildDraws` flips the sign of each
period's shocks, and the sieve is `lookalike.LookAlikes`. Each has a method ``draw(streams)`` that
gives a batch of panels. `results.bootstrap` chooses among them, and fits the draws.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from xpanel._utils.arrays import Array
from xpanel.estimators.core.integrated import looks_stationary
from xpanel.formula.design import Design
from xpanel.formula.identity import lag_places, source_of
from xpanel.panel.panel import ROWS
from xpanel.panel.stored import StoredPanel
from xpanel.resampling.lookalike import Walk, drawn_design, drawn_panel
from xpanel.resampling.var import Streams
from xpanel.transforms.series import difference, over_time, shift


class UnitDraws:
    """Whole units, drawn with replacement. Averages and period means are formed anew in each draw.

    Parameters
    ----------
    panel : StoredPanel
        One slice.
    used : ``(unit,)``
        Marks the units of the fit's sample. The others stay where they are.
    groupings : collection of str
        The variables by which the model's effects are grouped.

    Attributes
    ----------
    moves_groups : bool
        Whether a drawn unit takes its group with it, as it does its region. The slices of a batch
        must share their groups, so such panels can only be drawn one at a time.
    """

    def __init__(self, panel: StoredPanel, used: Array, groupings: Collection[str]) -> None:
        self.panel = panel
        self.used = np.flatnonzero(used)
        self.moves_groups = False
        # A variable that only names the units stays, so that a unit drawn twice has two effects.
        self.unit_names = set()
        for name in panel.inputs.keys() & groupings:
            values = np.asarray(panel.inputs[name].values)[0]
            if _names_the_units(values):
                self.unit_names.add(name)
            elif len(values) > 1:
                self.moves_groups = True

    def draw(self, streams: Streams) -> StoredPanel:
        """A batch of panels, one for each stream."""
        chosen = np.tile(np.arange(self.panel.layout.n_units), (len(streams), 1))
        chosen[:, self.used] = [stream.choice(self.used, len(self.used)) for stream in streams]
        inputs = dict(self.panel.inputs)
        for name, variable in inputs.items():
            varies_by_unit = variable.values.shape[1] > 1
            if varies_by_unit and name not in self.unit_names:
                inputs[name] = variable._replace(values=np.asarray(variable.values)[0, chosen])
        rows = inputs[ROWS].values if ROWS in inputs else None
        return replace(self.panel.repeated(len(streams), {}), inputs=inputs, rows=rows)


def _names_the_units(values: Array) -> bool:
    """Whether a ``(unit, time)`` variable is constant over time, and differs in every unit."""
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    return np.array_equal(low, high, equal_nan=True) and len(np.unique(low)) == len(low)


class WildDraws:
    r"""The recursive wild bootstrap of an error-correction model,

    .. math:: \Delta y_t = \phi (y_{t-1} - \theta' x_t) + \sum_j \lambda_j \Delta y_{t-j}
              + \sum_j \delta_j' \Delta x_{t-j} + e_t

    Each period gets one sign, which all units share, so that their correlation is kept. It
    multiplies the residuals and the regressors' differences about each unit's drift. The recursion
    runs on the departures from the real data, which keeps the equation's other terms as they were.

    Parameters
    ----------
    design : Design
        Of one slice of a `StoredPanel`.
    theta : dict
        The long-run coefficients, by term.
    labels, short_run
        The short-run coefficients, ``(1, unit or 1, label)``. The first is :math:`\phi`.
    residuals : ``(1, unit, time)``
        NaN outside the sample.
    """

    def __init__(
        self,
        design: Design,
        theta: Mapping[str, float],
        labels: Sequence[str],
        short_run: Array,
        residuals: Array,
    ) -> None:
        self.design, self.theta, self.labels = design, theta, labels
        self.short_run = np.nan_to_num(short_run)
        self.residuals = residuals
        # Cross-section averages are held fixed, and with them the regressors.
        bases = {} if design.spec.csa else design.meaning.bases
        self.walks = {}
        for name, base in bases.items():
            if not looks_stationary(design, base.level)[0]:
                code = source_of(name)
                self.walks[code] = Walk(design, design.level(code))

    def draw(self, streams: Streams) -> StoredPanel:
        """A batch of panels, one for each stream."""
        design, n_draws = self.design, len(streams)
        signs = np.stack([stream.choice([-1.0, 1.0], (1, design.shape[2])) for stream in streams])
        paths = {
            code: walk.level + np.nancumsum((signs - 1) * walk.changes, axis=2)
            for code, walk in self.walks.items()
        }

        # Departures from the real data: of theta'x, and of all that moves y besides its own past.
        shocks = (signs - 1) * np.nan_to_num(self.residuals)
        long_run = np.zeros(shocks.shape)
        for label, departure in self._regressor_departures(n_draws, paths).items():
            long_run += self.theta.get(label, 0.0) * np.nan_to_num(departure)
            for lag, place in lag_places(self.labels, label).items():
                change = np.nan_to_num(shift(difference(departure), lag))
                shocks += self.short_run[..., place, None] * change
            if label in self.labels:  # a stationary control, which enters in levels
                place = self.labels.index(label)
                shocks += self.short_run[..., place, None] * np.nan_to_num(departure)

        paths[design.spec.response.code] = design.response + self._recursion(long_run, shocks)
        return drawn_panel(design, n_draws, paths)

    def _regressor_departures(self, n_draws: int, paths: dict[str, Array]) -> dict[str, Array]:
        """For each term, its values on the new `paths` less its real ones."""
        if not paths:
            return {}
        design = self.design
        drawn = drawn_design(design, n_draws, paths)
        return {
            real.label: over_time(new.values - real.values, design.layout)
            for real, new in zip(design.regressors, drawn.regressors, strict=True)
        }

    def _recursion(self, long_run: Array, shocks: Array) -> Array:
        """The response's departure from its real values, period by period."""
        phi = self.short_run[..., 0]
        own_lags = lag_places(self.labels, self.design.spec.response.label)
        in_sample = ~np.isnan(self.residuals)
        y = long_run.copy()  # so a spell starts as far from the long run as it really did
        for t in np.flatnonzero(in_sample.any(axis=(0, 1))):
            change = phi * (y[..., t - 1] - long_run[..., t]) + shocks[..., t]
            for lag, place in own_lags.items():
                change += self.short_run[..., place] * (y[..., t - lag] - y[..., t - lag - 1])
            y[..., t] = np.where(in_sample[..., t], y[..., t - 1] + change, y[..., t])
        return y


def percentile_t(
    params: Array,
    errors: Array,
    nulls: Array,
    deviations: Array,
    t_draws: Array,
    level: float,
    symmetric: bool,
) -> dict[str, Array]:
    """Percentile-t intervals, and the p-values that go with them.

    Parameters
    ----------
    params, errors : ``(batch, term)``
        The estimates and their standard errors.
    nulls : ``(term,)``
        The values that are tested.
    deviations, t_draws : ``(batch, draw, term)``
        Each draw's estimate less the truth behind the draws, and that over its standard error.
        They are NaN for a draw that failed.
    level : float
        The coverage.
    symmetric : bool
        Whether to use the quantile of the absolute t statistics. Otherwise the tails are equal.

    Returns
    -------
    dict
        The columns of `Result.bootstrap`, each ``(batch, term)``.
    """
    t = ((params - nulls) / errors)[:, None]
    n_draws = np.count_nonzero(~np.isnan(t_draws), axis=1)
    # A slice without an estimate has no draws; zeros spare it NumPy's complaints.
    has_draws = n_draws > 0
    deviations = np.where(has_draws[:, None], deviations, 0.0)
    t_draws = np.where(has_draws[:, None], t_draws, 0.0)

    # Weibull's quantiles, at the ranks p (B + 1), make the interval agree with the p-value.
    if symmetric:
        high = np.nanquantile(np.abs(t_draws), level, axis=1, method="weibull")
        low = -high
        n_beyond = (np.abs(t_draws) >= np.abs(t)).sum(axis=1)
        pvalue = (n_beyond + 1) / (n_draws + 1)
    else:
        tails = [(1 - level) / 2, (1 + level) / 2]
        low, high = np.nanquantile(t_draws, tails, axis=1, method="weibull")
        n_beyond = np.minimum((t_draws <= t).sum(axis=1), (t_draws >= t).sum(axis=1))
        pvalue = np.minimum(2 * (n_beyond + 1) / (n_draws + 1), 1)

    columns = {
        "estimate": params,
        "std_error": errors,
        "bias": np.nanmean(deviations, axis=1),
        "bootstrap_std_error": np.nanstd(deviations, axis=1, ddof=1),
        "pvalue": pvalue,
        "lower": params - errors * high,
        "upper": params - errors * low,
    }
    return {name: np.where(has_draws, values, np.nan) for name, values in columns.items()}
