"""Transforms of labelled panel variables. The estimators use the same kernels."""

from xpanel.transforms.labelled import (
    absorb,
    cross_section_mean,
    diff,
    lag,
    lead,
    principal_components,
    spatial_lag,
)

__all__ = [
    "absorb",
    "cross_section_mean",
    "diff",
    "lag",
    "lead",
    "principal_components",
    "spatial_lag",
]
