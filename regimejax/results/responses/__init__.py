"""Impulse responses, variance decompositions and their bands."""

from regimejax.results.responses.methods import Responding

__all__ = ["Responding"]
