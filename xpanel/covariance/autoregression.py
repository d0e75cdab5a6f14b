r"""Autoregressions in short panels: their small-sample bias, and the algebra of their filters.

Least squares understates an autoregressive coefficient :math:`\rho` by a term of order 1 / T.
Every correction of that bias in the package is here:

=====================  ==================================================================
`kendall_bias`         one unit's AR(1) with a constant
`var_bias`             one unit's VAR(p) with a constant
`nickell_bias`         an AR(1) pooled over units, each with coefficients of its own
`ar1_upper_bound`      the same near a unit root, with a margin for sampling error
`lag_bias`             a pooled AR(p) of residuals, exactly for the effects that were removed
=====================  ==================================================================

Each bias is returned with the sign that corrects it: add it to the estimate.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xpanel._utils import tuning
from xpanel._utils.arrays import Array, ratio
from xpanel._utils.errors import FormulaError
from xpanel.formula.design import Design
from xpanel.formula.expression import tree_of
from xpanel.formula.powers import read_factors
from xpanel.formula.spec import Factor, Term
from xpanel.transforms.blocks import map_units
from xpanel.transforms.effects import Effect
from xpanel.transforms.projection import Projection
from xpanel.transforms.series import all_observed, shifts


def kendall_bias(ar1: Array, n_periods: Array) -> Array:
    r"""Kendall's bias of one series' AR(1) coefficient, :math:`(1 + 3 \rho) / T`; 0 if T is."""
    return ratio(1 + 3 * ar1, n_periods)


def var_bias(by_lag: Array) -> Array:
    r"""T times the leading terms of the bias of a VAR(p) with a constant.

    `by_lag` is ``(unit, lag, series, series)``, in a basis in which the shocks are uncorrelated.
    For one series and one lag this is Kendall's :math:`1 + 3 \rho`.
    """
    order, size = by_lag.shape[1:3]
    lags = np.arange(1, order + 1)[:, None, None]
    return np.eye(size) * (2 - lags % 2) + np.where(lags == order, lags + 2, 1) * by_lag


def nickell_bias(ar1: Array | float, n_own: Array | int, n_periods: Array) -> Array:
    r"""Nickell's bias of a pooled AR(1) coefficient of residuals, :math:`k (1 + \rho) / T`.

    k is `n_own`, the number of coefficients of each unit's own that the residuals are net of: 1
    for unit effects. In an unbalanced panel, pass the sums of k and of T over the units.
    """
    return n_own * (1 + ar1) / n_periods


def ar1_upper_bound(
    ar1: Array, n_own: Array | int, n_units: Array | float, n_periods: Array
) -> Array:
    """Upper confidence bound for a pooled AR(1) coefficient of residuals, if it is near one.

    It adds to `ar1` the bias that it would have in random walks, net of `n_own` coefficients for
    each unit, and a margin for its sampling error.
    """
    further_terms = n_own - 1
    bias = tuning.WALK_BIAS_OF_CONSTANT + tuning.WALK_BIAS_OF_FURTHER_TERM * further_terms
    margin = tuning.WALK_AR1_MARGIN / (n_periods * np.sqrt(n_units))
    return ar1 + np.maximum(bias, 0) / (n_periods + 1) + margin


def require_filterable_effects(design: Design, subject: str) -> None:
    """Refuse effects that a lag filter would not turn into effects of the same kind.

    A filtered trend of degree p is a polynomial of degree p, so all lower powers must be there too.
    """
    for named in design.effects:
        slopes = [read_factors(tree_of(slope))[0] for slope in named.spec.slopes]
        degrees = [_degree_in_time(slope, design) for slope in slopes]
        has_intercepts = any(
            other.spec.intercept and _refines(other.effect, named.effect)
            for other in design.effects
        )
        is_polynomial = has_intercepts and set(degrees) == set(range(1, len(degrees) + 1))
        has_fixed_groups = named.effect.cells is None or named.effect.is_by_period
        if not (is_polynomial and has_fixed_groups):
            raise FormulaError(
                subject + " takes effects of units, groups and periods, and their trends, but not "
                f"{named.spec.column_labels[-1]}. Make it a regressor, or use FM-OLS or DOLS."
            )


def _refines(fine: Effect, coarse: Effect) -> bool:
    """Whether each level of one effect lies within a level of the other."""
    if fine is coarse:
        return True
    pairs = np.unique(np.stack([fine.groups, coarse.groups]), axis=1)
    return coarse.cells is None and pairs.shape[1] == fine.n_groups


def _degree_in_time(slope: Factor, design: Design) -> float | None:
    """p, if `slope` is the p-th power of a linear trend."""
    powers = Term((slope,)).powers
    if len(powers) == 1 and design.meaning.series(powers[0].code).is_linear:
        return powers[0].degree
    return None


def with_lags(mask: Array, columns: Sequence[Array], order: int) -> Array:
    """The cells of `mask` that, with their last `order` periods, have every one of `columns`."""

    def usable(mask: Array, columns: list[Array]) -> Array:
        mask = all_observed(mask, columns)
        result = mask.copy()
        result[..., :order] = False
        for lag in range(1, order + 1):
            result[..., lag:] &= mask[..., :-lag]
        return result

    return map_units(usable, mask, list(columns))


def lag_columns(columns: Sequence[Array], order: int, n_periods: int) -> list[Array]:
    """Lags 0 to `order` of the first column, then of the second, and so on."""
    spread = (np.broadcast_to(column, (*column.shape[:2], n_periods)) for column in columns)
    return [lagged for column in spread for lagged in shifts(column, range(order + 1))]


def projection_lag_sums(projection: Projection, design: Design) -> Array:
    r""":math:`\tau_m` for m = 0, 1, ...: ``(batch, lag)``.

    :math:`\tau_m` sums the entries of the projection's matrix that pair a unit's periods m apart.
    The units' own effects enter exactly. The others enter as they do in a balanced panel: each set
    of period effects takes away one unit's worth, and each group trend adds its own.
    """
    shared = [effect for effect in projection.effects if not effect.is_unit_specific]
    n_by_period = sum(effect.is_by_period for effect in shared)
    has_group_effects = n_by_period < len(shared)
    if n_by_period > 1 and has_group_effects:
        raise FormulaError(
            "Several sets of period effects cannot be combined with other group effects here."
        )

    # The coefficients of each kind of effect: the units' own, the groups', and the periods'.
    n_own = projection.unit_rank.sum(axis=1)
    n_group = (projection.rank - n_own - projection.period_rank) * has_group_effects
    n_period = projection.rank - n_own - n_group
    nobs = design.periods.sum(axis=1)
    tau = projection.unit_lag_sums() * (1 - ratio(n_period, nobs - n_own))[:, None]

    # What each group coefficient adds at a lag that is this share of the mean length.
    length = nobs / design.units.sum(axis=1)
    share = np.minimum(np.arange(tau.shape[1]) / length[:, None], 1)
    has_trends = any(len(effect.columns) > 1 for effect in shared)
    per_coefficient = 1 - 3 * share + 2 * share**3 if has_trends else 1 - share
    return np.asarray(tau + n_group[:, None] * per_coefficient)


def companion(matrices: Array) -> Array:
    """The companion matrix of a VAR whose lags lie side by side: ``(batch, m, m * order)``."""
    size, width = matrices.shape[-2:]
    lower = np.broadcast_to(np.eye(width - size, width), (len(matrices), width - size, width))
    return np.concatenate([matrices, lower], axis=1)


def lag_bias(matrices: Array, tau: Array) -> Array:
    r"""The bias that removing effects gives the normal equations of a pooled VAR(p).

    If P projects on the effects, the lags :math:`U_j` of the errors and their shocks e satisfy

    .. math:: E[U_j'(I - P) e] = -\sigma^2 \sum_h \tau_{j+h} \Psi_h

    where :math:`\Psi` is the impulse response, and `tau` is from `projection_lag_sums`. This
    returns the sum for each lag j, stacked: ``(batch, m * order, m)``.
    """
    size, width = matrices.shape[-2:]
    # Doubling gives all the companion's powers in a few products.
    power = companion(matrices)
    responses = np.broadcast_to(np.eye(width, size), (len(matrices), 1, width, size))
    while responses.shape[1] < tau.shape[1] - 1:
        responses = np.concatenate([responses, power[:, None] @ responses], axis=1)
        power = power @ power
    return np.einsum("bh,bhij->bij", tau[:, 1:], responses[:, : tau.shape[1] - 1])


def capped(matrices: Array, cap: Array) -> tuple[Array, Array]:
    """The VAR with its companion's eigenvalues shrunk to at most `cap`, and whether they were.

    Multiplying the matrix of lag j by c^j multiplies every eigenvalue by c.
    """
    size, width = matrices.shape[-2:]
    largest = np.abs(np.linalg.eigvals(companion(matrices))).max(axis=-1)
    shrink = (cap / np.maximum(largest, cap))[:, None] ** (1 + np.arange(width) // size)
    return matrices * shrink[:, None], largest > cap
