"""Results, tests and notes as text, tables and plots."""
