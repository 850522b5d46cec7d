"""Tests and criteria that need no refitting: Wald, Vuong, and the null distributions of likelihood ratios."""
