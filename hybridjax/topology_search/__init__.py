"""The best choice of a network's edges."""
