"""Tests of Granger causality."""
