"""Least squares and its relatives, for data of any order of integration."""
