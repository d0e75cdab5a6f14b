"""Fitting a model to a `Record`, and all that is computed from one. Nothing here prints."""
