"""The partition of a box of thresholds into cells of equal decisions."""
