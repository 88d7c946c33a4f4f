"""Where a rate jumps or bends: how steps end there, and which derivatives it spoils."""
