"""What the replication scripts share: their options, and the table that they print."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd


def options(description: str, quick: int, full: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="run the full grid")
    parser.add_argument("--replications", type=int, help=f"default {quick}, or {full} with --full")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--csv", type=Path, help="also write the table to this file")
    chosen = parser.parse_args()
    chosen.replications = chosen.replications or (full if chosen.full else quick)
    return chosen


def rate_error(rate: float, replications: int) -> float:
    """The simulation error of a rejection rate."""
    return float(np.sqrt(rate * (1 - rate) / replications))


def show(rows: list[dict], chosen: argparse.Namespace) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.4g}".format))
    if chosen.csv:
        table.to_csv(chosen.csv, index=False)
    return table


def published(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.txt", sep=r"\s+", comment="#")
