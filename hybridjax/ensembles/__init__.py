"""One study under many seeds."""
