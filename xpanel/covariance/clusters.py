r"""Covariances that take clusters or units as independent, and allow any dependence within them.

The scores s are those of `covariance/base.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xpanel._utils.arrays import ONE, Array
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import message
from xpanel._utils.notes import NoteKind, Report
from xpanel._utils.tuning import FEW_CLUSTERS
from xpanel.covariance.base import (
    TOO_FEW_CLUSTERS,
    Covariance,
    CovarianceEstimator,
    CovarianceOptions,
    Scores,
    SmallSampleFactor,
    UnitEstimates,
    block_scores,
    dispersion,
    equal_shares,
    for_few_units,
    larger,
    outer_sum,
)
from xpanel.formula.design import Design, group_effect
from xpanel.formula.parser import parse_groups
from xpanel.panel.panel import Panel

FEW_CLUSTERS_NOTE = NoteKind(
    "few_clusters",
    "note",
    "With only {n_clusters} clusters, normal p-values are somewhat too small.",
    brief="With few clusters, the p-values are somewhat too small.",
)
NEGATIVE_VARIANCE = NoteKind(
    "negative_variance",
    "warning",
    "The two-way covariance has a negative variance, as happens with few clusters. The larger of "
    "the two one-way covariances is used in its place.",
    brief="The two-way covariance is not positive: the larger one-way covariance is used.",
)


class _OneWay(NamedTuple):
    grouping: str
    n_clusters: Array
    factor: Array
    matrix: Array


class Clustered(CovarianceEstimator):
    r""":math:`V = \sum_g s_g s_g'`, where :math:`s_g` sums the scores of cluster g.

    With two groupings it is :math:`V_1 + V_2 - V_{12}`, the last for their intersection, and tests
    use the t distribution with one degree of freedom less than the fewer clusters.

    References
    ----------
    Cameron, Gelbach and Miller (2011), Journal of Business and Economic Statistics 29, 238-249.
    """

    def of_pooled(self, scores: Scores, options: CovarianceOptions, report: Report) -> Covariance:
        design = scores.design
        groupings = [cluster_groups(name, design.evaluator.panel) for name in options.clusters]
        ways = [self._one_way(scores, groups, options) for groups in groupings]
        fewest = np.min([way.n_clusters for way in ways], axis=0)
        k = ways[0].matrix.shape[-1]
        instead = for_few_units(design, options)
        report.add(TOO_FEW_CLUSTERS, fewest <= k, groups="clusters", instead=instead)
        if len(ways) == 2:
            intersection = self._one_way(scores, groupings[0] + groupings[1], options)
            return self._two_way(ways[0], ways[1], intersection, report)

        (way,) = ways
        report.setting(
            "standard_errors",
            "clustered by {grouping} ({n_clusters:,} clusters); {correction}",
            grouping=way.grouping,
            n_clusters=way.n_clusters,
            correction=lambda index: self.describe_factor(way.factor[index]),
            factor=way.factor,
        )
        report.add(FEW_CLUSTERS_NOTE, fewest < FEW_CLUSTERS, n_clusters=fewest)
        return Covariance(way.matrix)

    def _one_way(
        self, scores: Scores, groups: tuple[str, ...], options: CovarianceOptions
    ) -> _OneWay:
        design = scores.design
        clusters = group_effect(design.evaluator.panel, groups, [ONE])
        for name, categories in clusters.keys.items():
            _require_observed(design, name, categories.codes)
        n_clusters = np.count_nonzero(clusters.effect.level_counts(design.mask), axis=1)
        if (n_clusters < 2).any():
            raise PanelError(
                message(
                    "Clustering by {groups} needs at least two clusters. Use {instead}.",
                    groups="^".join(groups),
                    instead=for_few_units(design, options),
                )
            )
        matrix = outer_sum(clusters.effect.level_sums(block_scores, *scores.factors))
        factor = self.factor_for(scores, options, n_clusters)
        return _OneWay(", ".join(clusters.keys), n_clusters, factor, matrix * factor[:, None, None])

    def _two_way(
        self, first: _OneWay, second: _OneWay, intersection: _OneWay, report: Report
    ) -> Covariance:
        total = first.matrix + second.matrix
        # The intersection exceeds the total in just those directions in which V is negative.
        excess = larger(total, intersection.matrix) - total
        is_negative = (np.abs(excess) > 1e-10 * np.abs(total)).any(axis=(1, 2))
        report.add(NEGATIVE_VARIANCE, is_negative)
        matrix = np.where(
            is_negative[:, None, None],
            larger(first.matrix, second.matrix),
            total - intersection.matrix,
        )
        fewest = np.minimum(first.n_clusters, second.n_clusters)
        correction = "no small-sample factor"
        if self.factor is not None and (intersection.factor != 1).any():
            correction = f"each part x {self.factor.formula}"
        report.setting(
            "standard_errors",
            "clustered by {first} ({n_first:,} clusters) and by {second} ({n_second:,}); "
            "{correction}",
            first=first.grouping,
            n_first=first.n_clusters,
            second=second.grouping,
            n_second=second.n_clusters,
            correction=correction,
            n_clusters=fewest,
        )
        return Covariance(matrix, equal_shares(total, fewest))


class Nonparametric(CovarianceEstimator):
    r""":math:`V = \sum_i (b_i - \bar b)(b_i - \bar b)' / (N (N - 1))`, from the units' slopes.

    Pooled CCE has a form of its own, in `estimators/factor/cce.py`.

    References
    ----------
    Pesaran and Smith (1995), Journal of Econometrics 68, 79-113.
    """

    def of_mean_group(self, units: UnitEstimates, report: Report) -> Covariance:
        return Covariance(self.of_deviations(units.design, units.deviations, report))

    def of_deviations(self, design: Design, deviations: Array, report: Report) -> Array:
        """From each unit's term of the estimate less the mean term, ``(batch, unit, k)``."""
        n_units = design.units.sum(axis=1)
        if (n_units < 2).any():
            raise PanelError(
                message("The dispersion of slopes needs at least two units. Use {cov='sandwich'}.")
            )
        report.setting("standard_errors", "nonparametric, from the dispersion of the units' slopes")
        return dispersion(deviations, n_units)


CLUSTER = Clustered(
    name="cluster",
    short_title="cluster",
    options=("small_sample", "cluster"),
    factor=SmallSampleFactor(
        "G/(G-1) x (n-1)/(n-k)", lambda n, k, df, G: G / (G - 1) * (n - 1) / (n - k)
    ),
    clustered=True,
)
NONPARAMETRIC = Nonparametric(
    name="nonparametric",
    short_title="nonparametric",
    options=("small_sample",),  # for the units' own errors
    compares_units=True,
    clustered=True,
)


def cluster_groups(name: str, panel: Panel) -> tuple[str, ...]:
    """The variables in one entry of ``cluster=``, such as ``"i^t"``."""
    return (name,) if name in panel.names else parse_groups(name)


def _require_observed(design: Design, name: str, codes: Array) -> None:
    missing = np.isnan(codes)
    if not missing.any():
        return
    cells = design.mask & missing
    if cells.any():
        raise PanelError(
            f"The cluster variable {name!r} is missing for {design.layout.name_cells(cells)}."
        )
