"""The steps that estimators share: the sample, the regression, pooling and the covariance."""
