"""The cheapest way to cut a sample into segments, by Bai and Perron's dynamic programme.

A break at j ends a segment after j rows, so a segment from i to j holds the rows i, ..., j - 1.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

Cost = Callable[[slice, slice], Float[np.ndarray, "starts ends"]]

_MOST_CELLS = 50_000  # in one block of costs, so that it stays in the processor's cache
_SINGULAR = 1e-9


class SumsOfSquares:
    """The residual sum of squares of any segment, from running sums of products."""

    def __init__(self, y: Float[np.ndarray, " n"], regressors: Float[np.ndarray, "n q"]) -> None:
        columns = np.column_stack([regressors, y]).T
        self._sums = np.pad(np.cumsum(columns[:, None] * columns, -1), ((0, 0), (0, 0), (1, 0)))

    def __call__(self, starts: slice, ends: slice) -> Float[np.ndarray, "starts ends"]:
        return _pivots(self._sums[:, :, None, ends] - self._sums[:, :, starts, None])[-1]

    def singular(self, length: int) -> Bool[np.ndarray, "q+1 starts"]:
        """For each segment of this length, which regressors, and whether y, follow from the columns before them."""
        return _pivots(self._sums[..., length:] - self._sums[..., :-length]) < _SINGULAR * length


def _pivots(products: Float[np.ndarray, "m m *S"]) -> Float[np.ndarray, "m *S"]:
    """Each column's sum of squares after regression on those before it. It overwrites its argument."""
    size = len(products)
    for k in range(size - 1):
        inverse = 1 / np.where(products[k, k] > _SINGULAR, products[k, k], np.inf)
        for i in range(k + 1, size):
            products[i, i:] -= products[k, i] * inverse * products[k, i:]
    return products[np.arange(size), np.arange(size)]


def least_costs(cost: Cost, rows: int, shortest: int, most: int) -> Float[np.ndarray, "most+1 rows+1"]:
    """At [k, j], the least cost of the first j rows with k breaks, wherever a whole partition could need it."""
    first = cost(slice(1), slice(shortest, rows + 1))[0]
    best = np.full((most + 1, rows + 1), np.inf, first.dtype)
    best[0, shortest:] = first
    # No block is wider than a segment, so all the starts that it needs have been settled.
    width, inner = int(np.clip(_MOST_CELLS // rows, 1, shortest)), rows - shortest + 1
    too_short = np.where(np.tri(width, k=-1, dtype=bool), np.inf, 0.0).astype(first.dtype)
    blocks = [slice(end, min(end + width, inner)) for end in range(2 * shortest, inner, width)] if most > 1 else []
    for ends in (*blocks, slice(rows, rows + 1)):
        stop, count = ends.stop - shortest, ends.stop - ends.start
        costs = cost(slice(shortest, stop), ends)
        costs[-count:] += too_short[:count, :count]
        for k in range(1, min(most, (stop - 1) // shortest) + 1):
            earliest = k * shortest
            best[k, ends] = (best[k - 1, earliest:stop, None] + costs[earliest - shortest :]).min(0)
    return best


def best_breaks(cost: Cost, best: Float[np.ndarray, "most+1 rows+1"], shortest: int, count: int) -> list[int]:
    """The breaks that give `least_costs` for the whole sample."""
    end, found = best.shape[1] - 1, []
    for k in range(count, 0, -1):
        starts = slice(k * shortest, end - shortest + 1)
        end = starts.start + int((best[k - 1, starts] + cost(starts, slice(end, end + 1))[:, 0]).argmin())
        found.append(end)
    return found[::-1]


def split_costs(cost: Cost, start: int, end: int, shortest: int) -> Float[np.ndarray, " places"]:
    """The cost of one segment with a break at each place from `start + shortest` to `end - shortest`."""
    places = slice(start + shortest, end - shortest + 1)
    return cost(slice(start, start + 1), places)[0] + cost(places, slice(end, end + 1))[:, 0]
