"""Forecasts from a fitted model, and their scores on past data."""
