"""The first stages of a fit with instruments, as a labelled table."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xpanel.results.record import Record

_STRENGTH = ("partial_r2", "F", "df_num", "df_denom")
_WALD = ("wald", "wald_pvalue", "wald_df_num", "wald_df_denom")


def first_stage(record: Record) -> xr.Dataset | None:
    """As `Result.first_stage` describes it."""
    arrays = record.arrays
    if "first_stage" not in arrays:
        return None
    columns = dict(zip(_STRENGTH, np.moveaxis(arrays["first_stage"], -1, 0), strict=True))
    if not record.spec.instruments:
        terms = [term.label for term in record.spec.spatial]
        return xr.Dataset({n: record.label(v, "term", term=terms) for n, v in columns.items()})

    fitted = next(each for each in record.slices if not each.failed)
    names = fitted.settings["instruments"].values
    terms = names["endogenous"]
    columns |= {name: arrays[name] for name in ("unconditional_F", "unconditional_wald")}
    columns |= dict(zip(_WALD, np.moveaxis(arrays["first_stage_wald"], -1, 0), strict=True))
    table = xr.Dataset({n: record.label(v, "term", term=terms) for n, v in columns.items()})

    instruments = [term for term in record.terms if term not in terms] + names["labels"]
    for name, key in (("estimate", "first_stage_params"), ("std_error", "first_stage_errors")):
        table[name] = record.label(
            arrays[key], "term", "instrument", term=terms, instrument=instruments
        )
    if "anderson_rubin" in arrays:
        sets = arrays["anderson_rubin"]
        n_pieces = max((~np.isnan(sets[..., 0])).sum(axis=1).max(), 1)
        table["anderson_rubin"] = record.label(
            sets[:, :n_pieces], "piece", "bound", piece=range(n_pieces), bound=["lower", "upper"]
        )
    return table
