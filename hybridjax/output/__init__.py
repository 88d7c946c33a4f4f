"""The folder of results that a command writes."""
