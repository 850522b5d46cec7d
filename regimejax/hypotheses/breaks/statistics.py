"""The statistics of Andrews and Ploberger (1994), Bai and Perron (1998) and Elliott and Müller (2006).

Each F is a Wald statistic divided by the number of breaks, which is the scale of Bai and Perron's tables.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax.hypotheses.breaks import partitions
from regimejax.numerics.long_run import long_run_covariance

_MOST_DATES = 1000  # at which a robust statistic is computed: as many as its limit is simulated with


class Segment(NamedTuple):
    """Least squares on one segment."""

    coefficients: Float[np.ndarray, " q"]
    products: Float[np.ndarray, "q q"]
    """The mean products of the regressors."""
    scores: Float[np.ndarray, "q q"]
    """The long-run covariance of the regressors times the errors."""
    rows: int

    @property
    def covariance(self) -> Float[np.ndarray, "q q"]:
        inverse = np.linalg.inv(self.products)
        return inverse @ self.scores @ inverse / self.rows


def one_break_summaries(wald: Float[np.ndarray, "*B dates"]) -> dict[str, Float[np.ndarray, "*B"]]:
    top = wald.max(-1)
    exponential = top / 2 + np.log(np.exp((wald - top[..., None]) / 2).mean(-1))
    return {"sup-F": top, "ave-F": wald.mean(-1), "exp-F": exponential}


def qll(scores: Float[np.ndarray, "*B n"]) -> Float[np.ndarray, "*B"]:
    """One regressor's term of qLL, from its standardised scores."""
    from scipy.signal import lfilter

    rows = scores.shape[-1]
    root = 1 - 10 / rows
    filtered, trend = lfilter([1, -1], [1, -root], scores), root ** np.arange(1, rows + 1)
    squares = (filtered**2).sum(-1) - (filtered @ trend) ** 2 / (trend @ trend)
    return root * squares - (scores**2).sum(-1)


class Breaking:
    """A regression all of whose coefficients may break. Its y and regressors are `standardised`."""

    def __init__(
        self,
        y: Float[np.ndarray, " n"],
        regressors: Float[np.ndarray, "n q"],
        shortest: int,
        most: int,
        robust: bool,
        rare: Bool[np.ndarray, " n"],
    ) -> None:
        """The `rare` rows are so few for their coefficient that their own residuals say nothing of their variance."""
        self.rare = rare
        self.y, self.regressors, self.shortest, self.most, self.robust = y, regressors, shortest, most, robust
        self.rows, self.size = regressors.shape
        self.cost = partitions.SumsOfSquares(y, regressors)

    @functools.cached_property
    def least(self) -> Float[np.ndarray, "most+1 rows+1"]:
        return partitions.least_costs(self.cost, self.rows, self.shortest, self.most)

    def edges(self, count: int) -> list[int]:
        """The best `count` breaks, between the two ends of the sample."""
        return [0, *partitions.best_breaks(self.cost, self.least, self.shortest, count), self.rows]

    def _squares(self, edges: Sequence[int]) -> float:
        return sum(self.cost(slice(i, i + 1), slice(j, j + 1))[0, 0] for i, j in itertools.pairwise(edges))

    def _spare(self, edges: Sequence[int]) -> int:
        return edges[-1] - edges[0] - (len(edges) - 1) * self.size

    def segments(self, edges: Sequence[int]) -> list[Segment]:
        """Unless robust, the errors are taken as uncorrelated, with one variance throughout."""
        found = []
        for start, end in itertools.pairwise(edges):
            y, regressors = self.y[start:end], self.regressors[start:end]
            products = regressors.T @ regressors / len(y)
            coefficients = np.linalg.solve(products, regressors.T @ y / len(y))
            if self.robust:
                errors, rare = y - regressors @ coefficients, self.rare[start:end]
                scores = long_run_covariance(regressors * (errors * ~rare)[:, None])
                scores += regressors[rare].T @ regressors[rare] * (errors @ errors) / (len(y) - self.size) / len(y)
            else:
                scores = products * self._squares(edges) / self._spare(edges)
            found.append(Segment(coefficients, products, scores, len(y)))
        return found

    def f(self, edges: Sequence[int]) -> float:
        """For equal coefficients in all these segments."""
        segments = self.segments(edges)
        precisions = [np.linalg.inv(each.covariance) for each in segments]
        pairs = list(zip(precisions, (each.coefficients for each in segments), strict=True))
        common = np.linalg.solve(sum(precisions), sum(weight @ own for weight, own in pairs))
        wald = sum((own - common) @ weight @ (own - common) for weight, own in pairs)
        correction = self._spare(edges) / (edges[-1] - edges[0]) if self.robust else 1.0
        return float(correction * wald / (len(segments) - 1))

    def date_set(self, edges: Sequence[int], level: float) -> tuple[int, int]:
        """The first and last place for the middle one of three edges that a likelihood ratio test does not reject.

        This is Eo and Morley's (2015) interval. Unlike Bai's, it does not need the regressors to be stationary.
        """
        (start, _, end), sides = edges, self.segments(edges)
        change, shortest = sides[1].coefficients - sides[0].coefficients, self.size + 1
        variance = max(change @ each.scores @ change / (change @ each.products @ change) for each in sides)
        costs = partitions.split_costs(self.cost, start, end, shortest)
        kept = np.flatnonzero(costs - self._squares(edges) <= -2 * np.log(1 - np.sqrt(level)) * variance)
        return start + shortest + int(kept[0]), start + shortest + int(kept[-1])

    def one_more(self, count: int) -> float:
        """F(count + 1 | count), which is zero if no segment has room for another break."""
        largest = 0.0
        for start, end in itertools.pairwise(self.edges(count)):
            if end - start >= 2 * self.shortest:
                offset = int(partitions.split_costs(self.cost, start, end, self.shortest).argmin())
                largest = max(largest, self.f([start, start + self.shortest + offset, end]))
        return largest

    def one_break(self) -> Float[np.ndarray, " dates"]:
        """The Wald statistic at each date."""
        split = partitions.split_costs(self.cost, 0, self.rows, self.shortest)
        if not self.robust:
            return (self._squares([0, self.rows]) - split) * (self.rows - 2 * self.size) / split
        offsets = np.union1d(np.linspace(0, len(split) - 1, _MOST_DATES).round().astype(int), [split.argmin()])
        return np.array([self.f([0, self.shortest + offset, self.rows]) for offset in offsets.tolist()])

    def qll(self) -> float:
        scores = self.regressors * self.y[:, None]
        if self.robust:
            scores = np.linalg.solve(np.linalg.cholesky(long_run_covariance(scores)), scores.T).T
        return float(qll(scores.T).sum())
