"""Observations with a continuous hidden state."""
