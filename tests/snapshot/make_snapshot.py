"""Write the pinned numbers. Run it with the release that they are named after on the path."""

from snapshot_cases import CASES, SNAPSHOT, run
from snapshot_numbers import save
from threadpoolctl import threadpool_limits

import xpanel as xp

if __name__ == "__main__":
    with threadpool_limits(1):
        save(SNAPSHOT, {name: run(name) for name in CASES})
    print(f"{len(CASES)} cases from {xp.__file__}")
