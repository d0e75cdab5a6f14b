"""The public functions: each checks its arguments, computes below, and wraps the answer."""
