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


def with_matrix(k: int, y: np.ndarray) -> Callable[[], Any]:
    """The same likelihood by the library's fastest filter for a large constant matrix."""
    is_high = histories(2, k)

    def loglikelihood(params: dict[str, Any], y: jax.Array) -> jax.Array:
        flips = 0.5 * (1 - (1 - params["fastest"]) ** (params["spacing"] ** np.arange(1.0 - k, 1.0)))
        matrix = functools.reduce(jnp.kron, jnp.where(np.eye(2), 1 - flips[:, None, None], flips[:, None, None]))
        scales = params["sigma"] * jnp.where(is_high, params["multiplier"], 2 - params["multiplier"]).prod(0) ** 0.5
        densities = jax.scipy.stats.norm.logpdf(y[:, None], scale=scales)
        kernel = finite.Kernel(jnp.full(2**k, -k * np.log(2)), jnp.log(matrix)[..., None], densities.T)
        return finite.loglikelihood(kernel, True)

    return functools.partial(jax.jit(jax.value_and_grad(loglikelihood)), MARK, y)


def dense() -> None:
    y = growth("fx_mark.csv").to_numpy()
    calls = {"structured": timed(rj.Multifractal(10), MARK, y), "dense": with_matrix(10, y)}
    ours, theirs = (jax.tree.leaves(call()) for call in calls.values())
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    seconds = times(calls, 3)
    row = {name: duration(each) for name, each in seconds.items()} | {"ratio": seconds["dense"] / seconds["structured"]}
    show("Value and gradient at k = 10", [row], ".1f")


def fit() -> None:
    seconds, gigabytes, output = in_fresh_process(FIT)
    show("A default fit at k = 10", [{"time": duration(seconds), "GB": gigabytes, "result": output.strip()}], ".2f")


if __name__ == "__main__":
    run_parts({"caps": caps, "components": components, "dense": dense, "fit": fit})
