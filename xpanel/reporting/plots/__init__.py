"""``result.plot``: its methods and their documentation. The drawing is in the files beside it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from xpanel._utils.errors import XPanelError
from xpanel.reporting.names import estimator_name
from xpanel.reporting.plots import estimates, series
from xpanel.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots:
    """The plots of a result. Each draws on `ax`, or on a new figure, and returns the Axes.

    A legend says when there is reason to doubt the intervals.
    ``result.plot(cautions=False).curve()`` leaves that out.
    """

    _cautions = True  # for the pickles of earlier releases, which lack it

    def __init__(self, record: Record, cautions: bool = True) -> None:
        self._fit = record
        self._cautions = cautions

    def __repr__(self) -> str:
        kinds = (f"{name}()" for name in vars(Plots) if not name.startswith("_"))
        return f"<Plots: {', '.join(kinds)}>"

    def __call__(
        self, *arguments: object, cautions: bool | None = None, **options: object
    ) -> Plots:
        if arguments or options or cautions is None:
            raise XPanelError(f"Name the plot to draw, as in result.plot.coefficients(). {self!r}")
        return self if cautions else Plots(self._fit, cautions=False)

    def coefficients(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """The coefficients with their intervals. For several models, see `xp.compare`."""
        record = self._single_fit
        title = estimator_name(record)
        records, names = {title: record}, {title: record.terms}
        return estimates.coefficients(records, names, terms, level, ax, self._cautions)

    def curve(
        self, variable: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """The polynomial in `variable` over the sample's range, with its band and turning points.

        The curve is measured from its own mean over that range, since effects absorb its height.
        `variable` is needed only if several have powers.
        """
        return estimates.curve(self._single_fit, variable, level, ax, self._cautions)

    def units(
        self, term: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Each unit's coefficient of `term`, by default the first slope, beside the panel's."""
        return estimates.unit_estimates(self._single_fit, term, level, ax, self._cautions)

    def residuals(self, *, ax: Axes | None = None) -> Axes:
        """The residuals over time."""
        return series.residuals(self._single_fit, ax)

    def factors(self, *, ax: Axes | None = None) -> Axes:
        """The estimated common factors over time."""
        return series.factors(self._single_fit, ax)

    def multipliers(
        self,
        term: str | None = None,
        *,
        horizon: int = 20,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """The path after a lasting unit rise in `term`, by default the first regressor."""
        return estimates.multipliers(self._single_fit, term, horizon, level, ax, self._cautions)

    def stability(
        self, term: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Of `xp.rolling`: the coefficient of `term` in each window, and in the whole sample."""
        return estimates.stability(self._fit, term, level, ax, self._cautions)

    def quantiles(
        self, term: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """The coefficient of `term`, by default the first slope, across the quantiles."""
        return estimates.quantiles(self._fit, term, level, ax, self._cautions)

    def missing(self, *, ax: Axes | None = None) -> Axes:
        """Which cells were used, which were missing, and which were lost for another reason."""
        return series.sample_map(self._single_fit, ax)

    @property
    def _single_fit(self) -> Record:
        self._fit.require_single("A plot")
        return self._fit
