"""The loop: from stop to stop, with the rules at each."""
