"""What a run is of: the study, its timeline and its keys, and their checks."""
