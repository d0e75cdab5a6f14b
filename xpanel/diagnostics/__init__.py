"""Tests for dependence, unit roots, cointegration, homogeneity and causality; one file each."""
