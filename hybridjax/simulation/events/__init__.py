"""Events within a step: crossings of thresholds, peaks, and the past that a window reads."""
