"""Parse, evaluate, route, wrap."""

from xpanel.fit.bootstrap import bootstrap
from xpanel.fit.entry import fit
from xpanel.fit.refit import calibrate
from xpanel.results.result import REFITS

REFITS.update(calibrate=calibrate, bootstrap=bootstrap)

__all__ = ["fit"]
