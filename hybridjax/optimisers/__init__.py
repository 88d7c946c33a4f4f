"""The numerical optimisers that fits and searches share."""
