"""Fits whose values follow a random walk in time, or are pooled over regions."""
