"""Every estimator of the registry, with each set of special terms that it takes."""

from itertools import combinations
from typing import NamedTuple

from xpanel.estimators.registry import ESTIMATORS
from xpanel.formula.parser import parse

_INTEGRATED = parse("y ~ x + factors(1, integrated=True)")
_STATIONARY = parse("y ~ x + factors(1)")


class Route(NamedTuple):
    method: str
    directives: tuple[str, ...]
    covs: dict
    integrated: bool  # whether it needs factors(..., integrated=True)


ROUTES = [
    Route(
        each.name,
        (*each.requires, *optional),
        each.covariances,
        bool(each.changes_needed(_STATIONARY)) and not each.changes_needed(_INTEGRATED),
    )
    for each in ESTIMATORS
    for size in range(len(each.accepts) + 1)
    for optional in combinations(each.accepts, size)
]
