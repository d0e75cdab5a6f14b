"""The classes that the comparisons of an earlier release name in their pickles."""

from xpanel.results.tables.model import Figure

__all__ = ["Figure", "Grid"]


class Grid:
    """Holds a stored ``header``, ``sections`` and ``notes``."""
