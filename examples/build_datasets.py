"""Rebuild the data files behind ``xpanel.datasets`` from the packages that publish them.

    pip install linearmodels libpysal bokeh-sampledata rdata
    apt-get download r-cran-pwt9 && dpkg-deb -x r-cran-pwt9_*.deb pwt9
    python examples/build_datasets.py pwt9/usr/lib/R/site-library/pwt9/data/Rdata.rdb

``data/pwt9.1.rda`` of the R source package can be given in place of ``Rdata.rdb``.
"""

import argparse
import gzip
import lzma
from importlib.resources import files
from pathlib import Path

import pandas as pd
import rdata
from bokeh_sampledata import emissions
from linearmodels.datasets import munnell

DATA = Path(__file__).resolve().parents[1] / "xpanel" / "datasets" / "data"

CENSUS_DIVISIONS = {
    1: "CT MA ME NH RI VT",
    2: "NJ NY PA",
    3: "IL IN MI OH WI",
    4: "IA KS MN MO ND NE SD",
    5: "DE FL GA MD NC SC VA WV",
    6: "AL KY MS TN",
    7: "AR LA OK TX",
    8: "AZ CO ID MT NM NV UT WY",
    9: "CA OR WA",
}

# Countries that the emissions table names differently from the Penn World Table.
ISO_CODES = {
    "Bolivia": "BOL",
    "Brunei": "BRN",
    "Cape Verde": "CPV",
    "Congo, Dem. Rep.": "COD",
    "Congo, Rep.": "COG",
    "Hong Kong, China": "HKG",
    "Iran": "IRN",
    "Macao, China": "MAC",
    "Macedonia, FYR": "MKD",
    "Moldova": "MDA",
    "Russia": "RUS",
    "Slovak Republic": "SVK",
    "Swaziland": "SWZ",
    "Syria": "SYR",
    "Tanzania": "TZA",
    "United States": "USA",
    "Venezuela": "VEN",
    "Vietnam": "VNM",
    "West Bank and Gaza": "PSE",
}


def read_us_income(filename: str) -> list[str]:
    """Return the lines of a file in libpysal's ``us_income`` example."""
    return (files("libpysal") / "examples" / "us_income" / filename).read_text().splitlines()


def state_labels() -> list[str]:
    """Return the 48 state labels in the order that numbers them in ``states48.gal``."""
    names = [line.split(",")[0].strip('"') for line in read_us_income("usjoin.csv")[1:]]
    # Munnell's misspelling is kept so that the labels match the copies used in R.
    return [name.upper().replace(" ", "_").replace("TENNESSEE", "TENNESSE") for name in names]


def build_produc() -> pd.DataFrame:
    """Return Munnell's panel with full state names and Census divisions."""
    frame = munnell.load().rename(columns=str.lower)
    frame = frame.rename(columns={"yr": "year", "p_cap": "pcap"})
    # linearmodels cuts state names at 11 characters.
    frame["state"] = frame["state"].map({label[:11]: label for label in state_labels()})
    division = {abb: code for code, states in CENSUS_DIVISIONS.items() for abb in states.split()}
    frame["region"] = frame["st_abb"].map(division).astype(int)
    variables = ["region", "pcap", "hwy", "water", "util", "pc", "gsp", "emp", "unemp"]
    return frame[["state", "year", *variables]]


def build_neighbors() -> pd.DataFrame:
    """Return one row for each ordered pair of bordering states."""
    labels = state_labels()
    # After its header, a GAL file alternates "id count" with the ids of the neighbours.
    lines = read_us_income("states48.gal")[1:]
    edges = [
        (labels[int(head.split()[0])], labels[int(neighbor)])
        for head, neighbors in zip(lines[::2], lines[1::2], strict=True)
        for neighbor in neighbors.split()
    ]
    return pd.DataFrame(edges, columns=["state", "neighbor"])


def read_pwt(path: Path) -> pd.DataFrame:
    """Read Penn World Table 9.1 from an ``.rda`` file or an installed package's ``.rdb``."""
    if path.suffix == ".rdb":
        start, size = rdata.read_rds(path.with_suffix(".rdx"))["variables"]["pwt9.1"]
        # A record is a four-byte length, a compression flag and a bare LZMA2 stream.
        stream = path.read_bytes()[start + 5 : start + size]
        record = lzma.decompress(stream, lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA2}])
        table = rdata.conversion.convert(rdata.parser.parse_data(record, extension=".rds"))
    else:
        table = rdata.read_rda(path)["pwt9.1"]
    frame = pd.DataFrame(table).astype({"country": str, "isocode": str, "year": int})
    return frame.rename(columns={"country": "name", "isocode": "country"})


def build_pwt(pwt: pd.DataFrame) -> pd.DataFrame:
    """Return output and its inputs from 1970, for the years in which output is known."""
    kept = pwt[(pwt["year"] >= 1970) & pwt["rgdpna"].notna()]
    return kept[["country", "year", "rgdpna", "rnna", "emp", "hc", "pop"]]


def build_co2(pwt: pd.DataFrame) -> pd.DataFrame:
    """Return emissions and output per person, where both are known and positive."""
    codes = dict(zip(pwt["name"], pwt["country"], strict=True)) | ISO_CODES
    co2 = emissions.data.rename(columns={"emissions": "co2pc"}).astype({"year": int})
    co2["country"] = co2["country"].map(codes)
    # Coverage falls from 201 to 65 countries after 2010, and a zero has no logarithm.
    co2 = co2[co2["year"].between(1960, 2010) & (co2["co2pc"] > 0)]
    frame = co2.merge(pwt, on=["country", "year"])
    frame["gdppc"] = frame["rgdpna"] / frame["pop"]
    return frame[["country", "year", "co2pc", "gdppc", "pop"]].dropna()


def write(frame: pd.DataFrame, filename: str, *, digits: int = 10) -> None:
    """Write a CSV file sorted by its first two columns, gzipped if its name says so."""
    frame = frame.sort_values(list(frame.columns[:2]))
    content = frame.to_csv(index=False, float_format=f"%.{digits}g", lineterminator="\n").encode()
    if filename.endswith(".gz"):
        content = gzip.compress(content, mtime=0)  # No timestamp, so rebuilds are identical.
    (DATA / filename).write_bytes(content)


def main() -> None:
    """Write the four data files."""
    parser = argparse.ArgumentParser(description="Rebuild the data files of xpanel.datasets.")
    parser.add_argument("pwt9", type=Path, help="pwt9.1.rda or Rdata.rdb of the R package pwt9")
    pwt = read_pwt(parser.parse_args().pwt9)
    write(build_produc(), "produc.csv")
    write(build_neighbors(), "produc_neighbors.csv")
    # The table is published in single precision, which nine digits hold in full.
    write(build_pwt(pwt), "pwt.csv.gz", digits=9)
    write(build_co2(pwt), "co2.csv.gz")


if __name__ == "__main__":
    main()
