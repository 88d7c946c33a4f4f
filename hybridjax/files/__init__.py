"""Study files, data and results on disk."""
