"""Tests for breaks in a linear regression."""

from regimejax.hypotheses.breaks.result import BreakTests, break_tests

__all__ = ["BreakTests", "break_tests"]
