"""Route a model to its estimator, fit every slice, and fit it again on other data."""
