"""The sets of covariances that estimators offer. The first of each is the default."""

from __future__ import annotations

from xpanel.covariance.base import CovarianceEstimator
from xpanel.covariance.clusters import CLUSTER, NONPARAMETRIC
from xpanel.covariance.robust import JACKKNIFE, ROBUST
from xpanel.covariance.sandwich import DRISCOLL_KRAAY, HETERO, IID, SANDWICH, STANDARD

# For a pooled regression that has no use for the units' long-run variances.
SHORT_RUN = (CLUSTER, ROBUST, JACKKNIFE, IID, HETERO, DRISCOLL_KRAAY)

# All that a pooled regression can have, with three different defaults.
CLUSTER_FIRST = (*SHORT_RUN, SANDWICH, STANDARD)
SANDWICH_FIRST = (SANDWICH, ROBUST, JACKKNIFE, STANDARD, IID, HETERO, CLUSTER, DRISCOLL_KRAAY)
ROBUST_FIRST = (ROBUST, JACKKNIFE, CLUSTER, IID, HETERO, DRISCOLL_KRAAY, SANDWICH, STANDARD)

# For a mean of the units' estimates, without and with their own long-run covariances.
BETWEEN_UNITS = (NONPARAMETRIC, ROBUST, JACKKNIFE)
MEAN_GROUP = (*BETWEEN_UNITS, SANDWICH)

# The formula of an estimator's own paper, which the estimator works out itself.
MODEL = CovarianceEstimator(name="model", short_title="model", in_memory=True)
