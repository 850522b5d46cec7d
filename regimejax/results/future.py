"""The law of the periods after a sample, under one estimate or as the equal mixture of many draws'."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from regimejax.engines.base import Engine, SecondMoments
from regimejax.engines.capabilities import least_df
from regimejax.engines.conditioning import (
    ClosedForms,
    Conditioned,
    Given,
    Wanted,
    closed_forms,
    conditioned,
    continuations,
    second_moments,
)
from regimejax.engines.outputs import Simulated, State
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.results.laws import Law, Matrices
from regimejax.results.outcomes import Outcomes, Paths, finite
from regimejax.results.risk import Panel, Tail
from regimejax.results.weights import Weights
from regimejax.runtime.sizes import rounded_horizon

Origin = tuple[Params, State]


def _between(means: Float[np.ndarray, "origins T N"]) -> Matrices:
    gaps = np.moveaxis(means - means.mean(0), 0, -1)
    return gaps @ gaps.mT / len(means)


@dataclasses.dataclass
class Future(Law):
    """The rows of `data` from `first` on. Any before them lie between the last observation and the forecast."""

    engine: Engine
    origins: list[Origin]
    data: Data
    first: int
    calendar: Bool[np.ndarray, "T N"]
    draws: int
    seed: int

    def __reduce__(self) -> tuple:
        """A copy simulates the same paths again, should it need them."""
        return Future, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def shown(self) -> slice:
        return slice(self.first, self.data.length)

    @property
    def due(self) -> Bool[np.ndarray, "T N"]:
        return self.calendar

    @functools.cached_property
    def _padded(self) -> Data:
        return self.data.padded(rounded_horizon(self.data.length))

    @functools.cached_property
    def closed(self) -> list[ClosedForms]:
        return [closed_forms(self.engine, params, self._padded, state, 0.0) for params, state in self.origins]

    @functools.cached_property
    def simulated(self) -> Simulated:
        return continuations(self.engine, self.origins, self.data, self.draws, self.seed)

    def paths(self) -> Paths:
        return finite(np.asarray(self.simulated.y))

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        orders = np.min([least_df(self.engine, params, self.data.length) for params, _ in self.origins], 0)
        return Outcomes(self.paths, orders).periods(self.shown)

    @property
    def _exact_periods(self) -> int:
        """Those shown whose predictive law has a closed form."""
        return max(int(min(self.engine.spec.exact_horizon, self.data.length)) - self.first, 0)

    @functools.cached_property
    def _closed_moments(self) -> Float[np.ndarray, "2 origins exact N"]:
        if not self.closed[0].moments and not self._exact_periods:
            return np.zeros((2, len(self.origins), 0, self.engine.dims.y))
        found = np.transpose([own.moments or own.near for own in self.closed], (1, 0, 3, 2))[:, :, self.shown]
        return found if self.closed[0].moments else found[:, :, : self._exact_periods]

    @functools.cached_property
    def moments(self) -> tuple[Panel, Panel]:
        means, variances = self._closed_moments
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [(means.mean(0), variances.mean(0) + means.var(0))]
        if means.shape[1] < len(self.due):
            parts.append(self.outcomes.periods(slice(means.shape[1], None)).moments())
        mean, variance = np.concatenate(parts, axis=1)
        return mean, variance

    @property
    def has_exact_moments(self) -> bool:
        return self._closed_moments.shape[2] == len(self.due)

    @property
    def exact_tails(self) -> int:
        """A mixture of many draws' laws has none."""
        return self._exact_periods if len(self.origins) == 1 else 0

    def exact_tail(self, level: float) -> Tail:
        (params, state), periods = self.origins[0], slice(self.first, self.first + self.exact_tails)
        return np.asarray(closed_forms(self.engine, params, self._padded, state, level).tail)[:, periods]

    @property
    def exact_joint_tails(self) -> int:
        return self.exact_tails * self.engine.spec.exact_joint

    def _near(self, origin: Origin, wanted: Wanted, given: Given) -> Conditioned:
        """`condition` over the periods that have closed forms."""
        rows = self.data.rows(slice(self.first + self._exact_periods))
        if given.weights is not None:
            given = given._replace(weights=np.tile(given.weights, (rows.length, 1)))
        given = given._replace(before=origin[1])
        return conditioned(self.engine, wanted, origin[0], rows, given, rounded_horizon(rows.length))

    def exact_tail_of(self, weights: Weights, level: float) -> Tail:
        return self._near(self.origins[0], ("tail",), Given(level=level, weights=weights)).tail[:, self.first :]

    @functools.cached_property
    def _second_moments(self) -> SecondMoments:
        """Their mean over the origins, in the periods shown."""
        self.check_matrices()
        added, total = 1.0 * (np.arange(self._padded.length) >= self.first), list[Any]([0.0, 0.0])
        for params, state in self.origins:
            found = second_moments(self.engine, params, self._padded, state, added)
            total = [None if own is None else sofar + own[self.shown] for sofar, own in zip(total, found, strict=True)]
        return SecondMoments(*(None if each is None else each / len(self.origins) for each in total))

    @functools.cached_property
    def known_covariance(self) -> Matrices:
        if (within := self._second_moments.each) is None:
            if not (self.engine.spec.exact_joint and self._exact_periods):
                return super().known_covariance
            each = (self._near(origin, ("covariance",), Given()).covariance for origin in self.origins)
            within = sum(own[self.first :] for own in each) / len(self.origins)
        return within + _between(self._closed_moments[0, :, : len(within)])

    @functools.cached_property
    def across(self) -> Matrices | None:
        if self.engine.spec.uncorrelated and len(self.origins) == 1:
            return np.broadcast_to(0.0, (*self.due.shape, self.engine.dims.y))
        within, means = self._second_moments.across, self._closed_moments[0]
        if within is None or len(self.origins) == 1:
            return within
        return within + _between(means.cumsum(1)) - _between(means).cumsum(0) if self.has_exact_moments else None
