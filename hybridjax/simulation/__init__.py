"""The hybrid loop and its result."""
