"""From a user's value to an array by stratum and region, matched by name where there are names."""
