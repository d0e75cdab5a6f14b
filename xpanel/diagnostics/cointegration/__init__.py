"""Tests of the null of no cointegration."""
