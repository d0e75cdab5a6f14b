"""Sizes of the 5% test of rho = 0 in Mutl and Sögner (2019): the range over their 25 designs.

The paper does not give its bandwidth rule; xpanel uses its default long-run variance. "default" is
what a separate implementation of that default gave.
"""

import itertools
from functools import partial

from xpanel import simulate

from common import options, rate_error, show

# model, N, system; then the paper's and the default's least and greatest size, in percent
CELLS = [
    (8, 5, False, (5.6, 9.0), (1.4, 6.5)),
    (13, 5, False, (2.0, 27.4), (1.4, 7.4)),
    (8, 10, False, (5.2, 7.7), (1.2, 6.8)),
    (13, 10, False, (0.7, 15.0), (1.4, 7.6)),
    (8, 50, False, (2.0, 13.0), (1.5, 6.8)),
    (8, 5, True, (25.0, 59.6), (2.8, 11.5)),
    (13, 10, True, (42.4, 89.6), (5.6, 14.0)),
]

chosen = options(__doc__, quick=200, full=400)
rows = []
for model, n, system, paper, default in CELLS if chosen.full else CELLS[:2]:
    # With five units, weights (iii) are all equal, which time effects leave unidentified.
    kinds = [kind for kind in ("i", "ii", "iii", "iv", "v") if (model, n, kind) != (13, 5, "iii")]
    sizes = []
    for number, (process, kind) in enumerate(itertools.product(range(1, 6), kinds)):
        design = partial(simulate.mutl_soegner, n, model=model, process=process, weights=kind)
        formula = design().attrs["formula"].replace("(2)", f"(2, system={system})")
        found = simulate.monte_carlo(
            design,
            {"d2sls": formula},
            replications=chosen.replications,
            seed=chosen.seed + number,
            progress=False,
        )
        sizes.append(100 * found["size"].sel(term="spatial(W)").item())
    for bound, *values in zip(
        ("least", "greatest"), paper, default, (min(sizes), max(sizes)), strict=True
    ):
        row = {"model": model, "N": n, "system": system, "size": bound}
        row |= dict(zip(("paper", "default", "ours"), values, strict=True))
        rows.append(row | {"error": 100 * rate_error(values[-1] / 100, chosen.replications)})
show(rows, chosen)
