"""Models with a spatial lag of the response."""
