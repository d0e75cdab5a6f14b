"""The covariances of estimates, each written once; long-run covariances; and Wald tests."""
