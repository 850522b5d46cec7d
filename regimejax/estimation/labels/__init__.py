"""Which regime is which, and how many rows each holds."""
