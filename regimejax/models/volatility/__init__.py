"""Conditional variances that follow one recursion in each regime (Haas, Mittnik and Paolella, 2004)."""

from regimejax.models.volatility.egarch import EGARCH
from regimejax.models.volatility.garch import ARCH, GARCH, GJR, TGARCH

__all__ = ["ARCH", "EGARCH", "GARCH", "GJR", "TGARCH"]
