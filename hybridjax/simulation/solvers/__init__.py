"""The methods that take the state from one time to another: fixed, adaptive and stochastic."""
