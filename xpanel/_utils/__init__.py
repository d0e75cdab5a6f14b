"""Errors, messages and notes; arrays, threads and Dask."""
