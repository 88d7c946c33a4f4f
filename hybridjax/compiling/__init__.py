"""What decides whether a compiled program can be used again."""
