"""One file per estimator: a `Design` in, an `Estimate` out. `core` holds the steps they share."""
