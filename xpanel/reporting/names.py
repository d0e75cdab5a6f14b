"""How summaries, tables and plots name the parts of a fit."""

from __future__ import annotations

import numpy as np

from xpanel._utils.arrays import Array
from xpanel._utils.messages import count
from xpanel._utils.notes import Note
from xpanel.advice.residual_checks import cautions
from xpanel.formula.spec import bare
from xpanel.panel.layout import Layout
from xpanel.reporting.notes import gravest_first
from xpanel.results.record import Record

_METHODS = {
    "fmols": "FM-OLS",
    "mols": "Modified OLS",
    "cupfm": "CUP-FM",
    "cupbc": "CUP-BC",
    "bcols": "BC-OLS",
    "sdols": "Smooth DOLS",
    "csdl": "CS-DL",
}
_ERROR_CORRECTION = {"ols": "ECM", "bewley": "Bewley"}
FIT_STATISTICS = {"r2": "R²", "r2_within": "Within R²", "sigma": "Residual std. error"}


def method_name(record: Record) -> str:
    if record.corrects_errors:
        name = _ERROR_CORRECTION.get(record.method, record.method.upper())
        return f"CS-{'ARDL' if name == 'MG' else name}" if record.spec.csa else name
    return _METHODS.get(record.method, record.method.upper())


def estimator_name(record: Record) -> str:
    """The method, with its pooling unless that is the usual one."""
    pooling = record.options["pooling"].replace("_", " ")
    name = method_name(record)
    return name if pooling == "pooled" or record.method in ("mg", "amg") else f"{name} ({pooling})"


def covariance_name(record: Record) -> str:
    options = record.fit_options
    if "cluster" not in options.cov.options:
        return options.cov.short_title
    roles = _role_names(record)
    return f"cluster ({', '.join(roles.get(name, name) for name in options.clusters)})"


def effect_names(record: Record) -> list[str]:
    """Such as ``"state effects"`` and ``"state trends"``."""
    roles, clock = _role_names(record), record.layout.roles.time_names
    names = []
    for effect in record.spec.effects:
        group = "-".join(roles.get(name, name) for name in effect.groups)
        if effect.intercept:
            names.append(f"{group} effects")
        names += [
            f"{group} trends" if slope in clock else f"{group} slopes on {bare(slope)}"
            for slope in effect.slopes
        ]
    return names


def notes_on_fit(record: Record) -> list[Note]:
    """All that a reader of a single fit should be told, gravest first.

    Unlike `notes_of`, it reads the residuals even of data in chunks, as a printout does anyway.
    """
    return gravest_first([*record.slices[0].notes, *cautions(record)])


def panel_shape(layout: Layout, mask: Array, units: Array) -> str:
    """Of the complete cells of one slice, ``(unit, time)``, among the `units` that have data."""
    periods, observed = mask.sum(axis=1), np.flatnonzero(mask.any(axis=0))
    if not len(observed):
        return "No observation is complete."
    spans = mask.shape[1] - mask.argmax(axis=1) - mask[:, ::-1].argmax(axis=1)
    gappy, lengths = (periods > 0) & (spans > periods), periods[periods > 0]
    span = " to ".join(layout.calendar.label(position) for position in observed[[0, -1]])
    text = (
        f"{count(len(lengths), 'unit')} ({' x '.join(layout.roles.entity)}), {span}, time step "
        f"{layout.calendar.describe()}; {count(lengths.sum(), 'complete observation')}. "
    )
    if lengths.min() == len(observed):
        text += f"Balanced, with {count(len(observed), 'period')}. "
    else:
        text += f"Unbalanced: {lengths.min()} to {lengths.max()} periods per unit. "
    text += f"Gaps within {layout.name_units(gappy)}." if gappy.any() else "No gaps."
    if (empty := units & (periods == 0)).any():
        text += f" No complete observation for {layout.name_units(empty)}."
    return text


def _role_names(record: Record) -> dict[str, str]:
    roles = record.layout.roles
    return {"entity": "-".join(roles.entity), "time": roles.time}
