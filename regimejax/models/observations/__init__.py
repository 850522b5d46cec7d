"""Our own observations."""
