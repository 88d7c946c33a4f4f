"""Mobility between regions, and the vector field it gives."""
