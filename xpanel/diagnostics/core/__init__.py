"""What the tests share: their input, their result, regressions by unit and simulated nulls."""
