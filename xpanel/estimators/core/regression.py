r"""The one least-squares or instrumental-variable step, on any stack of data matrices.

.. math:: \hat\beta = (H'H)^{-1} H'y

H is the regressors X for least squares, and for 2SLS their fit :math:`Z (Z'Z)^{-1} Z'X` on the
instruments Z. It is solved by orthogonalising the columns, and never from normal equations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from xpanel._utils.arrays import Array, diagonal, ratio
from xpanel._utils.errors import PanelError
from xpanel._utils.messages import listing
from xpanel.formula.breaks import STEP
from xpanel.formula.design import Design
from xpanel.formula.spec import Spatial
from xpanel.transforms.blocks import each_block
from xpanel.transforms.linalg import lengths, orthonormalize, solve_triangle

# A column is lost if the other columns leave this little of it, or only its rounding error.
_TOLERANCE = 1e-8
MAX_HELD_ENTRIES = 2**22


@dataclass(frozen=True)
class Regression:
    """The estimate `params`, and the maps from a row of data to its residual and its influence.

    `data @ influence_map` is ``H (H'H)^-1``, where H is the regressors or their first-stage fit, so
    `bread` is ``(H'H)^-1``. `identified` is False for each regressor that is absorbed, collinear
    or not moved by the instruments. `n_instruments` counts the independent excluded ones.
    """

    params: Array
    influence_map: Array
    bread: Array
    identified: Array
    n_instruments: Array

    @property
    def residual_map(self) -> Array:
        """``(..., column, 1)``: `data` times this is y less X times `params`."""
        weights = np.zeros((*self.influence_map.shape[:-1], 1))
        weights[..., : self.params.shape[-1], 0] = -self.params
        weights[..., -1, 0] = 1.0
        return weights


def pooled_rows(data: Array) -> Array:
    """A few rows with the same cross-products as all of ``(batch, unit, time, column)``.

    They are the triangular QR factors of blocks of units, stacked.
    """
    return pooled_rows_beside(data, [])[0]


def pooled_rows_beside(data: Array, small: list[Array]) -> tuple[Array, list[Array]]:
    """`pooled_rows`; and in memory, some `small` arrays that are made from the same chunks."""

    def triangle(data: Array) -> Array:
        rows = np.moveaxis(data, -1, 1).copy().reshape(len(data), data.shape[-1], -1).mT
        if len(rows) > 1:
            return np.asarray(np.linalg.qr(rows, mode="r"))
        # In place, which spares NumPy's two further copies.
        return linalg.qr(rows[0], overwrite_a=True, mode="raw", check_finite=False)[1][None]

    triangles: list[Array] = []
    n_entries, loaded = 0, []
    for part, pieces in each_block(lambda data, small: (triangle(data), small), data, small):
        triangles.append(part)
        loaded.append(pieces)
        n_entries += part[0].size
        # With many columns, the blocks' triangles together would be as large as the data.
        if n_entries > MAX_HELD_ENTRIES:
            triangles, n_entries = [triangle(np.concatenate(triangles, axis=1))], 0
    joined = [np.concatenate(pieces, axis=1) for pieces in zip(*loaded, strict=True)]
    return np.concatenate(triangles, axis=1), joined


def rank_floors(rows: Array, noise: Array) -> Array:
    """For each column, the length below which what the others leave of it counts as zero."""
    return np.asarray(np.maximum(noise, _TOLERANCE * lengths(rows)))


def regress(rows: Array, noise: Array, k: int, endogenous: Sequence[int] = ()) -> Regression:
    """Regress the last column of ``(..., row, column)`` on the first `k`.

    The `endogenous` regressors are instrumented by the others and by the remaining columns.
    `noise` is the length of each column's rounding error.
    """
    floors, width = rank_floors(rows, noise), rows.shape[-1]
    H, n_instruments = rows[..., :k], np.zeros(rows.shape[:-2], int)
    to_H = np.broadcast_to(np.eye(width, k), (*rows.shape[:-2], width, k))  # H = rows @ to_H
    if endogenous:
        instruments = [place for place in range(width - 1) if place not in endogenous]
        Q, R = orthonormalize(rows[..., instruments], floors[..., instruments])
        overlap = Q.mT @ H
        first_stage_params = solve_triangle(R, overlap)[..., endogenous]
        to_H = to_H.copy()
        to_H[..., endogenous] = np.eye(width)[:, instruments] @ first_stage_params
        H = Q @ overlap
        n_exogenous = k - len(endogenous)
        n_instruments = np.count_nonzero(diagonal(R)[..., n_exogenous:], axis=-1)
    Q, R = orthonormalize(H, floors[..., :k])
    R_inverse = solve_triangle(R, np.eye(k))
    bread = R_inverse @ R_inverse.mT
    params = solve_triangle(R, Q.mT @ rows[..., -1:])[..., 0]
    return Regression(params, to_H @ bread, bread, diagonal(R) > 0, n_instruments)


def first_stage(rows: Array, fit: Regression, endogenous: Sequence[int], df: Array) -> Array:
    """For each endogenous regressor: partial R-squared, F and F's two degrees of freedom.

    With several it is the conditional F of Sanderson and Windmeijer (2016). `df` is the number of
    observations less the absorbed rank and the regressors.
    """
    k = fit.params.shape[-1]
    explained = lengths(rows @ fit.influence_map[..., endogenous]) ** 2
    partial_r2 = explained / lengths(rows[..., :k] @ fit.bread[..., endogenous]) ** 2
    df_num = (fit.n_instruments - len(endogenous) + 1)[..., None]
    df_denom = df[..., None] - df_num + 1
    F = ratio(partial_r2 * df_denom / df_num, np.maximum(1 - partial_r2, 0), np.inf)
    return np.stack(np.broadcast_arrays(partial_r2, F, df_num, df_denom), axis=-1)


def lost_term_error(design: Design, rows: Array, noise: Array) -> PanelError:
    """Say which regressor of one slice's `rows` is absorbed, collinear or unidentified."""
    labels = [column.label for column in design.regressors]
    k = len(labels)
    floors, norms = rank_floors(rows, noise)[:k], lengths(rows[:, :k])
    absorbed = [labels[place] for place in np.flatnonzero(norms <= floors)]
    if absorbed:
        return _absorbed_error(design, absorbed)
    R = orthonormalize(rows[:, :k], floors)[1]
    dependent = np.flatnonzero(diagonal(R) == 0)
    if not len(dependent):
        return unidentified_error(design)
    place = dependent[0]
    contributions = solve_triangle(R, R[:, place : place + 1])[:, 0] * norms
    partners = [labels[at] for at in np.flatnonzero(np.abs(contributions) > 1e-6 * norms[place])]
    when = " once the effects are removed" if design.effects else ""
    return PanelError(
        f"{labels[place]} is collinear with {listing(partners)}{when}. Drop one of them; if they "
        "are powers of a variable far from zero, centre it first." + _of_breaks(labels[place])
    )


def _absorbed_error(design: Design, labels: list[str]) -> PanelError:
    spec = design.spec
    causes = [label for effect in spec.effects for label in effect.column_labels]
    causes += [f"{name}(...)" for name in ("leads_lags", "csa", "factors") if getattr(spec, name)]
    if not causes:
        return PanelError(f"{listing(labels)} is zero throughout the sample. Remove it.")
    return PanelError(
        f"{listing(labels)} is absorbed by {', '.join(causes)}: nothing is left of it once they are"
        " removed. Drop it from the formula, or drop the effect that it duplicates."
        + _of_breaks(labels[0])
    )


def _of_breaks(label: str) -> str:
    """Further advice for a coefficient that ``breaks(...)`` may have added."""
    if ":" in label and STEP.search(label):
        return " If breaks(...) added it, name the slopes that can shift with on=."
    return ""


def unidentified_error(design: Design) -> PanelError:
    """The instruments do not move the endogenous regressors."""
    if design.spec.instruments:
        endogenous = listing(design.regressors[place].label for place in design.endogenous)
        return PanelError(
            f"There are too few instruments for {endogenous}: once the effects and the other "
            f"regressors are removed, {listing(each.label for each in design.instruments)} cannot "
            "identify every coefficient. Add an instrument that varies beside those."
        )
    spatial = listing(c.label for c in design.regressors if isinstance(c.term, Spatial))
    return PanelError(
        f"The coefficient of {spatial} is not identified: the spatial lags of the regressors add "
        "nothing to the regressors and effects. This happens when all units are equally each "
        "other's neighbours and the model has time effects, or when no regressor varies between "
        "units. Use other weights, or add such a regressor."
    )
