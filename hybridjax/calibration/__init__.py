"""Fitting a study to observed series."""
