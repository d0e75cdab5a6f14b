"""Results side by side, for a paper."""

from xpanel.results.tables.comparison import Comparison, compare

__all__ = ["Comparison", "compare"]
