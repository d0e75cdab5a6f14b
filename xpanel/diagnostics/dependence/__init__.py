"""Tests of cross-section dependence."""
