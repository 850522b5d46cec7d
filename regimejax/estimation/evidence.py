"""How many rows stand behind each regime and each coefficient."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from regimejax.engines.base import Engine
from regimejax.estimation.problem import Problem
from regimejax.parameters.layout import Layout, Slot

_FEW_ROWS = 10.0  # and one more for each regressor
_ROWS_A_PARAMETER = 10.0
_EMPTY = 0.5
_FEWEST_ACTIVE = 2.5


class Evidence(NamedTuple):
    """What the smoothed probabilities show without any derivative."""

    weights: Float[np.ndarray, "T own chains"]
    """Each row's weight in each regime, which is zero where the row does not count."""
    rows: Float[np.ndarray, "own chains"]
    """Their sum."""
    thin: Bool[np.ndarray, "own chains"]
    """The regimes that hold only a few rows."""
    empty: Bool[np.ndarray, " P"]
    """The free entries of regimes that hold none."""
    sparse: Bool[np.ndarray, " P"]
    """Switching coefficients of a regressor that moves in hardly any of their regime's rows."""


def _switching(slot: Slot) -> Bool[np.ndarray, "..."]:
    d = slot.declaration
    return slot.free & ~np.broadcast_to(d.shared, d.shape) & d.switches


def entries_of(engine: Engine, layout: Layout, regimes: Bool[np.ndarray, "own chains"]) -> Bool[np.ndarray, " P"]:
    """The free entries that belong to these regimes alone."""
    if not regimes.any():
        return np.zeros(len(layout.free), bool)
    flags = {}
    for slot in layout.slots:
        flags[slot.name] = _switching(slot)
        if flags[slot.name].any():
            shape, axes = [len(regimes)] + [1] * (slot.free.ndim - 1), slot.declaration.axes
            if regimes.shape[1] > 1:
                shape[axes.index("y")] = regimes.shape[1]
            flags[slot.name] = flags[slot.name] & regimes.reshape(shape)
    return layout.flatten(flags)


def _sparse(problem: Problem, weights: Float[np.ndarray, "T own chains"]) -> Bool[np.ndarray, " P"]:
    """If a dummy covers a row or two, either regime's coefficient can fit them, and the other's can be anything."""
    engine, layout = problem.engine, problem.layout
    if not engine.dims.x or not engine.terms.linear_x:
        return np.zeros(len(layout.free), bool)
    x = problem.data.x[: problem.rows][problem.counted]
    moved = x != np.median(x, axis=0)
    active = np.einsum("tkc,tp->kcp", weights[problem.counted], moved)
    scarce = (active < _FEWEST_ACTIVE) & (moved.mean(0) < 0.5)
    flags = {slot.name: np.zeros(slot.free.shape, bool) for slot in layout.slots}
    for slot in layout.slots:
        if slot.declaration.axes[-1:] == ("x",):
            rivals = _switching(slot) & (_switching(slot).sum(0) > 1)
            flags[slot.name] = rivals & (scarce if rivals.ndim == 3 else scarce[:, 0])
    return layout.flatten(flags)


def weigh(problem: Problem, smoothed: Float[np.ndarray, "T K"]) -> Evidence:
    engine = problem.engine
    weights = engine.chain.weights(smoothed * problem.counted[:, None])
    rows = np.einsum("tkc->kc", weights)  # several times faster than `sum` along a first axis
    thin = (rows < _FEW_ROWS + engine.dims.x + engine.lags * engine.dims.y) & (engine.regimes > 1)
    empty = entries_of(engine, problem.layout, rows < _EMPTY)
    return Evidence(weights, rows, thin, empty, _sparse(problem, weights))


def clear_rows(problem: Problem, evidence: Evidence) -> Float[np.ndarray, "own chains"]:
    """How many rows of known regime each regime's rows are worth: their number, times the squared correlation
    between the regime and its smoothed probability."""
    if not problem.engine.chain.rows_are_classified:
        return evidence.rows
    shares = evidence.rows / np.count_nonzero(problem.counted)
    variation = np.einsum("tkc,tkc->kc", evidence.weights, evidence.weights) - shares * evidence.rows
    return np.maximum(variation, 0.0) / np.maximum(1 - shares, 1e-9)


@functools.lru_cache(maxsize=16)
def _unshared(layout: Layout, series: int) -> float:
    """The unshared parameters that bear on one series: its own, and all that belong to no series."""
    total = 0.0
    for slot in layout.slots:
        d = slot.declaration
        if not d.happens_once:
            count = (slot.has_coordinate & ~np.broadcast_to(d.shared, slot.free.shape)).sum()
            total += count / series if "y" in d.axes else count
    return total


def rows_needed(problem: Problem, evidence: Evidence) -> float:
    """The clear rows that normal theory needs in each regime: ten for each of its own parameters in a series."""
    return _ROWS_A_PARAMETER * _unshared(problem.layout, problem.engine.dims.y) / len(evidence.thin)


def clear_switches(problem: Problem, evidence: Evidence) -> Float[np.ndarray, " chains"]:
    """How far each chain's smoothed probabilities travel, which is one for a switch that is plain to see."""
    return 0.5 * np.abs(np.diff(evidence.weights[problem.counted], axis=0)).sum((0, 1))


def switches_needed(problem: Problem, evidence: Evidence) -> float:
    """The same ten for each parameter of a chain's moves."""
    chain = problem.engine.chain
    if not chain.learnt_from_switches:
        return 0.0
    slots = (slot for slot in problem.layout.slots if slot.name in chain.transition_names)
    return _ROWS_A_PARAMETER * sum(len(slot.owners) for slot in slots) / evidence.thin.shape[1]


def is_ample(problem: Problem, evidence: Evidence) -> bool:
    """Whether many rows plainly bear on every parameter. Any regressor may owe its variation to one row."""
    engine = problem.engine
    if (
        engine.dims.x
        or engine.dims.z
        or engine.terms.dynamic
        or not engine.labels.orderable
        or not engine.terms.linear_z
    ):
        return False
    return bool(clear_rows(problem, evidence).min() >= rows_needed(problem, evidence))
