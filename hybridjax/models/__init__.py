"""Compartment models, declared as flows."""
