"""The statistics' large-sample laws under no break, simulated from random walks as Bai and Perron's tables were."""

import functools

import numpy as np
from jaxtyping import Float

from regimejax.hypotheses.breaks import partitions
from regimejax.hypotheses.breaks.statistics import one_break_summaries, qll
from regimejax.runtime.threads import map_in_threads

STEPS = 1000
DRAWS = 20_000
"""Of the statistics for one break. The sequential tests read far into their tail."""
DRAWS_OF_SEVERAL = 4000

_BATCH = 100


def _steps(batch: int, size: int) -> Float[np.ndarray, "batch q steps"]:
    return np.random.default_rng([batch, size]).standard_normal((_BATCH, size, STEPS), np.float32)


def _bridges(steps: Float[np.ndarray, "batch q steps"]) -> Float[np.ndarray, "batch q steps+1"]:
    return np.pad(np.cumsum(steps - steps.mean(-1, keepdims=True), -1), ((0, 0), (0, 0), (1, 0)))


def _shortest(trim: float) -> int:
    return max(int(trim * STEPS + 1e-9), 1)


@functools.lru_cache(maxsize=32)
def one_break(size: int, trim: float) -> dict[str, Float[np.ndarray, " draws"]]:
    """Draws of sup-F, ave-F, exp-F and qLL, for `size` coefficients."""
    dates = np.arange(_shortest(trim), STEPS - _shortest(trim) + 1)
    variances = (dates * (1 - dates / STEPS)).astype(np.float32)

    def draw(batch: int) -> dict[str, np.ndarray]:
        steps = _steps(batch, size)
        wald = (_bridges(steps)[..., dates[0] : dates[-1] + 1] ** 2).sum(1) / variances
        return one_break_summaries(wald) | {"qLL": qll(steps - steps.mean(-1, keepdims=True)).sum(1)}

    batches = map_in_threads(draw, range(DRAWS // _BATCH), None)
    return {name: np.concatenate([each[name] for each in batches]).astype(float) for name in batches[0]}


@functools.lru_cache(maxsize=32)
def several_breaks(size: int, trim: float, most: int) -> Float[np.ndarray, "draws most"]:
    """Joint draws of F(k|0) for k from 1 to `most`."""
    places = np.arange(STEPS + 1, dtype=np.float32)
    weights = -1 / np.maximum(places - places[:, None], 1)

    def statistics(bridge: Float[np.ndarray, "q steps+1"]) -> Float[np.ndarray, " most"]:
        # A segment explains the squared change in the bridge over its length. One product gives all those squares.
        squares, ones = (bridge**2).sum(0), np.ones(STEPS + 1, np.float32)
        left, right = np.vstack([squares, ones, -2 * bridge]).T, np.vstack([ones, squares, bridge])

        def cost(starts: slice, ends: slice) -> Float[np.ndarray, "starts ends"]:
            return left[starts] @ right[:, ends] * weights[starts, ends]

        return -partitions.least_costs(cost, STEPS, _shortest(trim), most)[1:, -1] / np.arange(1, most + 1)

    bridges = (bridge for batch in range(DRAWS_OF_SEVERAL // _BATCH) for bridge in _bridges(_steps(batch, size)))
    return np.array([statistics(bridge) for bridge in bridges])
