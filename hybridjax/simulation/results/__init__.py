"""A finished run: its arrays, outcomes, warnings, tables and plots."""
