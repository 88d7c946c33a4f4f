"""From a user's value to an array by stratum and region. Names are matched wherever there are any."""
