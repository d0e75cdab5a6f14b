"""Totals and regions among the units."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from xpanel._utils.messages import listing, option, show
from xpanel._utils.notes import warn
from xpanel.io.request import Request
from xpanel.io.rows import TOTAL
from xpanel.panel.roles import Roles

# As the World Bank, the IMF, the OECD, Eurostat, the FAO and Our World in Data name them.
_REGION = re.compile(
    r"(?:(?:north(?:ern)?|south(?:ern)?|east(?:ern)?|west(?:ern)?|central|middle|sub-saharan"
    r"|south-?east(?:ern)?) )?(?:asia|europe|americas?|oceania)(?: \(.*\))?"
    r"|(?:(?:north(?:ern)?|southern|east(?:ern)?|west(?:ern)?|middle|sub-saharan) )?africa"
    r"(?: \(.*\))?"
    r"|(?:east asia|europe|latin america|middle east|africa) (?:&|and|eastern|western) .*"
    r"|.*\b(?:(?:high|middle|low)[- ]income|economies|countries|euro ?(?:area|zone)|european union"
    r"|oecd|arab world|small states)\b.*|.*[ (]total\)?|(?:eu|ea)-?\d\d(?:_\d{4})?|g7|g-?20"
    r"|owid_(?:wrl|afr|asi|eur|eun|eu27|nam|sam|oce|hic|lic|lmc|umc)|全国|合计|总计",
    re.IGNORECASE,
)
# One of these alone may well be a firm.
_CODE = re.compile(
    "AFE|AFW|ARB|CEB|CSS|EAP|EAR|EAS|ECA|ECS|EMU|EUU|FCS|HIC|HPC|IBD|IBT|IDA|IDB|IDX|LAC|LCN|LDC|"
    "LIC|LMC|LMY|LTE|MEA|MIC|MNA|NAC|OED|OSS|PRE|PSS|PST|SAS|SSA|SSF|SST|TEA|TEC|TLA|TMN|TSA|TSS|"
    "UMC"
)


def without_totals(frame: pd.DataFrame, roles: Roles, request: Request) -> pd.DataFrame:
    """A unit called Total goes if it is the sum of the others. It may also be a firm."""
    for key in (key for key in roles.entity if not request.keeps_as_text(key)):
        labels = [label for label in frame[key].unique() if isinstance(label, str)]
        suspects = _regions(labels)
        for label in filter(TOTAL.fullmatch, labels):
            if _is_the_sum(frame, key, label, roles):
                warn(f"{show(label)} in {key!r} is the sum of the other units, and is left out.")
                frame = frame[frame[key] != label]
            else:
                suspects.insert(0, label)
        if suspects:
            subject = "is read as a unit" if len(suspects) == 1 else "are read as units"
            warn(
                f"{listing(map(show, suspects), limit=12)} in {key!r} {subject}. Drop any totals "
                f"and regions or, if there are none, confirm that with {option(text=[key])}."
            )
    return frame


def _regions(labels: list[str]) -> list[str]:
    codes = list(filter(_CODE.fullmatch, labels))
    among_countries = (
        len({"WLD", "USA", "FRA", "DEU", "CHN", "IND", "BRA"}.intersection(labels)) > 0
    )
    regions = [label for label in labels[:2_000] if _REGION.fullmatch(label)]
    if among_countries or len(codes) > 2:
        regions += codes
    # A panel of regions alone has no unit within another.
    return regions if len(regions) < len(labels) else []


def _is_the_sum(frame: pd.DataFrame, key: str, label: str, roles: Roles) -> bool:
    numeric = [n for n in frame if n not in roles.keys and frame[n].dtype.kind in "iuf"]
    own, rest = frame[key] == label, [name for name in roles.keys if name != key]
    stated = frame[own].groupby(rest, observed=True)[numeric].sum(min_count=1).astype(float)
    sums = frame[~own].groupby(rest, observed=True)[numeric].sum().reindex(stated.index)
    agrees = np.isclose(stated, sums.astype(float), rtol=1e-3) | stated.isna()
    return bool((agrees.all() & stated.fillna(0).ne(0).any()).any())
