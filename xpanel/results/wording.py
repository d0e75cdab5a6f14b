"""How summaries, tables and plots name the parts of a fit."""

from __future__ import annotations

from xpanel.fit.record import Record
from xpanel.formula.spec import bare
from xpanel.results.cautions import cautions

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
_COVARIANCES = {
    "driscoll_kraay": "Driscoll-Kraay",
    "cross_section": "cross-section",
    "hetero": "heteroskedastic",
}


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
    cov, groups = record.options["cov"], record.options["cluster"] or "entity"
    if cov != "cluster":
        return _COVARIANCES.get(cov, cov.replace("_", " "))
    roles = _role_names(record)
    names = [groups] if isinstance(groups, str) else groups
    return f"cluster ({', '.join(roles.get(name, name) for name in names)})"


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


def remarks(record: Record) -> list[tuple[str, str]]:
    """All that a reader of one slice's numbers should be told, as pairs of a kind and a text."""
    said = record.slices[0]
    pairs = [("Caution", text) for text in (cautions(record) if "facts" in said else [])]
    pairs += [("Warning", text) for text in said["warnings"].values()]
    return pairs + [("Note", text) for text in said.get("notes", {}).values()]


def _role_names(record: Record) -> dict[str, str]:
    roles = record.layout.roles
    return {"entity": "-".join(roles.entity), "time": roles.time}
