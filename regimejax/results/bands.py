"""Bands for latent paths, from the quantiles of their laws, which are cut at a threshold or are mixtures."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from regimejax.data.sample import Sample
from regimejax.engines import launch
from regimejax.engines.base import Engine, padded_for_paths
from regimejax.engines.capabilities import PathQuantiles
from regimejax.numerics.streams import key_of
from regimejax.parameters.declaration import Params
from regimejax.parts.checks import probability
from regimejax.results.labels import Columns, Labelled, labelled_paths
from regimejax.runtime.sizes import rounded_rows

_MOST_DRAWS, _FEWEST_DRAWS = 20_000, 2_000
_CELLS = 20_000_000
_STRATA = 8
_GOLDEN = (5**0.5 - 1) / 2


def _points(
    engine: Engine, draws: Sequence[Params], sample: Sample, name: str, count: int
) -> Float[np.ndarray, "points T ..."]:
    """About `count` values of the path in each period, shared equally among the draws of the parameters."""
    data, points = padded_for_paths(engine, sample.data), []
    for number, params in enumerate(draws):
        if isinstance(engine, PathQuantiles):
            # Each draw takes one level from each stratum, at a place that fills the strata evenly over the draws.
            levels = (np.arange(_STRATA) + (0.5 + number * _GOLDEN) % 1) / _STRATA
            values = launch.path_quantiles(engine, params, data, name, levels)
        else:
            values = launch.path_draws(engine, params, data, name, key_of("bands", 0, number), count // len(draws))
        points.append(np.asarray(values)[:, : sample.data.length])
    return np.concatenate(points)


def path_bands(
    engine: Engine, draws: Sequence[Params], sample: Sample, paths: dict[str, Labelled], name: str, level: float
) -> tuple[Labelled, Labelled]:
    """The central interval of a path in each period, at one set of parameters or averaged over several."""
    if f"{name}_sd" not in paths:
        raise ValueError(f"this model has bands for {[each for each in paths if f'{each}_sd' in paths]}, not {name!r}")
    levels = 0.5 + 0.5 * probability(level) * np.array([-1.0, 1.0])
    if len(draws) == 1 and isinstance(engine, PathQuantiles):
        ends = np.asarray(launch.path_quantiles(engine, draws[0], sample.data.padded(), name, levels))
    else:
        cells = rounded_rows(len(sample.index)) * paths[name].iloc[:1].size
        count = int(np.clip(_CELLS / max(cells, 1), _FEWEST_DRAWS, _MOST_DRAWS))
        ends = np.quantile(_points(engine, draws, sample, name, count), levels, axis=0, method="hazen")
    lower, upper = (labelled_paths({name: end}, sample.index, engine, Columns.of(sample))[name] for end in ends)
    return lower, upper
