"""Every speed target, beside its peer, in one run."""

import argparse
import contextlib
import functools
import io
import itertools
import os
import pathlib
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from arch import arch_model
from arch.data import sp500
from scipy import special
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import regimejax as rj
from benchmarks.common import (
    BREAKS,
    FACTOR,
    MARKET,
    MARKOV,
    duration,
    european_stocks,
    in_fresh_process,
    latent,
    machine,
    show,
    times,
    value_and_gradient,
)
from benchmarks.first_answer import first_answers
from benchmarks.state_space import race

RELEASE = "dd3c8af"
NUTS = """
import sys
sys.path.insert(0, {source!r})
import numpy as np, regimejax as rj
rj.sample_posterior(rj.RegimeModel(rj.Regression(), rj.LatentFactor()), np.array({y}))
"""
# A process that keeps one version warm, and times a call whenever it is asked to.
SERVER = """
import sys, time, warnings
sys.path.insert(0, {source!r})
import numpy as np, regimejax as rj
from arch.data import sp500
warnings.simplefilter("ignore")
market = {market!r}
shock = dict(intercept=[0.7, 0.0], sigma=[2.5, 6.5], latent_intercept=[-1.6, 1.3], rho=[[-0.65], [-0.65]])
returns = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[:2500]

def study(observation, transition, truth):
    return rj.monte_carlo(rj.RegimeModel(observation, transition), truth, length=500, replications=512)

for line in sys.stdin:
    began = time.perf_counter()
    eval(line)
    print(time.perf_counter() - began, flush=True)
"""
AGAINST_RELEASE = {  # the call, how many jobs it holds, and the speed-up to reach and to aim for
    "Monte Carlo with t errors, per replication": (
        "study(rj.Regression(errors='t'), rj.Markov(2), market | dict(df=[6.0, 6.0]))",
        512,
        3,
        6,
    ),
    "the same, shock-driven": ("study(rj.Regression(), rj.ShockDriven(), shock)", 512, 3, 6),
    "default two-regime GJR-t `fit`, T = 2,500, warm": (
        "rj.fit(rj.RegimeModel(rj.Regression(errors='t', volatility=rj.GJR()), rj.Markov(2)), returns)",
        1,
        2.5,
        5,
    ),
}


def draw(model: rj.Model, params: dict, length: int, seed: int = 0, x: Any = None) -> np.ndarray:
    return np.asarray(model.simulate(params, jax.random.key(seed), length, x).y)


def statsmodels_score(y: np.ndarray, params: dict) -> Callable[[], Any]:
    peer = MarkovRegression(y, len(params["sigma"]), switching_variance=True)
    vector = np.r_[np.array(params["transition"])[:, :-1].T.ravel(), params["intercept"], np.square(params["sigma"])]
    return lambda: peer.score(vector)


def in_a_loop(loglikelihood: Callable, y: np.ndarray, count: int) -> Callable[[], Any]:
    """Steps of gradient ascent. This is the cost that an optimiser or a sampler pays, without a launch from Python."""

    def step(params: dict, y: jax.Array) -> tuple[dict, jax.Array]:
        value, gradient = jax.value_and_grad(loglikelihood)(params, y)
        return jax.tree.map(lambda p, g: p + 1e-9 * g, params, gradient), value

    compiled = jax.jit(lambda params, samples: jax.lax.scan(step, params, samples))
    arguments = ({name: jnp.array(value) for name, value in MARKET.items()}, jnp.tile(y, (count, 1)))
    return lambda: compiled(*arguments)


def dynamax_value(params: dict, y: jax.Array) -> jax.Array:
    from dynamax.hidden_markov_model import hmm_filter  # only these rows need it

    leave = params["transition"][jnp.array([1, 0]), jnp.array([0, 1])]
    densities = jax.scipy.stats.norm.logpdf(y[:, None], params["intercept"], params["sigma"])
    return hmm_filter(leave / leave.sum(), params["transition"], densities).marginal_loglik


def dynamax_gradient(y: np.ndarray) -> Callable[[], Any]:
    compiled, arguments = (
        jax.jit(jax.value_and_grad(dynamax_value)),
        ({k: jnp.array(v) for k, v in MARKET.items()}, jnp.array(y)),
    )
    assert np.isclose(compiled(*arguments)[0], MARKOV.loglikelihood(MARKET, y))
    return lambda: compiled(*arguments)


def numpy_breaks(theta: np.ndarray, y: np.ndarray, design: np.ndarray, k: int) -> float:
    """MB(k) one period at a time, vectorised over the hypotheses."""
    prior = (theta[:2], np.diag(theta[2:4]), theta[4] ** 2, theta[5])
    b, v, s2, n = (np.stack([part] * (k + 1)) for part in prior)
    hold, weights, total = np.r_[1 - theta[7], np.full(k, theta[6])], np.eye(k + 1)[0], 0.0
    for value, x in zip(y, design, strict=True):
        gain, error = v @ x, value - b @ x
        f = 1 + gain @ x
        log_density = special.gammaln((n + 1) / 2) - special.gammaln(n / 2) - 0.5 * np.log(np.pi * n * s2 * f)
        weights = weights * np.exp(log_density - (n + 1) / 2 * np.log1p(error**2 / (n * s2 * f)))
        total += np.log(weights.sum())
        held = weights / weights.sum() * hold
        weights = np.concatenate([[1 - held.sum()], held[:-2], [held[-2] + held[-1]]])
        share = held[-2] / weights[-1] if weights[-1] else 0.0
        updated = (
            b + gain * (error / f)[:, None],
            v - gain[:, None] * (gain / f[:, None])[..., None],
            (n + 1) / (n * s2 + error**2 / f),
            n + 1,
        )
        b, v, s2, n = (
            np.concatenate([[first], part[:-2], [share * part[-2] + (1 - share) * part[-1]]])
            for first, part in zip((*prior[:2], 1 / prior[2], prior[3]), updated, strict=True)
        )
        s2 = 1 / s2
    return total


def row(
    work: str, peer: str, ours: float, theirs: float, must: float, aim: float, ceiling: bool = False
) -> dict[str, str]:
    """A speed-up that must be reached, or a multiple of the peer's time that must not be exceeded."""
    ratio = ours / theirs if ceiling else theirs / ours
    return {
        "work": work,
        "ours": duration(ours),
        "beside": f"{peer}, {duration(theirs)}",
        "ratio": f"{ratio:.1f}x its time"
        if ceiling
        else f"{ratio:.0f}x faster"
        if ratio > 20
        else f"{ratio:.1f}x faster",
        "target": f"{must:g}x" if must else "",
        "met": "yes" if (ratio <= must if ceiling else ratio >= must) else "NO",
        "aim": f"{aim:g}x" if aim else "",
    }


def gradient_rows() -> list[dict[str, str]]:
    four = rj.RegimeModel(rj.Regression(), rj.Markov(4))
    wide = {"intercept": [0.0, 1.0, -1.0, 0.5], "sigma": [1.0, 2.0, 3.0, 5.0], "transition": 0.03 + 0.88 * np.eye(4)}
    shock = {"intercept": [0.7, 0.0], "sigma": [2.5, 6.5], "latent_intercept": [-1.6, 1.3], "rho": [[-0.65], [-0.65]]}
    y, y4, returns = draw(MARKOV, MARKET, 1000), draw(four, wide, 1000), draw(latent(), FACTOR, 1000)
    t = times(
        {
            "two": value_and_gradient(MARKOV, MARKET, y),
            "loop": in_a_loop(MARKOV.loglikelihood, y, 100),
            "dynamax loop": in_a_loop(dynamax_value, y, 100),
            "score": statsmodels_score(y, MARKET),
            "dynamax": dynamax_gradient(y),
            "four": value_and_gradient(four, wide, y4),
            "score4": statsmodels_score(y4, wide),
            "ccp": value_and_gradient(latent("ccp"), FACTOR, returns),
            "exact": value_and_gradient(latent(), FACTOR, returns),
            "shock": value_and_gradient(rj.RegimeModel(rj.Regression(), rj.ShockDriven()), shock, y),
        },
        rounds=25,
    )
    return [
        row("value and gradient, T = 1,000, K = 2", "statsmodels `score`", t["two"], t["score"], 0, 0),
        row("the same", "dynamax, jitted", t["two"], t["dynamax"], 0, 0),
        row("the same, inside a compiled loop", "statsmodels `score`", t["loop"] / 100, t["score"], 85, 200),
        row("the same, both inside a compiled loop", "dynamax", t["loop"] / 100, t["dynamax loop"] / 100, 0, 0),
        row("the same, K = 4", "statsmodels `score`", t["four"], t["score4"], 100, 500),
        row("the same, published latent filter", "our Markov filter", t["ccp"], t["two"], 10, 3, ceiling=True),
        row("the same, exact latent filter", "our published filter", t["exact"], t["ccp"], 20, 5, ceiling=True),
        row("the same, linear shock-driven", "our Markov filter", t["shock"], t["two"], 5, 0, ceiling=True),
    ]


def vmap_row() -> dict[str, str]:
    samples, both = (
        jnp.array([draw(MARKOV, MARKET, 1000, seed) for seed in range(32)]),
        jax.value_and_grad(MARKOV.loglikelihood),
    )
    params = {name: jnp.array(value) for name, value in MARKET.items()}
    at_once = jax.jit(jax.vmap(both, (None, 0)))
    in_turn = jax.jit(lambda params, samples: jax.lax.map(lambda y: both(params, y), samples))
    t = times({"vmap": lambda: at_once(params, samples), "map": lambda: in_turn(params, samples)}, rounds=25)
    return row("`jax.vmap` of the two-regime gradient over 32 samples", "`lax.map` of it", t["vmap"], t["map"], 1.3, 3)


def hamilton_rows() -> list[dict[str, str]]:
    """The gradient by the log densities and the transition matrix, from the same arrays and the same start."""
    from dynamax.hidden_markov_model import hmm_filter

    def ours(densities: jax.Array, matrix: jax.Array, initial: jax.Array) -> jax.Array:
        return rj.filters.hamilton_filter(densities, matrix, initial).loglikelihood

    def theirs(densities: jax.Array, matrix: jax.Array, initial: jax.Array) -> jax.Array:
        return hmm_filter(initial, matrix, densities).marginal_loglik

    rows, rng = [], np.random.default_rng(0)
    for regimes, batch in itertools.product((2, 10, 50), ((), (64,))):
        matrix = 0.8 * np.eye(regimes) + 0.2 * rng.dirichlet(np.ones(regimes), regimes)
        densities = -0.5 * (rng.normal(size=(*batch, 1000, 1)) - np.linspace(-2, 2, regimes)) ** 2
        arguments, calls = jax.device_put((densities, matrix, np.full(regimes, 1 / regimes))), {}
        for name, function in (("ours", ours), ("dynamax", theirs)):
            both = jax.value_and_grad(function, (0, 1))
            calls[name] = functools.partial(jax.jit(jax.vmap(both, (0, None, None)) if batch else both), *arguments)
        assert np.allclose(calls["ours"]()[1][0], calls["dynamax"]()[1][0])
        t, work = times(calls, rounds=7), f"`hamilton_filter` value and gradient, T = 1,000, K = {regimes}"
        rows.append(row(work + ", 64 samples" * bool(batch), "dynamax", t["ours"], t["dynamax"], 1, 5 * bool(batch)))
    return rows


def breaks_row() -> dict[str, str]:
    model, x = rj.MarkovBreaks(24), 5 * np.random.default_rng(0).normal(size=950)
    y, theta, design = draw(model, BREAKS, 950, x=x), np.hstack(list(BREAKS.values())), np.c_[np.ones(950), x]
    assert np.isclose(numpy_breaks(theta, y, design, 24), model.loglikelihood(BREAKS, y, x))

    def differences() -> list[float]:
        return [numpy_breaks(theta + step, y, design, 24) for step in 1e-7 * np.eye(9, 8)]

    t = times({"ours": value_and_gradient(model, BREAKS, y, x), "numpy": differences}, rounds=7)
    return row("MB(24) value and gradient, T = 950", "NumPy with forward differences", t["ours"], t["numpy"], 100, 300)


def factor_row() -> dict[str, str]:
    t, work = race(), "dynamic factor value and gradient, 4 series, T = 731"
    return row(work, "NumPy with forward differences", t["ours"], t["numpy"], 100, 0)


def fit_rows() -> list[dict[str, str]]:
    universe = {seed: draw(MARKOV, MARKET, 500, seed) for seed in range(500)}
    samples, longer = [universe[seed] for seed in range(8)], draw(MARKOV, MARKET, 756)
    work = {  # the call, how many fits it holds, and the speed-up to reach and to aim for
        "`fit`, one start, standard errors, T = 500, warm": (
            lambda: [rj.fit(MARKOV, y, starts=1).standard_errors for y in samples],
            8,
            55,
            150,
        ),
        "the same, default starts": (lambda: [rj.fit(MARKOV, y).standard_errors for y in samples], 8, 35, 75),
        "Monte Carlo with standard errors, per replication": (
            lambda: rj.monte_carlo(MARKOV, MARKET, length=500, replications=2048),
            2048,
            700,
            1500,
        ),
        "`fit_many`, 500 series, default starts, per series": (lambda: rj.fit_many(MARKOV, universe), 500, 100, 250),
        "rolling backtest that refits every period, per window": (
            lambda: rj.backtest(MARKOV, longer, train=500, window="rolling"),
            256,
            60,
            200,
        ),
    }
    calls = {name: each[0] for name, each in work.items()}
    calls["theirs"] = lambda: [MarkovRegression(y, 2, switching_variance=True).fit().bse for y in samples]
    t = times(calls, rounds=7, each=0.3)
    return [row(name, "statsmodels `fit`", t[name] / n, t["theirs"] / 8, *aims) for name, (_, n, *aims) in work.items()]


def gjr_row() -> dict[str, str]:
    """The same 2,500 days of the S&P 500, start and standard errors."""
    y = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[:2500]
    model = rj.RegimeModel(rj.Regression(errors="t", volatility=rj.GJR(start="sample")), rj.Markov(1))
    calls = {
        "ours": lambda: rj.fit(model, y, starts=1).standard_errors,
        "arch": lambda: arch_model(y, o=1, dist="t").fit(disp="off", cov_type="classic").std_err.to_numpy(),
        "arch alone": lambda: arch_model(y, o=1, dist="t").fit(disp="off").loglikelihood,
    }
    t = times(calls, rounds=15, each=0.2)
    peer = f"arch `fit` ({duration(t['arch'])} with standard errors)"
    return row("one-regime GJR-t `fit`, one start, T = 2,500, warm", peer, t["ours"], t["arch alone"], 1, 0)


def correlations_rows() -> list[dict[str, str]]:
    """Four European indices if they are at hand, each of which arch fits alone."""
    if "REGIMEJAX_DATA" not in os.environ:
        return []
    y, model = european_stocks(), rj.RegimeModel(rj.Correlations(), rj.Markov(2))
    calls = {
        "ours": lambda: rj.fit(model, y).loglikelihood,
        "arch": lambda: [arch_model(y[name]).fit(disp="off").loglikelihood for name in y],
    }
    for _ in range(3):
        calls["ours"]()
    t = times(calls, rounds=15, each=0.2)
    return [row("default `Correlations` fit, 4 x 1,859, warm", "four arch fits", t["ours"], t["arch"], 5, 0, True)]


def loop_row() -> dict[str, str]:
    """The mean round, compilations included, beside statsmodels' refit in every twentieth."""
    y, ours, theirs = draw(MARKOV, MARKET, 1500), [], []
    for rows in range(500, 1500):
        began = time.perf_counter()
        rj.fit(MARKOV, y[:rows]).forecast(1).value_at_risk(0.01)
        ours.append((ended := time.perf_counter()) - began)
        if rows % 20 == 10:
            MarkovRegression(y[:rows], 2, switching_variance=True).fit()
            theirs.append(time.perf_counter() - ended)
    work = "a round of refit and value at risk, T = 500 to 1,500"
    return row(work, "statsmodels `fit`", np.mean(ours), np.mean(theirs), 10, 30)


def grid_row() -> dict[str, str]:
    calls = {}
    for name, params in (("usual", FACTOR), ("hard", FACTOR | {"persistence": 0.99, "rho": -0.99})):
        y = draw(latent(), params, 1000)
        calls[name] = value_and_gradient(rj.evaluate(latent(), params, y).model, params, y)
    t, work = times(calls, rounds=7), "exact latent gradient at persistence 0.99, `rho` -0.99"
    return row(work, "that at 0.9, -0.7", t["hard"], t["usual"], 30, 16, ceiling=True)


@contextlib.contextmanager
def sources() -> Iterator[tuple[str, str]]:
    """The folders that hold this version and the release, whose source comes from git."""
    root = pathlib.Path(__file__).parents[1]
    packed = subprocess.check_output(["git", "archive", RELEASE, "regimejax"], cwd=root)
    with tempfile.TemporaryDirectory() as released, tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(released, filter="data")
        yield str(root), released


def release_rows() -> list[dict[str, str]]:
    """The two versions take turns, each in a process of its own. The first three rounds warm them."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": environment}

    def seconds(server: subprocess.Popen, call: str) -> float:
        print(call, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    with sources() as folders, contextlib.ExitStack() as stack:
        commands = ([sys.executable, "-c", SERVER.format(source=each, market=MARKET)] for each in folders)
        servers, rows = [stack.enter_context(subprocess.Popen(each, **pipes)) for each in commands], []
        for work, (call, jobs, *aims) in AGAINST_RELEASE.items():
            rounds = [[seconds(server, call) for server in servers] for _ in range(8)]
            rows.append(row(work, f"release {RELEASE}", *np.median(rounds[3:], axis=0) / jobs, *aims))
    return rows


def sampling_row() -> dict[str, str]:
    """Each version in a new process with no cache."""
    y = (100 * draw(latent(), FACTOR, 696)).tolist()
    with sources() as folders:
        ours, theirs = (in_fresh_process(NUTS.format(source=each, y=y))[0] for each in folders)
    return row("default NUTS, exact latent filter, T = 696", f"release {RELEASE}", ours, theirs, 2, 10)


PARTS: dict[str, Callable[[], list[dict[str, str]]]] = {
    "first": first_answers,
    "gradients": lambda: [*gradient_rows(), vmap_row(), breaks_row(), grid_row()],
    "filters": hamilton_rows,
    "fits": lambda: [*fit_rows(), loop_row()],
    "volatility": lambda: [gjr_row(), *correlations_rows()],
    "factor": lambda: [factor_row()],
    "release": release_rows,
    "sampling": lambda: [sampling_row()],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    warnings.filterwarnings("ignore", module="statsmodels")
    for part in parser.parse_args().only:
        show(machine(), PARTS[part]())
