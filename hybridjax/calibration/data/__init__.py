"""Observed series: what they measure, and the period that each row covers."""
