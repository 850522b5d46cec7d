"""How the cost of a structured chain grows with its cap or its components, beside the same chain with its matrix."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import regimejax as rj
from benchmarks.common import MARKET, MARKOV, duration, growth, in_fresh_process, run_parts, show, times
from benchmarks.common import value_and_gradient as timed
from regimejax.kernels import finite
from regimejax.numerics.chains import histories

MARK = {"multiplier": 1.326, "sigma": 0.643, "fastest": 0.959, "spacing": 2.7}
FIT = """
import regimejax as rj
from benchmarks.common import growth
fit = rj.fit(rj.Multifractal(10), growth("fx_mark.csv"))
print(f"{fit.loglikelihood:.3f}", len(fit.starts), "starts", [each.code for each in fit.warnings])
"""


def caps() -> None:
    y, rows = MARKOV.simulate(MARKET, jax.random.key(0), 2000).y, []
    params = {name: MARKET[name] for name in ("intercept", "sigma")} | {"length": [30.0, 10.0], "size": [2.0, 2.0]}
    for cap in (10, 30, 100, 300, 1000, 3000):
        seconds = times({"": timed(rj.RegimeModel(rj.Regression(), rj.SemiMarkov(2, cap)), params, y)}, 5)[""]
        rows.append({"cap": cap, "time": duration(seconds), "ns for each row and age": 1e9 * seconds / len(y) / cap})
    show("Value and gradient of SemiMarkov(2, cap), T = 2,000", rows, ".1f")


def components() -> None:
    y, rows = growth("fx_mark.csv").to_numpy(), []
    for k in (4, 6, 8, 10, 12):
        seconds = times({"": timed(rj.Multifractal(k), MARK, y)}, 3)[""]
        rows.append({"k": k, "time": duration(seconds), "ns over T k 2^k": 1e9 * seconds / (len(y) * k * 2**k)})
    show(f"Value and gradient of Multifractal(k), T = {len(y):,}", rows, ".1f")


def by_our_kernel(matrix: jax.Array, log_densities: jax.Array) -> jax.Array:
    """The library's fastest filter for a large constant matrix, whose derivative is one product of two tables."""
    start = jnp.full(len(matrix), -np.log(len(matrix)))
    return finite.loglikelihood(finite.Kernel(start, jnp.log(matrix)[..., None], log_densities.T), True)


def by_a_plain_scan(matrix: jax.Array, log_densities: jax.Array) -> jax.Array:
    """Hamilton's filter as one would write it, differentiated by JAX."""

    def step(filtered: jax.Array, densities: jax.Array) -> tuple[jax.Array, jax.Array]:
        joint = (matrix @ filtered) * densities
        return joint / joint.sum(), jnp.log(joint.sum())

    return jax.lax.scan(step, jnp.full(len(matrix), 1 / len(matrix)), jnp.exp(log_densities))[1].sum()


def with_matrix(dense_filter: Callable, k: int, y: np.ndarray) -> Callable[[], Any]:
    is_high = histories(2, k)

    def loglikelihood(params: dict[str, Any], y: jax.Array) -> jax.Array:
        flips = 0.5 * (1 - (1 - params["fastest"]) ** (params["spacing"] ** np.arange(1.0 - k, 1.0)))
        matrix = functools.reduce(jnp.kron, jnp.where(np.eye(2), 1 - flips[:, None, None], flips[:, None, None]))
        scales = params["sigma"] * jnp.where(is_high, params["multiplier"], 2 - params["multiplier"]).prod(0) ** 0.5
        return dense_filter(matrix, jax.scipy.stats.norm.logpdf(y[:, None], scale=scales))

    return functools.partial(jax.jit(jax.value_and_grad(loglikelihood)), MARK, y)


def dense() -> None:
    y = growth("fx_mark.csv").to_numpy()
    calls = {"structured": timed(rj.Multifractal(10), MARK, y)}
    calls |= {each.__name__: with_matrix(each, 10, y) for each in (by_our_kernel, by_a_plain_scan)}
    ours, *theirs = (jax.tree.leaves(call()) for call in calls.values())
    np.testing.assert_allclose(theirs, [ours] * 2, rtol=1e-7)
    seconds = times(calls, 3)
    rows = [{"filter": name, "time": duration(t), "ratio": t / seconds["structured"]} for name, t in seconds.items()]
    show("Value and gradient at k = 10", rows, ".1f")


def fit() -> None:
    seconds, gigabytes, output = in_fresh_process(FIT)
    show("A default fit at k = 10", [{"time": duration(seconds), "GB": gigabytes, "result": output.strip()}], ".2f")


if __name__ == "__main__":
    run_parts({"caps": caps, "components": components, "dense": dense, "fit": fit})
