"""Whether a standard estimator's tests can be trusted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xpanel.arrays import Array, ratio
from xpanel.errors import listing
from xpanel.formula.integrated import terms_of_the_response
from xpanel.results import markup
from xpanel.results.record import Record
from xpanel.results.text import number, probability, table, wrapped
from xpanel.transforms.blocks import sum_units

# The bias of a t statistic grows like r / (1 - r) times the root of N / T, where r is the errors'
# autocorrelation. These are the values at which simulated 5% tests reject about 10% of the time.
_LIMITS = {"fmols": 0.3, "mols": 0.3, "2sls": 0.3, "dols": 0.75, "d2sls": 0.75}
_LEAST_PERSISTENCE = 0.2
# How much wider calibrated intervals may be before they cast doubt, with and without persistence.
_WIDER, _MUCH_WIDER = 1.5, 2.0


def persistence(record: Record) -> Array:
    """The residuals' pooled autocorrelation, corrected for the removal of unit means."""

    def sums(resids: Array) -> tuple[Array, Array]:
        products = resids[..., 1:] * resids[..., :-1]
        squares = np.where(np.isnan(products), 0.0, resids[..., :-1] ** 2)
        return np.nansum(products, axis=(1, 2)), squares.sum(axis=(1, 2))

    root = ratio(*sum_units(sums, record.arrays["resids"]))
    return np.minimum(root + (1 + root) / _size(record)[1], 0.99)


def over_rejects(record: Record) -> tuple[Array, Array]:
    """For each slice, whether the tests are likely to over-reject; and its persistence."""
    root, (n_units, length) = persistence(record), _size(record)
    strain = root / (1 - root) * np.sqrt(n_units / length)
    return (root > _LEAST_PERSISTENCE) & (strain > _LIMITS.get(record.method, np.inf)), root


def caution(record: Record) -> list[str]:
    """The one sentence of caution on a single slice, if it needs one."""
    if record.method not in _LIMITS or record.options["pooling"] == "mean_group":
        return []
    likely, root = over_rejects(record)
    clock = record.layout.roles.time_names
    checkable = all(slope in clock for effect in record.spec.effects for slope in effect.slopes)
    checkable &= not terms_of_the_response(record.spec)
    text = "these tests likely over-reject." + " Run result.check()." * checkable
    return [f"residual autocorrelation {root[0]:.2f}, so {text}"] * bool(likely[0])


def _size(record: Record) -> tuple[Array, Array]:
    periods = np.nan_to_num(record.arrays["unit_nobs"])
    n_units = np.count_nonzero(periods, axis=1)
    return n_units, ratio(periods.sum(axis=1), n_units, np.nan)


@dataclass(frozen=True, repr=False)
class Check:
    """An estimate beside the calibrated one. See `Result.check`.

    Attributes
    ----------
    calibrated : Result
        The same model by dynamic GLS.
    table : Dataset
        Both fits' ``estimate``, ``std_error`` and ``pvalue``, over ``fit`` and ``term``.
    trusted : bool
        Whether the comparison gives no reason to doubt the original's tests.
    verdict : str
        The same as a sentence.
    """

    calibrated: Any
    table: xr.Dataset
    trusted: Any
    verdict: Any

    def __repr__(self) -> str:
        if isinstance(self.trusted, xr.DataArray):
            return f"<Check: {int(self.trusted.sum())} of {self.trusted.size} slices trusted>"
        return "\n".join([*table(self._rows()), *wrapped(self.verdict)])

    def _repr_html_(self) -> str | None:
        if isinstance(self.trusted, xr.DataArray):
            return None  # a notebook then shows the text
        return markup.frame(markup.table(self._rows()), markup.paragraphs([self.verdict]))

    def _rows(self) -> list[list[str]]:
        rows = [
            ["", *(f"{w} {fit}" for fit in self.table["fit"].values for w in ("b", "s.e.", "p"))]
        ]
        for term, fits in (
            self.table.transpose("term", "fit").to_dataframe().groupby("term", sort=False)
        ):
            cells = [(number(b), number(se), probability(p)) for b, se, p in fits.to_numpy()]
            rows.append([str(term), *cells[0], *cells[1]])
        return rows


def judge(original: Record, calibrated: Record) -> tuple[Array, Array]:
    """For each slice, whether the original's tests can be trusted, and why."""
    terms = np.array([term for term in original.terms if term in calibrated.terms])

    def picked(record: Record) -> tuple[Array, Array]:
        places = [record.terms.index(term) for term in terms]
        return record.params[:, places], record.errors[:, places]

    (ours, our_errors), (theirs, their_errors) = picked(original), picked(calibrated)
    # The calibrated estimate is the noisier, so its own error is about that of the difference.
    apart = np.abs(ours - theirs) > 1.96 * np.maximum(their_errors, our_errors)
    likely, root = over_rejects(original)
    allowed = np.where(root > _LEAST_PERSISTENCE, _WIDER, _MUCH_WIDER)[:, None]
    narrow = ~(their_errors <= allowed * our_errors).all(axis=1)
    name, verdicts = f"The {original.method} tests", []
    for index, converged in enumerate(calibrated.arrays["converged"]):
        if not converged:
            verdicts.append(
                f"{name} should not be trusted, nor the calibrated ones: the errors may have a "
                "unit root, so that the variables are not cointegrated."
            )
        elif apart[index].any():
            verdicts.append(
                f"{name} should not be trusted: the estimate of {listing(terms[apart[index]])} "
                "lies outside the calibrated 95% interval, a sign of bias. Report the "
                "calibrated fit."
            )
        elif likely[index]:
            verdicts.append(
                f"{name} should not be trusted: the estimates agree, but with a residual "
                f"autocorrelation of {root[index]:.2f} in a panel of this shape they tend to "
                "over-reject. Report the calibrated fit."
            )
        elif narrow[index]:
            verdicts.append(
                f"{name} should not be trusted: the standard errors are far smaller than the "
                "calibrated ones, which allow for persistence and common shocks. Report those."
            )
        else:
            verdicts.append(f"{name} can be trusted: the calibrated fit agrees with them.")
    doubted = ~calibrated.arrays["converged"] | apart.any(axis=1) | likely | narrow
    return ~doubted, np.array(verdicts)
