"""What a model does in the long run, by autodiff."""
