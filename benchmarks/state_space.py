"""Kim's filter: its error against the sum over paths, a NumPy version to race, and how its cost grows."""

import itertools
import time
from typing import Any

import jax
import numpy as np
from scipy import linalg, special

import regimejax as rj
from benchmarks.common import duration, in_fresh_process, run_parts, show, times, value_and_gradient

MODEL = rj.RegimeModel(rj.DynamicFactor(), rj.Markov(2))
# About the estimates from four monthly US series.
COINCIDENT = {
    "intercept": [-2.8, 0.0],
    "loading": [0.1, 0.53, 0.18, 0.47],
    "level": [0.17, 0.33, 0.29, 0.32],
    "error_ar": [[0.2, 0.54], [-0.06, -0.12], [-0.15, -0.06], [-0.56, -0.33]],
    "sigma": [0.11, 0.46, 0.51, 0.79],
    "transition": [[0.8, 0.2], [0.017, 0.983]],
}
LAM = {"intercept": [-1.29, 0.95], "cycle_ar": [1.26, -0.35], "sigma": 0.8, "transition": [[0.44, 0.56], [0.05, 0.95]]}
DRIFT = {"sigma": [0.36, 0.89], "drift": [0.1], "transition": [[0.96, 0.04], [0.07, 0.93]]}
MANY_SERIES = """
import jax, numpy as np, regimejax as rj
from benchmarks.state_space import COINCIDENT, MODEL
truth = COINCIDENT | {{name: np.resize(COINCIDENT[name], (30, *np.shape(COINCIDENT[name])[1:])) for name in {own}}}
y = np.array(MODEL.simulate(truth, jax.random.key(0), 731).y)
y[:120, 0] = y[-1, :10] = np.nan
fit = rj.fit(MODEL, y)
print(fit.converged, len(fit.starts))
"""


def factor_system(params: dict[str, Any]) -> list[tuple]:
    """Each regime's c, A, Q, d, Z and H, with the factor and two lags of each error in the state."""
    p, count = {name: np.array(value) for name, value in params.items()}, len(params["sigma"])
    moves = linalg.block_diag(0.0, *([row, [1, 0]] for row in p["error_ar"]))
    shocks = np.diag(np.r_[1.0, np.kron(p["sigma"] ** 2, [1, 0])])
    loadings = np.column_stack([p["loading"], np.kron(np.eye(count), [1, 0])])
    return [
        (each * np.eye(len(moves))[0], moves, shocks, p["level"], loadings, 0 * np.eye(count))
        for each in p["intercept"]
    ]


def _stationary(systems: list[tuple], chain: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    means = [np.linalg.solve(np.eye(len(c)) - a, c) for c, a, *_ in systems]
    covariances = [linalg.solve_discrete_lyapunov(a, q) for _, a, q, *_ in systems]
    return np.array([chain[1, 0], chain[0, 1]]) / (chain[1, 0] + chain[0, 1]), np.array(means), np.array(covariances)


def _kalman_step(system: tuple, mean: np.ndarray, covariance: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, ...]:
    """For many beliefs at once: the row's log density, and the new means and covariances."""
    c, a, q, d, z, h = system
    mean, covariance = c + mean @ a.T, a @ covariance @ a.T + q
    error, shared = row - d - mean @ z.T, covariance @ z.T
    inverse = np.linalg.inv(z @ shared + h)
    weighted = inverse @ error[..., None]
    log_density = 0.5 * (np.linalg.slogdet(inverse / (2 * np.pi))[1] - (error * weighted[..., 0]).sum(-1))
    return log_density, mean + (shared @ weighted)[..., 0], covariance - shared @ inverse @ shared.mT


def numpy_kim(params: dict[str, Any], y: np.ndarray) -> float:
    """The factor model's log-likelihood, one period at a time, vectorised over the old regime."""
    systems, chain, total = factor_system(params), np.array(params["transition"]), 0.0
    shares, mean, covariance = _stationary(systems, chain)
    for row in y:
        logs, means, covariances = map(
            np.array, zip(*(_kalman_step(s, mean, covariance, row) for s in systems), strict=True)
        )
        joint = np.exp(logs) * shares * chain.T
        total, shares = total + np.log(joint.sum()), joint.sum(1) / joint.sum()
        weights = joint / joint.sum(1, keepdims=True)
        mean = (weights[..., None] * means).sum(1)
        gaps = means - mean[:, None]
        covariance = (weights[..., None, None] * (covariances + gaps[..., None] * gaps[..., None, :])).sum(1)
    return total


def over_paths(systems: list[tuple], chain: np.ndarray, y: np.ndarray, start: tuple | None) -> tuple[np.ndarray, ...]:
    """With nothing merged: the log-likelihood, and regime 1's filtered and smoothed probabilities."""
    shares, mean, covariance = _stationary(systems, chain) if start is None else start
    logs, paths, filtered = np.log(shares), np.arange(2)[:, None], []
    for row in y:
        steps = [_kalman_step(system, mean, covariance, row) for system in systems]
        densities, mean, covariance = (np.concatenate(each) for each in zip(*steps, strict=True))
        paths = np.column_stack([np.tile(paths, (2, 1)), np.repeat([0, 1], len(paths))])
        logs = np.tile(logs, 2) + np.log(chain[paths[:, -2], paths[:, -1]]) + densities
        filtered.append(special.softmax(logs) @ paths[:, -1])
    return special.logsumexp(logs), np.array(filtered), special.softmax(logs) @ paths[:, 1:]


def accuracy(samples: int = 100, length: int = 12) -> None:
    one, moves = np.ones((1, 1)), np.array([LAM["cycle_ar"], [1, 0]])
    cycle = [
        (np.zeros(2), moves, np.diag([0.64, 0]), np.array([d]), np.array([[1.0, -1]]), 0 * one)
        for d in LAM["intercept"]
    ]
    level = [(np.zeros(1), one, 0.01 * one, np.zeros(1), one, sigma**2 * one) for sigma in DRIFT["sigma"]]
    given = (np.array([7, 4]) / 11, np.zeros((2, 1)), np.ones((2, 1, 1)))
    rows = []
    for observation, params, systems, start in (
        (rj.DynamicFactor(), COINCIDENT, factor_system(COINCIDENT), None),
        (rj.TrendCycle(), LAM, cycle, None),
        (rj.DriftingRegression(start=(0.0, 1.0)), DRIFT, level, given),
    ):
        model, gaps = rj.RegimeModel(observation, rj.Markov(2)), []
        for number in range(samples):
            y = np.asarray(model.simulate(params, jax.random.key(number), length).y).reshape(length, -1)
            ours, exact = model.smooth(params, y), over_paths(systems, np.array(params["transition"]), y, start)
            found = (ours.loglikelihood, ours.filtered[:, 1], ours.smoothed[:, 1])
            gaps.append([np.abs(np.asarray(a) - b).max() for a, b in zip(found, exact, strict=True)])
        cells = (f"{np.median(each):.4f}; {np.max(each):.3f}" for each in np.transpose(gaps))
        rows.append(
            {"model": type(observation).__name__}
            | dict(zip(("log-likelihood", "filtered", "smoothed"), cells, strict=True))
        )
    show(f"The median and the largest, over {samples} samples, of the worst error in {length} periods", rows)


def race() -> dict[str, float]:
    """The seconds for a value and gradient in 731 months, here and by forward differences in NumPy."""
    y = np.asarray(MODEL.simulate(COINCIDENT, jax.random.key(0), 731).y)
    assert np.isclose(numpy_kim(COINCIDENT, y), MODEL.loglikelihood(COINCIDENT, y))
    free = rj.fit(MODEL, y, start=COINCIDENT).nparams
    return times(
        {
            "ours": value_and_gradient(MODEL, COINCIDENT, y),
            "numpy": lambda: [numpy_kim(COINCIDENT, y) for _ in range(free + 1)],
        },
        rounds=3,
    )


def growth() -> None:
    rows = []
    for length, has_gap in itertools.product((1000, 4000, 16_000), (False, True)):
        y = np.array(MODEL.simulate(COINCIDENT, jax.random.key(0), length).y)
        y[500:510] = np.nan if has_gap else y[500:510]
        seconds = times({"": value_and_gradient(MODEL, COINCIDENT, y)}, rounds=3)[""]
        rows.append({"periods": length, "with a gap": has_gap, "value and gradient": duration(seconds)})
    show("Four series", rows)


def many_series() -> None:
    began = time.perf_counter()
    _, peak, output = in_fresh_process(MANY_SERIES.format(own=("loading", "level", "error_ar", "sigma")))
    print(
        f"\n30 series and 731 months: {time.perf_counter() - began:.0f} s, {peak:.2f} GB; converged, starts: {output}"
    )


if __name__ == "__main__":
    run_parts({"accuracy": accuracy, "growth": growth, "many": many_series})
