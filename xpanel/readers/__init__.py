"""Panels and spatial weights from the user's files."""

from xpanel.readers.panel import read_panel
from xpanel.readers.weights import read_weights

__all__ = ["read_panel", "read_weights"]
