"""Forecasts from one estimate or many draws: closed forms where the model has them, and simulation for the rest."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from regimejax._warnings import warn
from regimejax.data.future import future_of
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import GUESSED, check_later_rows, guessed_share, least_df
from regimejax.engines.conditioning import ClosedForms, closed_forms, continuations
from regimejax.engines.outputs import Simulated, State
from regimejax.parameters.declaration import Params
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Data
from regimejax.parts.limits import MAX_DRAWS
from regimejax.results.evaluation import Evaluation, averaged
from regimejax.results.forecast import Forecast
from regimejax.results.labels import Columns, by_regime, labelled_paths
from regimejax.results.outcomes import Outcomes, Paths, finite
from regimejax.runtime.sizes import rounded_horizon

DRAWS = 20_000


def _unpublished(sample: Sample, engine: Engine, paths: Mapping[str, Any]) -> pd.DataFrame | None:
    """The last rows of the path "nowcast", from the first in which a value is due that has not come."""
    if "nowcast" not in paths:
        return None
    seen, rows = ~np.isnan(sample.data.y), np.arange(sample.data.length)
    last = np.where(seen, rows[:, None], -1).max(0)
    due = last + np.where(np.isin(np.arange(engine.dims.y), engine.spec.quarterly), 3, 1)
    first = due[last >= 0].min(initial=len(rows))
    return pd.DataFrame(np.array(paths["nowcast"])[first : len(rows)], sample.index[first:], list(sample.y_names))


def _due(sample: Sample, engine: Engine, horizon: int) -> Bool[np.ndarray, "T N"]:
    """The future cells that will have a value: all but the first two months of a quarterly series' quarters."""
    due, rows = np.ones((horizon, engine.dims.y), bool), sample.data.length + np.arange(horizon)
    for column in engine.spec.quarterly:
        seen = np.flatnonzero(~np.isnan(sample.data.y[:, column]))
        due[:, column] = rows % 3 == (seen[-1] % 3 if len(seen) else 2)
    return due


def _check_moments(engine: Engine, mean: Float[np.ndarray, "T N"], variance: Float[np.ndarray, "T N"]) -> None:
    if engine.spec.unscored and np.isnan(mean).any():
        raise ValueError(
            "this forecast depends on a part of the diffuse state that no observation has shown, such as the "
            "coefficient of a regressor that has always been zero; give the model start=(mean, covariance)"
        )
    if np.isinf(variance).any():
        warn(
            "infinite_moment",
            "the forecast's variance is infinite, as some degrees of freedom are at most 2, or heavy tails or an "
            "explosive regime feed the variance's recursion; its quantiles still hold",
        )


@dataclasses.dataclass
class _Future:
    """The periods in `data`, after some parameters and their filters' states.

    Closed forms serve the first periods, and simulation the rest.
    """

    engine: Engine
    origins: list[tuple[Params, State]]
    data: Data
    shown: slice
    draws: int
    seed: int

    def __reduce__(self) -> tuple:
        """A copy simulates the same paths again, should it need them."""
        return _Future, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def closed_forms(self, origin: tuple[Params, State], level: float) -> ClosedForms:
        padded = self.data.padded(rounded_horizon(self.data.length))
        return closed_forms(self.engine, origin[0], padded, origin[1], level)

    @functools.cached_property
    def simulated(self) -> Simulated:
        return continuations(self.engine, self.origins, self.data, self.draws, self.seed)

    def paths(self) -> Paths:
        return finite(np.asarray(self.simulated.y))

    @functools.cached_property
    def outcomes(self) -> Outcomes:
        orders = np.min([least_df(self.engine, params, self.data.length) for params, _ in self.origins], 0)
        return Outcomes(self.paths, orders, self.engine.spec.uncorrelated and len(self.origins) == 1)

    @property
    def exact_periods(self) -> int:
        return int(min(self.engine.spec.exact_horizon, self.data.length))

    @property
    def exact_tails(self) -> int:
        """A mixture's quantiles have no closed form."""
        return self.exact_periods if len(self.origins) == 1 else 0

    def spliced(
        self, periods: int, near: Callable[[], Any], later: Callable[[Outcomes], Any]
    ) -> Float[np.ndarray, "2 T N"]:
        parts = [near()[:, :periods]] if periods else []
        if periods < self.data.length:
            parts.append(np.stack(later(self.outcomes.periods(slice(periods, None)))))
        return np.concatenate(parts, axis=1)[:, self.shown]

    def tail(self, level: float) -> Float[np.ndarray, "2 T N"]:
        return self.spliced(
            self.exact_tails, lambda: self.closed_forms(self.origins[0], level).tail, lambda own: own.tail(level)
        )


def forecast(each: Callable[[], Iterable[Evaluation]], horizon: int, x: Any, z: Any, draws: int, seed: int) -> Forecast:
    """The equal mixture of the forecasts of `each()`, which share a model and a sample of one sequence."""
    first = next(iter(each()))
    engine, sample = first.engine, first.sample
    future, draws = future_of(sample, engine, horizon, x, z), whole_number(draws, "draws", 2, MAX_DRAWS)
    check_later_rows(engine, first.params, sample.data, future.data)
    data, shown, origin = future.data, slice(future.gap, future.data.length), future.origin(sample)
    origins = [
        (own.params, (Evaluation(own.model, own.params, origin) if future.gap else own).filtered.state)
        for own in each()
    ]
    ahead = _Future(engine, origins, data, shown, draws, seed)
    closed = [ahead.closed_forms(each, 0.0) for each in origins]
    exact_moments = data.length if closed[0].moments else ahead.exact_periods

    def moments() -> Float[np.ndarray, "2 T N"]:
        means, variances = np.transpose([own.moments or own.near for own in closed], (1, 0, 3, 2))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([means.mean(0), variances.mean(0) + means.var(0)])

    mean, variance = ahead.spliced(exact_moments, moments, Outcomes.moments)
    _check_moments(engine, mean, variance)
    if np.mean([guessed_share(engine, params, origin.data)[-1] for params, _ in origins]) > GUESSED:
        warn(
            "missing_shocks",
            "rows are missing shortly before the last one, and the filter put expected values in place of their "
            "shocks, so this forecast is approximate; fill them in, or drop them if nothing happened then",
        )
    if closed[0].probabilities is None:
        shares = np.stack([(ahead.simulated.states == regime).mean(0) for regime in range(engine.regimes)], axis=1)
    else:
        shares = np.array([own.probabilities for own in closed]).mean(0)
    simulated = {"probabilities": closed[0].probabilities is None, "moments": exact_moments < data.length}
    simulated["quantiles"] = ahead.exact_tails < data.length
    paths = {name: path[shown] for name, path in averaged(own.paths for own in closed).items()}
    latent = averaged(own.smoothed.paths for own in each()) if engine.spec.knows_holes else {}
    return Forecast(
        sample,
        mean,
        variance,
        by_regime(shares[shown], future.index, engine, Columns.of(sample)),
        labelled_paths(paths, future.index, engine, Columns.of(sample)),
        ahead.tail,
        tuple(name for name, is_so in simulated.items() if is_so or len(origins) > 1),
        ahead.outcomes.periods(shown),
        _unpublished(sample, engine, latent),
        _due(sample, engine, len(future.index)),
    )
