"""Real panels bundled for examples and tests; ``data/CREDITS.md`` has their licences."""

from dataclasses import dataclass
from importlib.resources import files

import pandas as pd
import xarray as xr

from xpanel._utils.errors import XPanelError
from xpanel.panel.build import as_panel

__all__ = ["load"]


@dataclass(frozen=True)
class _Source:
    """A bundled panel: its file, its column of units, whom to credit, and what each variable is."""

    filename: str
    entity: str
    credit: str
    license: str
    long_names: dict[str, str]


_PWT_CREDIT = (
    "Penn World Table 9.1; Feenstra, Inklaar and Timmer (2015), "
    "American Economic Review 105, 3150-3182"
)

_SOURCES = {
    "produc": _Source(
        filename="produc.csv",
        entity="state",
        credit="Munnell (1990), as distributed in linearmodels; state contiguity from libpysal",
        license="NCSA (panel); BSD-3-Clause (W)",
        long_names={
            "region": "US Census division (code 1-9)",
            "pcap": "Public capital (millions of 1982 US$)",
            "hwy": "Public capital in highways and streets (millions of 1982 US$)",
            "water": "Public capital in water and sewers (millions of 1982 US$)",
            "util": "Other public capital (millions of 1982 US$)",
            "pc": "Private capital (millions of 1982 US$)",
            "gsp": "Gross state product (millions of 1982 US$)",
            "emp": "Non-agricultural employment (thousands)",
            "unemp": "Unemployment rate (per cent)",
            "W": "Contiguity weight (rows sum to one)",
        },
    ),
    "pwt": _Source(
        filename="pwt.csv.gz",
        entity="country",
        credit=_PWT_CREDIT,
        license="CC-BY-4.0",
        long_names={
            "rgdpna": "Real GDP at constant national prices (millions of 2011 US$)",
            "rnna": "Capital stock at constant national prices (millions of 2011 US$)",
            "emp": "Persons engaged (millions)",
            "hc": "Human capital per person (index)",
            "pop": "Population (millions)",
        },
    ),
    "co2": _Source(
        filename="co2.csv.gz",
        entity="country",
        credit=f"Emissions from Bokeh's sample data; GDP and population from {_PWT_CREDIT}",
        license="Public domain (co2pc); CC-BY-4.0 (gdppc, pop)",
        long_names={
            "co2pc": "CO2 emissions (tonnes per person)",
            "gdppc": "Real GDP (2011 US$ per person)",
            "pop": "Population (millions)",
        },
    ),
}

_ALIASES = {"pwt91": "pwt", "co2_gdp": "co2"}


def load(name: str) -> xr.Dataset:
    """Load a bundled panel.

    Parameters
    ----------
    name : {"produc", "pwt", "co2"}
        ``"produc"``
            Output, capital and labour of 48 US states, 1970-1986, balanced. Includes ``W``,
            the row-standardised contiguity matrix, with dimensions ``state`` and ``neighbor``.
        ``"pwt"`` or ``"pwt91"``
            Output, capital, labour and human capital of 182 countries from Penn World
            Table 9.1, 1970-2017, unbalanced.
        ``"co2"`` or ``"co2_gdp"``
            CO2 emissions and GDP per person of 170 countries, 1960-2010, unbalanced.

    Returns
    -------
    Dataset
        A panel over ``state`` or ``country`` (ISO alpha-3 code) and ``year``, NaN where
        unobserved. ``attrs["credit"]`` and ``attrs["license"]`` say whom to cite and on what
        terms; the ``long_name`` of each variable gives its meaning and units.

    Examples
    --------
    >>> import xpanel as xp
    >>> xp.datasets.load("produc")["gsp"].shape
    (48, 17)
    """
    key = _ALIASES.get(name, name)
    if key not in _SOURCES:
        choices = ", ".join(map(repr, _SOURCES))
        raise XPanelError(f"There is no bundled data set named {name!r}. Choose from {choices}.")

    source = _SOURCES[key]
    data = as_panel(_read(source.filename), entity=source.entity, time="year")
    if key == "produc":
        # Assigning a labelled array replaces the coordinates, and their roles with them.
        data = as_panel(data.assign(W=_contiguity(data.indexes["state"])))
    for variable, long_name in source.long_names.items():
        data[variable].attrs["long_name"] = long_name
    return data.assign_attrs(credit=source.credit, license=source.license)


def _read(filename: str) -> pd.DataFrame:
    with (files(__name__) / "data" / filename).open("rb") as stream:
        # Only an empty cell is missing: by default pandas also takes labels such as "NA".
        return pd.read_csv(
            stream,
            compression="gzip" if filename.endswith(".gz") else None,
            keep_default_na=False,
            na_values=[""],
        )


def _contiguity(states: pd.Index) -> xr.DataArray:
    """The row-standardised matrix of the states that share a border."""
    edges = _read("produc_neighbors.csv")
    weights = pd.crosstab(edges["state"], edges["neighbor"], normalize="index")
    return xr.DataArray(
        weights.loc[states, states].to_numpy(copy=True),
        dims=("state", "neighbor"),
        coords={"state": states, "neighbor": states.rename("neighbor")},
    )
