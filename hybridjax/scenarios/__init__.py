"""Questions about several scenarios at once: how they differ, and which values matter."""
