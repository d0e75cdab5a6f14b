"""Roles, the time axis, weights, and the way from the user's labels to plain arrays."""
