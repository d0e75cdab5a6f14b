"""Samples like a given one: the jackknife, bootstraps, and look-alike panels for tests and trials.

All of it works on designs, stored panels and arrays, and knows nothing of a finished fit.
"""
