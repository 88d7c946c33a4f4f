"""Many scenarios of one study, each to a tolerance."""
