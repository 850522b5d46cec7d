"""Systems whose shocks move the regimes: each filter beside a particle filter, its bias in `rho`, and its time."""

from typing import Any

import jax
import numpy as np
from scipy import linalg, special

import regimejax as rj
from benchmarks.common import download, duration, run_parts, show, times, value_and_gradient

TRANSITIONS = {"nodes": rj.LatentFactor(), "published": rj.LatentFactor("ccp"), "shock-driven": rj.ShockDriven()}
DRIFTS, CYCLE, SIGMA = np.array([-1.3, 0.95]), np.array([[1.25, -0.35], [1.0, 0.0]]), 0.8
PERSISTENCE, THRESHOLD, INDEX = 0.75, -2.1, np.array([0.15, 1.65])


def lams_growth() -> np.ndarray:
    return 100 * np.diff(np.log(download("lam_gnp.csv")["gnp"].to_numpy()[:152]))


def lams_model(name: str) -> rj.RegimeModel:
    return rj.RegimeModel(rj.TrendCycle(), TRANSITIONS[name])


def lams_params(name: str, rho: float) -> dict[str, Any]:
    own = {"intercept": DRIFTS, "cycle_ar": CYCLE[0], "sigma": SIGMA}
    if name == "shock-driven":
        return own | {"latent_intercept": INDEX, "rho": [[rho]] * 2}
    return own | {"persistence": PERSISTENCE, "threshold": THRESHOLD, "rho": rho}


def particle_filter(y: np.ndarray, rho: float, is_lagged: bool, seed: int, count: int = 400_000) -> float:
    """The log-likelihood of Lam's model. A particle has a cycle and a regime, so a row gives away its shock."""
    rng, total, noise = np.random.default_rng(seed), 0.0, np.sqrt(1 - rho**2)
    cycle = rng.multivariate_normal(np.zeros(2), linalg.solve_discrete_lyapunov(CYCLE, np.diag([SIGMA**2, 0])), count)
    factor, shock = rng.normal(size=count) / np.sqrt(1 - PERSISTENCE**2), rng.normal(size=count)
    regime = 1 * (rng.random(count) < special.ndtr(INDEX[0]) / (special.ndtr(INDEX[0]) + special.ndtr(-INDEX[1])))
    sides = np.array([[-1.0], [1.0]])
    for value in y:
        shocks = (value - DRIFTS[:, None] + cycle[:, 0] - cycle @ CYCLE[0]) / SIGMA
        mean = PERSISTENCE * factor + rho * shock - THRESHOLD if is_lagged else INDEX[regime] + rho * shocks
        chances = special.ndtr(sides * mean / noise)
        weights = (chances * np.exp(-0.5 * shocks**2)).ravel() / (SIGMA * np.sqrt(2 * np.pi))
        total += np.log(weights.sum() / count)
        chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + rng.random()) / count)
        regime, parent = np.divmod(chosen, count)
        shock = shocks[regime, parent]
        cycle = cycle[parent] @ CYCLE.T + np.outer(SIGMA * shock, [1, 0])
        if is_lagged:
            beyond = special.ndtri(rng.random(count) * chances[regime, parent])
            factor = THRESHOLD + mean[parent] - sides[regime, 0] * noise * beyond
    return total


def accuracy() -> None:
    y, rows = lams_growth(), []
    runs = {lagged: [particle_filter(y, 0.6, lagged, seed) for seed in range(4)] for lagged in (True, False)}
    for name in TRANSITIONS:
        model, params, particles = lams_model(name), lams_params(name, 0.6), runs[name != "shock-driven"]
        row = {"filter": name, "log-likelihood": float(model.loglikelihood(params, y)), "particles": np.mean(particles)}
        seconds = times({name: value_and_gradient(model, params, y)})[name]
        rows.append(row | {"their error": np.std(particles, ddof=1) / 2, "value and gradient": duration(seconds)})
    show("Lam's model at rho = 0.6", rows)


def bias(replications: int = 100, length: int = 384) -> None:
    """Samples are from the true process, and each fit is one search from the truth."""
    rows, truth = [], {"intercept": [-2.0, 1.0], "cycle_ar": [0.6], "sigma": 0.8}
    for name, transition in TRANSITIONS.items():
        model = rj.RegimeModel(rj.TrendCycle(1), transition)
        params = truth | {key: value for key, value in lams_params(name, 0.6).items() if key not in truth}
        params |= {"threshold": -1.0} if "threshold" in params else {"latent_intercept": [-0.5, 1.2]}
        samples = (np.asarray(model.simulate(params, jax.random.key(n), length).y) for n in range(replications))
        found = [np.ravel(rj.fit(model, y, start=params, covariance=None).params["rho"])[0] for y in samples]
        error = np.std(found, ddof=1) / np.sqrt(replications)
        rows.append({"filter": name, "mean": np.mean(found), "its error": error, "median": np.median(found)})
    show(f"Estimates of a rho of 0.6, in {replications} samples of {length} rows", rows)


if __name__ == "__main__":
    run_parts({"accuracy": accuracy, "bias": bias})
