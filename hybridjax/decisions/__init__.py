"""Switches, rules and their composition."""
