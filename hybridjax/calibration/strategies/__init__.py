"""Searches that call the one solver many times: for breakpoints, thresholds and windows."""
