"""Where searches begin, and how many are needed."""
