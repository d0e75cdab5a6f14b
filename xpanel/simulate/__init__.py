"""The papers' Monte Carlo designs and panels like a user's own as seeded generators, and a runner.

Each generator returns a Dataset with a ``replication`` dim, the true coefficients as ``truth``, and
its model in ``attrs["formula"]``. A replication depends only on the seed and its own number, so
``replications=range(500, 600)`` gives the same panels as those of a longer run.
"""

from xpanel.simulate.designs import (
    bai_kao,
    dejong_wagner,
    kapetanios_pesaran_yamagata,
    melo_leon_saboya,
    mutl_soegner,
    spatial_polynomial,
)
from xpanel.simulate.like import like
from xpanel.simulate.runner import monte_carlo

__all__ = [
    "bai_kao",
    "dejong_wagner",
    "kapetanios_pesaran_yamagata",
    "like",
    "melo_leon_saboya",
    "monte_carlo",
    "mutl_soegner",
    "spatial_polynomial",
]
