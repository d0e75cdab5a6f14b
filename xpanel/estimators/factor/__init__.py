"""Estimators for errors that hold unobserved common factors."""
