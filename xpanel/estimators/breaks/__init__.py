"""Breaks at dates that all units share. A date is the first period of the new regime."""
