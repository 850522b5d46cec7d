"""`lax.scan` recursions: arrays in, arrays out."""
