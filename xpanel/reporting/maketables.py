"""The attributes by which the maketables package reads a result."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from xpanel.reporting.names import covariance_name, estimator_name
from xpanel.results.record import Record
from xpanel.results.wald import coefficient_table

_COLUMNS = {"estimate": "b", "std_error": "se", "tstat": "t", "pvalue": "p"}
_COLUMNS |= {"lower": "ci95l", "upper": "ci95u"}


class MaketablesPlugin:
    """A base class of `Result`. The names are those of the package's plug-in protocol."""

    __slots__ = ()
    _record: Record

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        record = self._record
        if record.layout.batch:
            # The error comes from the next attribute read: maketables would hide one from here.
            return pd.DataFrame(columns=list(_COLUMNS.values()))
        return coefficient_table(record)[list(_COLUMNS)].to_dataframe().rename(columns=_COLUMNS)

    @property
    def __maketables_depvar__(self) -> str:
        self._record.require_single("A table")
        return self._record.spec.response.label

    @property
    def __maketables_fixef_string__(self) -> str | None:
        effects = self._record.spec.effects
        return "+".join(name for effect in effects for name in effect.column_labels) or None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"method": "Method", "n_units": "Units", "converged": "Converged"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        keys = ["method", "se_type", "n_units", "N"]
        if not self._record.converged.all():
            keys.append("converged")
        return keys

    def __maketables_stat__(self, key: str) -> Any:
        record = self._record
        return {
            "N": int(record.unit_nobs.sum()),
            "n_units": int(np.count_nonzero(record.unit_nobs)),
            "df_resid": int(record.df_resid[0]),
            "method": estimator_name(record),
            "se_type": covariance_name(record),
            "converged": "yes" if record.converged[0] else "no",
        }.get(key)
