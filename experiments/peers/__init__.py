"""The same work as hybridjax does, written directly for other tools."""
