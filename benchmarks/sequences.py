"""Many short sequences of counts: compilations, growth with the rows, and a race with hmmlearn."""

import time

import jax
import numpy as np
from hmmlearn import hmm

import regimejax as rj
from benchmarks.common import duration, run_parts, show, times

MODEL = rj.RegimeModel(rj.Poisson(), rj.Markov(2, "uniform"))
TRUTH = {"intercept": np.log([2.0, 5.0]), "transition": np.array([[0.95, 0.05], [0.1, 0.9]])}
START = {"intercept": np.log([1.0, 6.0]), "transition": np.array([[0.8, 0.2], [0.2, 0.8]])}


def draw(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts, their groups, and the groups' lengths of 20 to 200 rows."""
    lengths = np.random.default_rng(seed).integers(20, 201, count)
    groups = np.repeat(np.arange(count), lengths)
    return np.asarray(MODEL.simulate(TRUTH, jax.random.key(seed), len(groups), groups=groups).y), groups, lengths


def growth() -> None:
    rows = []
    for count in (1000, 10_000, 40_000):
        y, groups, _ = draw(count)
        slope = jax.jit(
            jax.value_and_grad(lambda params, y, groups=groups: MODEL.loglikelihood(params, y, groups=groups))
        )
        seconds = times({"": lambda y=y, slope=slope: slope(TRUTH, y)}, rounds=3)[""]
        rows.append({"sequences": count, "rows": len(y), "time": duration(seconds), "ns a row": 1e9 * seconds / len(y)})
    show("A value and gradient", rows, ".0f")


def race() -> None:
    """Both start evenly, from the same values. hmmlearn stops once an iteration gains under 1e-4."""
    compiled: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **details: compiled.append(event) if event.endswith("backend_compile_duration") else None
    )
    rows = []
    for seed, (name, start) in enumerate((("first fit", START), ("another sample", START), ("default starts", None))):
        y, groups, lengths = draw(10_000, seed)
        before, began = len(compiled), time.perf_counter()
        fit = rj.fit(MODEL, y, groups=groups, start=start)
        ours, programs = time.perf_counter() - began, len(compiled) - before
        theirs = hmm.PoissonHMM(2, n_iter=1000, tol=1e-4, params="tl", init_params="", implementation="scaling")
        theirs.startprob_, theirs.transmat_ = np.full(2, 0.5), START["transition"]
        theirs.lambdas_, counts, began = (
            np.exp(START["intercept"])[:, None],
            y.astype(int)[:, None],
            time.perf_counter(),
        )
        theirs.fit(counts, lengths)
        seconds = time.perf_counter() - began
        rows.append(
            {"ours": name, "compilations": programs, "time": duration(ours), "hmmlearn": duration(seconds)}
            | {
                "times faster": seconds / ours,
                "our gain in log-likelihood": fit.loglikelihood - theirs.score(counts, lengths),
            }
        )
        show("10,000 sequences, with standard errors in ours", rows[-1:], ".4g")


if __name__ == "__main__":
    run_parts({"growth": growth, "race": race})
