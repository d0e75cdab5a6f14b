"""Panels and spatial weights from the user's files."""

from xpanel.io.panel import read_panel
from xpanel.io.weights import read_weights

__all__ = ["read_panel", "read_weights"]
