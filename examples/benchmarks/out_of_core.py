"""A two-way DOLS on a Zarr store that is larger than the memory it uses. Needs xpanel[dask]."""

import argparse
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

from harness import panel  # isort: skip

import numpy as np
import xarray as xr

import xpanel as xp

PERIODS, UNITS_PER_CHUNK = 400, 5_000


def write(store, gigabytes):
    for chunk in range(round(gigabytes * 1e9 / (3 * 8 * PERIODS * UNITS_PER_CHUNK))):
        part = panel(UNITS_PER_CHUNK, PERIODS, seed=chunk)
        part = part.assign(y=part.y + np.sin(part.t)).assign_coords(
            i=part.i + chunk * UNITS_PER_CHUNK
        )
        encoding = {name: {"chunks": part[name].shape, "compressors": None} for name in part}
        part.to_zarr(
            store, consolidated=False, **({"append_dim": "i"} if chunk else {"encoding": encoding})
        )


def read_once(store, cached):
    """The time to bring every chunk into memory, from the system's cache or from the disk."""
    if not cached:
        os.sync()
        for file in filter(Path.is_file, store.rglob("*")):
            with file.open("rb") as opened:
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    start = time.perf_counter()
    xr.open_zarr(store, consolidated=False).sum(skipna=False).compute()
    return time.perf_counter() - start


def fit(store):
    if hasattr(os, "posix_fadvise"):
        print(f"One read from the disk: {read_once(store, cached=False):.1f} s")
    print(f"One read from the cache: {read_once(store, cached=True):.1f} s")
    data, start = xr.open_zarr(store, consolidated=False), time.perf_counter()
    result = xp.fit("y ~ x1 + x2 + leads_lags(2) | entity + time", data)
    print(result.tidy())
    seconds = time.perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(dict(data.sizes), f"{data.nbytes / 1e9:.1f} GB")
    print(f"{seconds:.0f} s, peak memory {peak / 1e9:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path, help="written first, unless it exists")
    parser.add_argument("--gigabytes", type=float, default=8)
    chosen = parser.parse_args()
    if chosen.store.exists():
        fit(chosen.store)
    else:
        write(chosen.store, chosen.gigabytes)
        subprocess.run([sys.executable, __file__, chosen.store], check=True)  # for a clean peak
