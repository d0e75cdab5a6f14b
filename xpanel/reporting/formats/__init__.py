"""Tables for a paper, and their formats."""
