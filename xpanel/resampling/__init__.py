"""Panels like a given one: for bootstraps, the nulls of tests and trials of estimators."""
