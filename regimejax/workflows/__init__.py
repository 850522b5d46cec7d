"""The verbs: each checks its input, maps the pure functions, and dresses their arrays."""
