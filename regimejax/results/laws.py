"""What a `Forecast` shows: the law of future periods, and the laws of its sums over time and over the series."""

import abc
import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from regimejax.numerics.matrices import outer, with_variances
from regimejax.parts.limits import check_numbers
from regimejax.results.outcomes import Outcomes
from regimejax.results.risk import Panel, Tail, scaled
from regimejax.results.weights import Weights

Matrices = Float[np.ndarray, "T N N"]


class Law(abc.ABC):
    """Closed forms serve the first periods, as far as it has them, and simulated paths the rest."""

    @property
    @abc.abstractmethod
    def outcomes(self) -> Outcomes: ...

    @property
    @abc.abstractmethod
    def due(self) -> Bool[np.ndarray, "T calendars"]:
        """The periods in which each series has a value. A portfolio keeps a column for each calendar that it holds."""

    @property
    @abc.abstractmethod
    def moments(self) -> tuple[Panel, Panel]: ...

    @property
    @abc.abstractmethod
    def has_exact_moments(self) -> bool: ...

    @property
    @abc.abstractmethod
    def exact_tails(self) -> int:
        """For how many periods."""

    @abc.abstractmethod
    def exact_tail(self, level: float) -> Tail: ...

    @property
    def known_covariance(self) -> Matrices:
        """For the first periods of several series, as far as it needs no paths of its own."""
        return np.zeros((0, *self.moments[0].shape[1:] * 2))

    @property
    def has_exact_covariance(self) -> bool:
        return len(self.known_covariance) == len(self.due) and self.has_exact_moments

    @property
    def across(self) -> Matrices | None:
        """What the covariance of the sum up to each period has beyond the periods' own, if that has a closed form."""
        return None

    @property
    def exact_joint_tails(self) -> int:
        return 0

    def exact_tail_of(self, weights: Weights, level: float) -> Tail:
        """That of a weighted sum of the series, for `exact_joint_tails` periods."""
        return np.zeros((3, 0, 1))

    def tail(self, level: float) -> Tail:
        parts = [self.exact_tail(level)] if self.exact_tails else []
        if self.exact_tails < len(self.due):
            parts.append(self.outcomes.periods(slice(self.exact_tails, None)).tail(level))
        return np.concatenate(parts, axis=1)

    @functools.cached_property
    def covariance(self) -> Matrices:
        """Where it comes from paths, it is given the series' own variances, which may be exact."""
        variance = self.moments[1]
        if variance.shape[1] == 1:
            return variance[..., None]
        self.check_matrices()
        if len(known := self.known_covariance) == len(variance):
            return known
        later = self.outcomes.periods(slice(len(known), None)).covariance()
        return np.concatenate([known, with_variances(later, variance[len(known) :])])

    def check_matrices(self) -> None:
        periods, series = self.moments[0].shape
        check_numbers(4 * periods * series**2, f"covariances of {series:,} series", "lower `horizon`")


@dataclasses.dataclass
class Sums(Law):
    """The sum of the periods up to each."""

    each: Law

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        return self.each.outcomes.summed(self.each.due)

    @property
    def due(self) -> Bool[np.ndarray, "T calendars"]:
        return np.ones(self.each.due.shape, bool)

    @functools.cached_property
    def moments(self) -> tuple[Panel, Panel]:
        mean, variance = (np.where(self.each.due, each, 0.0).cumsum(0) for each in self.each.moments)
        if len(variance) > 1 and self.each.across is not None:
            variance += np.diagonal(self.each.across, axis1=1, axis2=2)
        elif len(variance) > 1:
            variance[1:] = np.where(np.isinf(variance), np.inf, self.outcomes.moments()[1])[1:]
        return mean, variance

    @property
    def has_exact_moments(self) -> bool:
        return self.each.has_exact_moments and (len(self.due) == 1 or self.each.across is not None)

    @property
    def exact_tails(self) -> int:
        return min(self.each.exact_tails, 1)

    def exact_tail(self, level: float) -> Tail:
        return np.where(self.each.due[:1], self.each.exact_tail(level)[:, :1], 0.0)

    @functools.cached_property
    def known_covariance(self) -> Matrices:
        both = outer(self.each.due, self.each.due)
        if len(both) == 1 or self.each.across is None:
            first = self.each.known_covariance[:1]
            return np.where(both[: len(first)], first, 0.0)
        return np.where(both, self.each.covariance, 0.0).cumsum(0) + self.each.across

    @property
    def has_exact_covariance(self) -> bool:
        return self.has_exact_moments and self.each.has_exact_covariance

    @property
    def exact_joint_tails(self) -> int:
        return min(self.each.exact_joint_tails, 1) * bool(self.each.due[0].all())

    def exact_tail_of(self, weights: Weights, level: float) -> Tail:
        return self.each.exact_tail_of(weights, level)[:, :1]


@dataclasses.dataclass
class Combined(Law):
    """A weighted sum of the series. If it holds only one, it has that one's own law."""

    each: Law
    weights: Weights

    @property
    def _held(self) -> list[int]:
        return np.flatnonzero(self.weights).tolist()

    @property
    def _is_single(self) -> bool:
        return len(self._held) == 1

    def _quadratic(self, matrices: Matrices) -> Panel:
        held = self.weights[self._held]
        with np.errstate(invalid="ignore"):
            return (matrices[:, self._held][:, :, self._held] @ held @ held)[:, None]

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        return self.each.outcomes.combined(self.weights)

    @property
    def due(self) -> Bool[np.ndarray, "T calendars"]:
        return self.each.due if len(self.weights) == 1 else np.unique(self.each.due[:, self._held], axis=1)

    @functools.cached_property
    def moments(self) -> tuple[Panel, Panel]:
        (mean, variance), held = (each[:, self._held] for each in self.each.moments), self.weights[self._held, None]
        if self._is_single:
            return mean * held, variance * held**2
        return mean @ held, np.where(np.isinf(variance).any(1)[:, None], np.inf, self._quadratic(self.each.covariance))

    @property
    def has_exact_moments(self) -> bool:
        return self.each.has_exact_moments if self._is_single else self.each.has_exact_covariance

    @property
    def exact_tails(self) -> int:
        return self.each.exact_tails if self._is_single else self.each.exact_joint_tails

    def exact_tail(self, level: float) -> Tail:
        if self._is_single:
            return scaled(self.each.exact_tail, self.weights[self._held[0]], level)[..., self._held]
        return self.each.exact_tail_of(self.weights, level)

    @property
    def across(self) -> Matrices | None:
        return None if self.each.across is None else self._quadratic(self.each.across)[..., None]
