"""A region projected from a town of agents."""
