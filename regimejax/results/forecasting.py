"""Forecasts from one estimate or many draws: closed forms where the model has them, and simulation for the rest."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from regimejax._warnings import warn
from regimejax.data.future import future_of
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import GUESSED, check_later_rows, guessed_share
from regimejax.parts.checks import whole_number
from regimejax.parts.limits import MAX_DRAWS
from regimejax.results.evaluation import Evaluation, averaged
from regimejax.results.forecast import Forecast
from regimejax.results.future import Future
from regimejax.results.labels import Columns, by_regime, labelled_paths, with_chains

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
    future, draws = future_of(sample, engine, horizon, x, z), whole_number(draws, "draws", 2, MAX_DRAWS)
    check_later_rows(engine, first.params, sample.data, future.data)
    origin = future.origin(sample)
    origins = [
        (own.params, (Evaluation(own.model, own.params, origin) if future.gap else own).filtered.state)
        for own in each()
    ]
    ahead = Future(engine, origins, future.data, future.gap, _due(sample, engine, len(future.index)), draws, seed)
    closed, shown = ahead.closed, ahead.shown
    _check_moments(engine, *ahead.moments)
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
    simulated = {"probabilities": closed[0].probabilities is None or len(origins) > 1}
    simulated |= dict.fromkeys(("moments", "quantiles"), len(origins) > 1)
    paths = {name: path[shown] for name, path in averaged(own.paths for own in closed).items()}
    paths = with_chains(engine, paths, chain_probabilities=shares[shown])
    latent = averaged(own.smoothed.paths for own in each()) if engine.spec.knows_holes else {}
    return Forecast(
        sample,
        ahead,
        by_regime(shares[shown], future.index, engine, Columns.of(sample)),
        labelled_paths(paths, future.index, engine, Columns.of(sample)),
        tuple(name for name, is_so in simulated.items() if is_so),
        _unpublished(sample, engine, latent),
    )
