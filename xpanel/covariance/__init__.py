"""Long-run covariances, sandwiches, Wald tests and the delta method, each written once."""
