"""Long-run relationships in panels of trending data, from a formula.

The public interface is the names in ``__all__``. The other modules are private and may change.
"""

from xpanel import accessor, datasets, simulate, transforms  # noqa: F401  (accessor registers ds.xpanel)
from xpanel.diagnostics.causality import granger_test
from xpanel.diagnostics.cointegration import coint_test
from xpanel.diagnostics.core.outcome import Diagnostic
from xpanel.diagnostics.dependence import cd_test
from xpanel.diagnostics.homogeneity import slope_test
from xpanel.diagnostics.report import Diagnosis, diagnose
from xpanel.diagnostics.unit_root import unit_root
from xpanel.errors import FormulaError, PanelError, PanelWarning, XPanelError
from xpanel.fit import fit
from xpanel.formula.export import design
from xpanel.panel.build import as_panel, balance
from xpanel.panel.neighbors import distance_weights, row_standardize
from xpanel.panel.weights import Weights
from xpanel.results.result import Result

__version__ = "0.1.0"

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
    "cd_test",
    "coint_test",
    "datasets",
    "design",
    "diagnose",
    "distance_weights",
    "fit",
    "granger_test",
    "row_standardize",
    "simulate",
    "slope_test",
    "transforms",
    "unit_root",
]
