"""The tables of a paper, each from one call."""
