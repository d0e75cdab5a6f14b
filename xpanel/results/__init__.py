"""The result of a fit, and what is derived from it."""
