"""Published moments, and those that examples/calibration/null_tables.py simulates."""
