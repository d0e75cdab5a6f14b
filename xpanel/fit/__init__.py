"""Parse, evaluate, route, wrap."""

from xpanel.fit.entry import fit

__all__ = ["fit"]
