"""The best values of a policy, and how the measures answer to them."""
