"""`xp.simulate.like`: look-alike panels of a fit, as Datasets in the user's own variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xpanel._utils.arrays import AXES, Array
from xpanel._utils.errors import FormulaError, XPanelError
from xpanel._utils.messages import Listing
from xpanel._utils.notes import NoteKind, warn
from xpanel.formula.evaluate import Evaluator
from xpanel.formula.expression import quote
from xpanel.formula.identity import identity
from xpanel.formula.inverse import solve, solving_order
from xpanel.formula.spec import bare
from xpanel.panel.layout import Layout
from xpanel.panel.panel import MASKS
from xpanel.panel.roles import record_roles
from xpanel.panel.stored import Input
from xpanel.result import Result
from xpanel.results.bootstrap import look_alikes
from xpanel.results.record import Record
from xpanel.simulate.draws import Draws

REGRESSOR_NOT_REDRAWN = NoteKind(
    "regressor_not_redrawn",
    "warning",
    "{terms} keeps its real values in every panel, since the formula cannot be solved for it.",
    "To redraw it, make it a variable in the data, and write powers as x + x**2.",
)

# Weights are returned as a dense variable.
MAX_UNITS_FOR_WEIGHTS = 5_000


def like(
    result: Result,
    world: str = "mimic",
    *,
    replications: int | range = 1,
    seed: int = 0,
    context: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Panels like the one that `result` was fitted to, in which its estimates are the truth.

    The response and the I(1) regressors are drawn anew. The labels, the missing cells, the effects
    and the other regressors keep their real values.

    Parameters
    ----------
    result : Result
        The fit to imitate.
    world : {"mimic", "spread", "trends", "swap"}
        ``"mimic"`` draws each unit's errors and regressors from a VAR of its own, a whole period's
        shocks at a time. ``"spread"`` also lets the slopes differ as much as the real ones do.
        ``"trends"`` further adds a common random walk with unequal loadings. ``"swap"`` keeps the
        regressors, and gives each unit the residuals of another.
    replications : int or range
        How many panels to draw, or which ones.
    seed : int
        With its own number, this decides a replication.
    context : dict, optional
        Needed only for functions and labelled arrays that the formula names.

    Returns
    -------
    Dataset
        The formula's variables under their own names, with a ``replication`` dim; ``truth`` over
        ``term``; and the formula in ``attrs["formula"]``. It serves `monte_carlo` as a design. The
        weights of a 3-D panel, or of over 5,000 units, are left out: pass them in ``context``.

    Examples
    --------
    >>> import xpanel as xp
    >>> states = xp.datasets.load("produc")
    >>> result = xp.fit("log(gsp) ~ log(emp) | entity + time", states, method="sdols")
    >>> dict(xp.simulate.like(result, "mimic", replications=3)["gsp"].sizes)
    {'replication': 3, 'state': 48, 'year': 17}
    """
    if not isinstance(result, Result):
        raise XPanelError(f"like takes a result of xp.fit, not a {type(result).__name__}.")
    record = result._record
    process = look_alikes(record, context, world, "xp.simulate.like")
    design = process.design
    order = solving_order(design, [process.response, *process.walks])
    if process.response not in order:
        raise FormulaError(
            f"New values of {bare(process.response)} cannot be turned into values of one of its "
            "variables. Make the response a variable of its own in the data."
        )
    held = [code for code in process.walks if code not in order]
    if held:
        warn(REGRESSOR_NOT_REDRAWN(terms=Listing([bare(code) for code in held])))
        process = look_alikes(record, context, world, "xp.simulate.like", held)

    draws = Draws(replications, seed, cells=design.mask.size)
    drawn = process.draw(draws.streams)
    # What is drawn are terms, such as log(gsp). Solve each for its variable, gsp.
    inputs = dict(record.inputs)
    for code, name in order.items():
        panel = replace(drawn, inputs=dict(inputs), presets=record.weights, _cache={})
        evaluator = Evaluator(panel, design.evaluator.context, design.state)
        values = solve(evaluator, code, name, drawn.presets[identity(code)])
        real = evaluator.numbers(quote(name))
        inputs[name] = Input(np.where(np.isnan(values), real, values))
    return _dataset(record, inputs, set(order.values()), pd.Index(draws.replications))


def _dataset(
    record: Record, inputs: dict[str, Input], redrawn: set[str], replications: pd.Index
) -> xr.Dataset:
    """The formula's variables, the true coefficients and any weights, under the fit's labels."""
    layout = replace(record.layout, batch={"replication": pd.Index(replications.to_numpy())})
    taken = {"replication", "truth", "term"} & {*inputs, *layout.roles.keys}
    if taken:
        raise XPanelError(f"The data use the name {taken.pop()!r}, which is needed. Rename it.")
    variables = {
        name: _labelled(layout, each, name in redrawn)
        for name, each in inputs.items()
        if name not in MASKS
    }
    truth = xr.DataArray(record.params[0], {"term": list(record.terms)}, "term")
    # The panels have no true value of a coefficient that is no part of the model.
    variables["truth"] = truth.drop_sel(term=list(record.estimator.nuisance_terms), errors="ignore")
    data = xr.Dataset(variables, attrs={"formula": record.formula})
    if len(layout.levels) == 1 and layout.n_units <= MAX_UNITS_FOR_WEIGHTS:
        unit, labels = layout.roles.entity[0], layout.levels[0].to_numpy()
        for (name, _), weights in record.weights.items():
            data[name] = (unit, f"{unit}_neighbour"), weights.toarray()
            data = data.assign_coords({f"{unit}_neighbour": labels})
    return record_roles(data, layout.roles)


def _labelled(layout: Layout, variable: Input, redrawn: bool) -> xr.DataArray:
    """A variable over the dims along which it varies, with a category's labels for its codes."""
    values: Array = np.asarray(variable.values)
    kept = [redrawn, values.shape[1] > 1, values.shape[2] > 1]
    values = values[tuple(slice(None) if keep else 0 for keep in kept)]
    array = layout.restore(values, [axis for axis, keep in zip(AXES, kept, strict=True) if keep])
    if variable.levels is None:
        return array
    labels = np.append(variable.levels.to_numpy(object), np.nan)
    codes = array.fillna(-1).to_numpy().astype(int)
    return array.copy(data=labels[codes]).assign_attrs(levels=list(variable.levels))
