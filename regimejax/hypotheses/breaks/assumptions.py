"""What the tests for breaks assume of the regression."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from regimejax._warnings import Diagnostic
from regimejax.data.calendar.written import label
from regimejax.hypotheses.breaks.statistics import Breaking
from regimejax.hypotheses.linear import Linear, coefficients
from regimejax.numerics.serial import persistence

_AMPLE_ROWS = {True: 150, False: 8}  # in the shortest segment, for each coefficient, with and without `robust`
_FEWEST_MOVES = 30
_UNIT_ROOT = 14.0  # which n (1 - autocorrelation) exceeds in 5% of random walks about their mean (Dickey and Fuller)


def check_segments(linear: Linear, breaking: Breaking) -> None:
    for column, start in np.argwhere(breaking.cost.singular(breaking.shortest))[:1]:
        first, last = (label(linear.index[row]) for row in (start, start + breaking.shortest - 1))
        span = f"from {first} to {last}, which could be a segment"
        if column == breaking.size:
            raise ValueError(f"y is constant or fitted exactly {span}; raise trim or drop those rows")
        remedy = "every coefficient may break, so drop it or raise trim"
        raise ValueError(f"the regressor {linear.names[column]!r} is constant or collinear {span}; {remedy}")


def rare_rows(linear: Linear, shortest: int) -> Bool[np.ndarray, "n q"]:
    """Where a regressor leaves its usual value, if some segment could see it do so only a few times."""
    moves = linear.regressors != np.median(linear.regressors, 0)
    counts = np.pad(moves.cumsum(0), ((1, 0), (0, 0)))
    return moves & (moves.mean(0) < 0.4) & ((counts[shortest:] - counts[:-shortest]).min(0) < _FEWEST_MOVES)


def _wanders(segments: Sequence[Float[np.ndarray, " rows"]]) -> bool:
    """Whether it cannot be told from a trend or a random walk, even with a mean for each segment."""
    values = np.concatenate([each - each.mean() for each in segments])
    root = persistence(values, np.concatenate([np.arange(len(each)) for each in segments]))
    return root > 0.5 and len(values) * (1 - root) < _UNIT_ROOT * len(segments)


def trending(linear: Linear, edges: Sequence[int]) -> list[Any]:
    """The regressors that do so."""
    columns = zip(linear.names[1:], linear.regressors.T[1:], strict=True)
    return [name for name, values in columns if _wanders(np.split(values, edges[1:-1]))]


def diagnostics(
    linear: Linear, breaking: Breaking, edges: Sequence[int], is_bootstrapped: bool
) -> Iterator[Diagnostic]:
    if breaking.shortest < (needed := _AMPLE_ROWS[breaking.robust] * breaking.size):
        text = f"short segments: one may hold only {breaking.shortest} rows, and these statistics need about {needed}"
        harm = "the F tests reject too often, most of all those for several breaks"
        if not is_bootstrapped:
            yield Diagnostic("short_segments", f"{text}, so {harm}; use break_tests(bootstrap=True), or raise trim")
        elif breaking.robust and len(edges) > 2:
            text = (
                f"short segments: one may hold only {breaking.shortest} rows, so the dates' intervals cover too seldom"
            )
            yield Diagnostic("short_segments", f"{text}; the bootstrapped p-values are not affected")
    if breaking.robust and breaking.rare.any():
        name = linear.names[rare_rows(linear, breaking.shortest).any(0).argmax()]
        text = f"{name!r} moves in too few rows of a segment to show their variance, so that is taken to be the others'"
        yield Diagnostic("sparse_regressor", f"{text}, and the tests are not robust there")
    spans = [(linear.y[i:j], linear.regressors[i:j]) for i, j in itertools.pairwise(edges)]
    if _wanders([y - regressors @ coefficients(y, regressors) for y, regressors in spans]):
        text = "the residuals cannot be told from a trend or a unit root, which these tests mistake for breaks"
        yield Diagnostic("unit_root", f"{text}; difference y, or add lags or a trend to the regressors")
    elif names := trending(linear, edges):
        text = (
            f"{names[0]!r} cannot be told from a trend or a unit root, and the p-values are for stationary regressors"
        )
        yield Diagnostic("unit_root", f"{text}; take them as rough, or difference y and x")
