"""Individuals as rules of the same loop: travellers, and the residents of a town."""
