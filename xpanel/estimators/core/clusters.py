"""Covariances clustered by one grouping or by two.

References
----------
Cameron, Gelbach and Miller (2011), Journal of Business and Economic Statistics 29, 238-249.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import count, option
from xpanel._utils.notes import Report
from xpanel.covariance.sandwich import Covariance, clustered, larger, scaled_by
from xpanel.estimators.base import Options
from xpanel.formula.design import Design, group_effect
from xpanel.formula.parser import parse_groups
from xpanel.panel.panel import Panel
from xpanel.transforms.effects import Effect
from xpanel.transforms.linalg import square_root

FEW_CLUSTERS = 30
_FACTOR = "G/(G-1) x (n-1)/(n-k)"

# The scores summed within each level of an effect: ``(batch, level, k)``.
ScoreSums = Callable[[Effect], Array]


class OneWay(NamedTuple):
    name: str
    n_clusters: Array
    factor: Array
    cov: Array


def cluster_groups(name: str, panel: Panel) -> tuple[str, ...]:
    return (name,) if name in panel.names else parse_groups(name)


def cluster_covariance(
    design: Design, score_sums: ScoreSums, options: Options, report: Report
) -> Covariance:
    groupings = [cluster_groups(name, design.evaluator.panel) for name in options.clusters]
    ways = [_one_way(design, groups, score_sums, options) for groups in groupings]
    fewest, k = np.min([way.n_clusters for way in ways], axis=0), ways[0].cov.shape[-1]
    report.warn(
        "too few clusters",
        "There are no more clusters than coefficients, so the covariance is singular and "
        f"unreliable. Use {_without_clusters(design)}.",
        fewest <= k,
    )
    if len(ways) == 2:
        both = _one_way(design, groupings[0] + groupings[1], score_sums, options)
        return _two_way(ways[0], ways[1], both, report)
    (way,) = ways
    report.fact(
        "Standard errors",
        [
            f"clustered by {way.name} ({count(n, 'cluster')})" + scaled_by(factor, _FACTOR)
            for n, factor in zip(way.n_clusters, way.factor, strict=True)
        ],
    )
    report.note(
        "few clusters",
        lambda b: f"With only {fewest[b]} clusters, normal p-values are somewhat too small.",
        fewest < FEW_CLUSTERS,
    )
    return Covariance(way.cov)


def _one_way(
    design: Design, groups: tuple[str, ...], score_sums: ScoreSums, options: Options
) -> OneWay:
    clusters = group_effect(design.evaluator.panel, groups, [ONE])
    for key, categories in clusters.keys.items():
        missing = np.isnan(categories.codes)
        if missing.any() and (unknown := design.mask & missing).any():
            raise PanelError(
                f"The cluster variable {key!r} is missing for {design.layout.name_cells(unknown)}."
            )
    n_clusters = np.count_nonzero(clusters.effect.level_counts(design.mask), axis=1)
    if (n_clusters < 2).any():
        raise PanelError(
            f"Clustering by {'^'.join(groups)} needs at least two clusters. Use "
            f"{_without_clusters(design)}."
        )
    cov = clustered(score_sums(clusters.effect))
    nobs, k = design.periods.sum(axis=1), cov.shape[-1]
    factor = n_clusters / (n_clusters - 1) * (nobs - 1) / (nobs - k)
    factor = factor if options.corrects_small_sample else np.ones(len(nobs))
    return OneWay(", ".join(clusters.keys), n_clusters, factor, cov * factor[:, None, None])


def _two_way(first: OneWay, second: OneWay, both: OneWay, report: Report) -> Covariance:
    """The sum of two covariances less that of their intersection, which it counts twice."""
    total = first.cov + second.cov
    cov = total - both.cov
    # The overlap exceeds the total in just those directions in which a variance is negative.
    excess = larger(total, both.cov) - total
    negative = (np.abs(excess) > 1e-10 * np.abs(total)).any(axis=(1, 2))
    report.warn(
        "negative variance",
        "The two-way covariance has a negative variance, as happens with few clusters. The larger "
        "of the two one-way covariances is used in its place.",
        negative,
    )
    cov = np.where(negative[:, None, None], larger(first.cov, second.cov), cov)
    factors = "; no small-sample factor" if (both.factor == 1).all() else f"; each part x {_FACTOR}"
    report.fact(
        "Standard errors",
        [
            f"clustered by {first.name} ({count(n, 'cluster')}) and by {second.name} ({m:,})"
            + factors
            for n, m in zip(first.n_clusters, second.n_clusters, strict=True)
        ],
    )
    # Equal shares give t tests with one degree of freedom less than the fewer clusters.
    fewest = np.minimum(first.n_clusters, second.n_clusters)
    counted = np.arange(fewest.max()) < fewest[:, None]
    return Covariance(cov, counted[..., None, None] * square_root(total)[:, None])


def _without_clusters(design: Design) -> str:
    over_time = option(cov="driscoll_kraay")
    return over_time if design.spec.ardl else f"{over_time} or {option(cov='sandwich')}"
