"""Forecasts from one estimate or many draws: closed forms where the model has them, and simulation for the rest."""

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
from regimejax.engines.conditioning import closed_forms, continuations
from regimejax.parts.checks import whole_number
from regimejax.results.evaluation import Evaluation, averaged
from regimejax.results.forecast import Forecast
from regimejax.results.labels import Columns, by_regime, labelled_paths
from regimejax.results.outcomes import Outcomes, finite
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


def forecast(each: Callable[[], Iterable[Evaluation]], horizon: int, x: Any, z: Any, draws: int, seed: int) -> Forecast:
    """The equal mixture of the forecasts of `each()`, which share a model and a sample of one sequence."""
    first = next(iter(each()))
    engine, sample = first.engine, first.sample
    future, draws = future_of(sample, engine, horizon, x, z), whole_number(draws, "draws", 2)
    check_later_rows(engine, first.params, sample.data, future.data)
    data, shown, origin = future.data, slice(future.gap, future.data.length), future.origin(sample)
    padded = data.padded(rounded_horizon(data.length))
    origins = [
        (own.params, (Evaluation(own.model, own.params, origin) if future.gap else own).filtered.state)
        for own in each()
    ]
    closed = [closed_forms(engine, params, padded, state, 0.0) for params, state in origins]
    continued = functools.cache(lambda: continuations(engine, origins, data, draws, seed))
    orders = np.min([least_df(engine, params, data.length) for params, _ in origins], 0)
    outcomes = Outcomes(
        lambda: finite(np.asarray(continued().y)), orders, engine.spec.uncorrelated and len(origins) == 1
    )
    # Closed forms serve the first periods, and simulation the rest. A mixture of quantiles has no closed form.
    exact = int(min(engine.spec.exact_horizon, data.length))
    exact_moments, exact_tail = data.length if closed[0].moments else exact, exact * (len(origins) == 1)

    def moments() -> Float[np.ndarray, "2 T N"]:
        means, variances = np.transpose([own.moments or own.near for own in closed], (1, 0, 3, 2))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([means.mean(0), variances.mean(0) + means.var(0)])

    def spliced(periods: int, near: Callable[[], Any], later: Callable[[Outcomes], Any]) -> Float[np.ndarray, "2 T N"]:
        parts = [near()[:, :periods]] if periods else []
        parts += [np.stack(later(outcomes.periods(slice(periods, None))))] if periods < data.length else []
        return np.concatenate(parts, axis=1)[:, shown]

    def tail(level: float) -> Any:
        (params, state), *_ = origins
        return spliced(
            exact_tail, lambda: closed_forms(engine, params, padded, state, level).tail, lambda own: own.tail(level)
        )

    mean, variance = spliced(exact_moments, moments, Outcomes.moments)
    _check_moments(engine, mean, variance)
    if np.mean([guessed_share(engine, params, origin.data)[-1] for params, _ in origins]) > GUESSED:
        warn(
            "missing_shocks",
            "rows are missing shortly before the last one, and the filter put expected values in place of their "
            "shocks, so this forecast is approximate; fill them in, or drop them if nothing happened then",
        )
    if closed[0].probabilities is None:
        shares = np.stack([(continued().states == regime).mean(0) for regime in range(engine.regimes)], axis=1)
    else:
        shares = np.array([own.probabilities for own in closed]).mean(0)
    simulated = {"probabilities": closed[0].probabilities is None, "moments": exact_moments < data.length}
    simulated["quantiles"] = exact_tail < data.length
    paths = {name: path[shown] for name, path in averaged(own.paths for own in closed).items()}
    latent = averaged(own.smoothed.paths for own in each()) if engine.spec.knows_holes else {}
    return Forecast(
        sample,
        mean,
        variance,
        by_regime(shares[shown], future.index, engine, Columns.of(sample)),
        labelled_paths(paths, future.index, engine, Columns.of(sample)),
        tail,
        tuple(name for name, is_so in simulated.items() if is_so or len(origins) > 1),
        outcomes.periods(shown),
        _unpublished(sample, engine, latent),
        _due(sample, engine, len(future.index)),
    )
