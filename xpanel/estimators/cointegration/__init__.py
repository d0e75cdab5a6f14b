"""Estimators of a cointegrating relation that correct for endogenous I(1) regressors."""
