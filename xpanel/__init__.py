"""Long-run relationships in panels of trending data, from a formula.

The public interface is the names in ``__all__``. The other modules are private and may change.
"""

# ruff: noqa: E402  (the guard must stand before the slow imports)
from xpanel._utils.interrupts import guard_command as _guard_command

_guard_command()

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from xpanel import accessor, transforms  # noqa: F401  (accessor registers ds.xpanel)
from xpanel._compat import register_old_modules as _register_old_modules
from xpanel._utils.errors import FormulaError, PanelError, XPanelError
from xpanel._utils.notes import PanelWarning
from xpanel._utils.version import __version__ as __version__
from xpanel.api.fit import fit, rolling
from xpanel.formula.export import design
from xpanel.panel.build import as_panel, balance
from xpanel.panel.neighbors import distance_weights, row_standardize
from xpanel.panel.weights import Weights
from xpanel.result import Result

if TYPE_CHECKING:
    from xpanel import datasets, simulate
    from xpanel.api.diagnose import diagnose
    from xpanel.api.tables import compare, describe, unit_root_table
    from xpanel.api.tests import (
        break_test,
        cd_test,
        coint_test,
        granger_test,
        hausman,
        slope_test,
        unit_root,
    )
    from xpanel.io import read_panel, read_weights
    from xpanel.panel.join import join
    from xpanel.reporting.diagnosis import Diagnosis
    from xpanel.reporting.diagnostic import Diagnostic

_register_old_modules()

__all__ = [
    "Diagnosis",
    "Diagnostic",
    "FormulaError",
    "PanelError",
    "PanelWarning",
    "Result",
    "Weights",
    "XPanelError",
    "as_panel",
    "balance",
    "break_test",
    "cd_test",
    "coint_test",
    "compare",
    "datasets",
    "describe",
    "design",
    "diagnose",
    "distance_weights",
    "fit",
    "granger_test",
    "hausman",
    "join",
    "read_panel",
    "read_weights",
    "rolling",
    "row_standardize",
    "simulate",
    "slope_test",
    "transforms",
    "unit_root",
    "unit_root_table",
]

# What a fit does not need is imported on first use.
_DEFERRED = {
    "Diagnosis": "reporting.diagnosis",
    "Diagnostic": "reporting.diagnostic",
    "break_test": "api.tests",
    "cd_test": "api.tests",
    "coint_test": "api.tests",
    "compare": "api.tables",
    "datasets": "datasets",
    "describe": "api.tables",
    "diagnose": "api.diagnose",
    "granger_test": "api.tests",
    "hausman": "api.tests",
    "join": "panel.join",
    "read_panel": "io",
    "read_weights": "io",
    "simulate": "simulate",
    "slope_test": "api.tests",
    "unit_root": "api.tests",
    "unit_root_table": "api.tables",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # so that type checkers still catch a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _DEFERRED:
            raise AttributeError(f"module 'xpanel' has no attribute {name!r}")
        module = _import_module(f"xpanel.{_DEFERRED[name]}")
        return module if _DEFERRED[name] == name else getattr(module, name)
