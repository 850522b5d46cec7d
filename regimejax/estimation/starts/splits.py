"""Good divisions of the rows into regimes, from which to start a search of several series.

A switching VAR has so many local maxima that few random starts reach a high one. EM for a plain Gaussian switching
regression is cheap when hundreds run together in NumPy, and needs no compiling. So we run it from many random splits,
disturb the best results, and run it again.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from regimejax.engines.capabilities import Expectations, allows_em
from regimejax.estimation.labels.occupancy import hardly_more_than_exact
from regimejax.estimation.problem import Problem

Weights = Float[np.ndarray, "B K T"]

_POPULATIONS = 4  # each gives one start, so that reaching an optimum twice still says something
_MEMBERS = 96
_PARENTS = 12
_GENERATIONS = 8
_STEPS = 12
_PRIOR_ROWS = 0.05
_MOST_CELLS = 150_000  # rows x regimes x the squared number of columns


class _Population(NamedTuple):
    loglikelihood: Float[np.ndarray, " B"]
    weights: Weights

    def best(self, count: int) -> "_Population":
        """Of those that differ in likelihood."""
        chosen = np.unique(-self.loglikelihood.round(1), return_index=True)[1][:count]
        return _Population(self.loglikelihood[chosen], self.weights[chosen])


def apply_to(problem: Problem) -> bool:
    """Whether the model is such a regression of several series in one sequence, with over two regimes, and small."""
    engine, design = problem.engine, problem.design
    if engine.dims.y == 1 or engine.regimes < 3 or engine.spec.transition.consecutive or not allows_em(engine):
        return False
    assert isinstance(engine, Expectations)
    closed = {name for names in engine.closed_steps(True) for name in names} | set(engine.spec.transition_names)
    if any(d.name not in closed for d in engine.declarations) or problem.data.sequences is not None:
        return False
    if problem.data.possible is not None:
        return False
    rows, width = np.sum(design.usable.min(1)), 1 + design.regressors.shape[1] + engine.dims.y
    return 2 * engine.regimes * hardly_more_than_exact(engine) <= rows <= _MOST_CELLS / (engine.regimes * width**2)


def _smoothed(log_density: Float[np.ndarray, "T B K"], moves: Float[np.ndarray, "B K K"]) -> tuple:
    """The log-likelihoods, the regimes' probabilities, and the expected counts of moves."""
    top = log_density.max(2, keepdims=True)
    density = np.exp(log_density - top) + 1e-300
    forward, backward, totals = np.empty_like(density), np.ones_like(density), np.empty_like(top)
    predicted = np.full(density.shape[1:], 1 / density.shape[2])
    for t, row in enumerate(density):
        totals[t, :, 0] = np.einsum("bk,bk->b", predicted, row)
        forward[t] = predicted * row / totals[t]
        predicted = np.einsum("bi,bij->bj", forward[t], moves)
    density /= totals
    for t in range(len(density) - 1, 0, -1):
        backward[t - 1] = np.einsum("bij,bj->bi", moves, density[t] * backward[t])
    counts = moves * (np.moveaxis(forward[:-1], 0, 2) @ np.moveaxis((density * backward)[1:], 0, 1))
    return (np.log(totals) + top).sum((0, 2)), np.moveaxis(forward * backward, 0, 2), counts


def _improved(columns: Float[np.ndarray, "T n"], series: int, fewest: float, weights: Weights) -> _Population:
    """Steps of EM. The last `series` columns are regressed on the others, through a Cholesky factor of them all."""
    (members, regimes, length), width = weights.shape, columns.shape[1]
    products = (columns[:, :, None] * columns[:, None]).reshape(length, -1)
    prior = _PRIOR_ROWS * (products.mean(0) + 1e-6 * np.eye(width).ravel())
    counts = np.broadcast_to(0.2 / regimes + 0.8 * np.eye(regimes), (members, regimes, regimes))
    for _ in range(_STEPS):
        moments = (weights @ products + prior) / (weights.sum(2, keepdims=True) + _PRIOR_ROWS)
        whitening = np.linalg.inv(np.linalg.cholesky(moments.reshape(members, regimes, width, width)))[:, :, -series:]
        squares = (whitening.mT @ whitening).reshape(members, regimes, -1) @ products.T
        volume = np.log(np.diagonal(whitening[..., -series:], axis1=2, axis2=3)).sum(2, keepdims=True)
        moves = (counts + 0.01) / (counts + 0.01).sum(2, keepdims=True)
        value, weights, counts = _smoothed(np.ascontiguousarray(np.moveaxis(volume - 0.5 * squares, 2, 0)), moves)
    # Otherwise the search would drift to regimes that fit a few rows almost exactly.
    return _Population(np.where(weights.sum(2).min(1) < fewest, -np.inf, value), weights)


def _disturbed(weights: Float[np.ndarray, "K T"], other: Float[np.ndarray, " T"], rng: np.random.Generator) -> Any:
    """With a stretch of rows reassigned, or scattered rows, or two regimes merged and split again along `other`."""
    (regimes, length), weights, kind = weights.shape, weights.copy(), rng.integers(3)
    if kind == 0:
        first = rng.integers(length)
        weights[:, first : first + rng.integers(2, length // 3)] = rng.dirichlet(np.full(regimes, 0.3))[:, None]
    elif kind == 1:
        scattered = np.flatnonzero(rng.random(length) < 0.3)
        weights[:, scattered] = rng.dirichlet(np.ones(regimes), len(scattered)).T
    else:
        pair = rng.choice(regimes, 2, replace=False)
        weights[pair] = weights[pair].sum(0) * np.array([other > 0.5, other <= 0.5])
    return weights + 0.01


def good_starts(problem: Problem, seed: Any) -> list[Float[np.ndarray, " n"]]:
    design, found = problem.design, []
    complete = np.asarray(design.usable).min(1) > 0
    columns = np.hstack([design.regressors, design.y])[complete]
    columns = np.column_stack([np.ones(len(columns)), (columns - columns.mean(0)) / (columns.std(0) + 1e-300)])
    fixed_part = (columns, problem.engine.dims.y, hardly_more_than_exact(problem.engine))
    for number in range(_POPULATIONS):
        rng = np.random.default_rng([*np.atleast_1d(seed), number])
        guesses = (problem.guess(_MEMBERS * number + member, seed) for member in range(_MEMBERS))
        splits = np.array([guess.weights[:, complete] for guess in guesses])
        population = _improved(*fixed_part, splits)
        for _ in range(_GENERATIONS):
            parents = population.best(_PARENTS)
            children = np.array([_disturbed(rng.choice(parents.weights), split[0], rng) for split in splits])
            population = _Population(*map(np.concatenate, zip(parents, _improved(*fixed_part, children), strict=True)))
        weights = np.full((problem.engine.regimes, len(complete)), _PRIOR_ROWS / len(columns))
        weights[:, complete] += population.best(1).weights[0]
        guess = problem.guess(0, seed).following(weights)
        found.append(problem.parameterization.pack({}, problem.constants, inward=True, guess=guess))
    return found
