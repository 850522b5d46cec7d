"""Our own transitions."""
