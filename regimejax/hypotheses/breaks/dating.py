"""Confidence intervals for the date of a break (Bai, 1997).

The error in the date is distributed as the peak of a two-sided random walk that drifts downward. Each side has its own
drift and variance, from the segment on that side.
"""

import math

from regimejax.hypotheses.breaks.statistics import Segment


def beyond(distance: float, ratio: float) -> float:
    """The chance that the peak lies on one side and beyond this distance, in that side's standard units.

    `ratio` is the other side's drift over its variance, relative to this side's.
    """
    from scipy.special import erfcx

    root, slope = math.sqrt(distance / 2), 1 + 2 * ratio
    share = slope / (ratio * (1 + ratio))
    near, far = erfcx(root / 2) / 2, erfcx(root * slope / 2) / 2
    return math.exp(-distance / 8) * (
        (share * slope - 2 + distance / 2) * near - share * far - root / math.sqrt(math.pi)
    )


def _reach(own: tuple[float, float], other: tuple[float, float], tail: float) -> int:
    """The rows into one side beyond which the estimate falls with the chance `tail`."""
    from scipy.optimize import brentq

    (drift, variance), ratio = own, (other[0] / other[1]) / (own[0] / own[1])
    if beyond(0.0, ratio) <= tail:
        return 0
    return math.ceil(brentq(lambda distance: beyond(distance, ratio) - tail, 0.0, 1e3) * variance / drift**2)


def margins(before: Segment, after: Segment, level: float) -> tuple[int, int]:
    """How many rows earlier and later than its estimate the break may be."""
    change = after.coefficients - before.coefficients
    early, late = ((change @ each.products @ change, change @ each.scores @ change) for each in (before, after))
    # An estimate that is late means that the true date is earlier.
    return _reach(late, early, (1 - level) / 2), _reach(early, late, (1 - level) / 2)
