"""How time and memory grow with the sample, the panel, k and the number of replications."""

import os

import jax
import numpy as np

import regimejax as rj
from benchmarks.common import (
    BREAKS,
    FACTOR,
    MARKET,
    MARKOV,
    duration,
    in_fresh_process,
    machine,
    run_parts,
    show,
    times,
    value_and_gradient,
)

CORRELATIONS = rj.RegimeModel(rj.Correlations(errors="t"), rj.Markov(2))
PANEL = rj.RegimeModel(rj.FactorPanel(), rj.LatentFactor("ccp"))
PRELUDE = (
    "import jax, numpy as np, regimejax as rj\nfrom benchmarks.common import *\nfrom benchmarks.scaling import *\n"
)
JOBS = {
    "Markov, 1,000,000 periods: filter and gradient": (
        "y = MARKOV.simulate(MARKET, jax.random.key(0), 1_000_000).y\n"
        "print(f'{MARKOV.filter(MARKET, y).loglikelihood:.1f}', f'{value_and_gradient(MARKOV, MARKET, y)()[0]:.1f}')"
    ),
    "MB(25), the daily HML on the market, 25,000 periods: fit": (
        "days = download('F-F_Research_Data_Factors_daily.CSV')[-25_000:]\n"
        "fit = rj.fit(rj.MarkovBreaks(), days['HML'], days['Mkt-RF']); fit.coef; print(fit.converged)"
    ),
    "Two-regime t-GARCH, all daily market returns: fit": (
        "model = rj.RegimeModel(rj.Regression(errors='t', volatility=rj.GARCH()), rj.Markov(2))\n"
        "fit = rj.fit(model, download('F-F_Research_Data_Factors_daily.CSV')['Mkt-RF']); print(fit.converged, fit)"
    ),
    "Three-regime VAR(2) of GDP, consumption and investment: fit": (
        "from statsmodels.datasets import macrodata\n"
        "y = 100 * np.log(macrodata.load_pandas().data[['realgdp', 'realcons', 'realinv']]).diff()[1:]\n"
        "print(rj.fit(rj.RegimeModel(rj.VAR(2), rj.Markov(3)), y).converged)"
    ),
    "Correlations of 30 series, 2,500 rows: fit with standard errors": (
        "fit = rj.fit(CORRELATIONS, assets(30)); print(fit.converged, len(fit.starts), [w.code for w in fit.warnings])"
    ),
    "Panel of 100 units, 708 periods: fit with standard errors": (
        "fit = rj.fit(PANEL, *panel(100)[1:]); print(fit.converged, fit.table()['std_error'].notna().all())"
    ),
}
BATCHES = {
    "Monte Carlo": ("rj.monte_carlo(MARKOV, MARKET, length=500, replications=size).summary()", (10_000, 100_000)),
    "`fit_many`": ("rj.fit_many(MARKOV, {seed: series(seed) for seed in range(size)}).table()", (500, 5_000)),
}
TIMED = """
import time
series = lambda seed: np.asarray(MARKOV.simulate(MARKET, jax.random.key(seed), 500).y)
for size in (256, {size}):
    began = time.perf_counter()
    {call}
print(time.perf_counter() - began)
"""


def panel(units: int) -> tuple[dict, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    params = FACTOR | {
        "intercept": rng.normal(0, 0.3, (2, units)),
        "coef": rng.normal(1, 0.2, (2, units, 1)),
        "loading": rng.uniform(0.5, 1.5, (2, units)) * [[1], [3]],
        "sigma": rng.uniform(1, 3, units),
    }
    x = 4 * rng.normal(size=708)
    return params, np.asarray(PANEL.simulate(params, jax.random.key(0), 708, x).y), x


def assets(series: int) -> np.ndarray:
    """Daily returns with a common factor, which explains more of them in one regime."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.8, 1.1, (2, series)) * [[0.5], [0.75]]
    correlation = np.where(np.eye(series), 1.0, loadings[:, :, None] * loadings[:, None])
    params = {"intercept": np.full(series, 0.05), "omega": rng.uniform(0.02, 0.08, series), "df": 8.0}
    params |= {"alpha": rng.uniform(0.04, 0.1, series), "beta": rng.uniform(0.82, 0.88, series)}
    params |= {"correlation": correlation, "transition": [[0.98, 0.02], [0.03, 0.97]]}
    return np.asarray(CORRELATIONS.simulate(params, jax.random.key(0), 2500).y)


def growth() -> None:
    """Each size in a process of its own, which first warms up on a few."""
    rows = []
    for name, (call, sizes) in BATCHES.items():
        for size in sizes:
            code = TIMED.format(call=call, size=size)
            _, memory, output = in_fresh_process(PRELUDE + code, os.environ.get("REGIMEJAX_CACHE", ""))
            seconds = duration(float(output))
            rows.append({"work": f"{name}, {size:,}", "time": seconds, "peak memory": f"{memory:.2f} GB"})
    show("Many fits of 500 periods, without compilation", rows)


def sizes() -> None:
    y, x = np.random.default_rng(0).normal(size=(2, 1_000_000))
    calls = {f"Markov, T = {n:,}": value_and_gradient(MARKOV, MARKET, 4 * y[:n]) for n in (10_000, 100_000, 1_000_000)}
    tree = rj.RegimeModel(rj.Regression(), rj.Markov(2), parallel=True)
    calls["Markov with parallel=True, T = 100,000"] = value_and_gradient(tree, MARKET, 4 * y[:100_000])
    for n, k in ((1_000, 25), (10_000, 25), (100_000, 25), (1_000, 100), (1_000, 400)):
        calls[f"MB({k}), T = {n:,}"] = value_and_gradient(rj.MarkovBreaks(k), BREAKS, 2 * y[:n], x[:n])
    calls |= {f"panel, N = {n}": value_and_gradient(PANEL, *panel(n)) for n in (50, 100, 250, 500)}
    show(machine(), [{"value and gradient": name, "time": duration(t)} for name, t in times(calls, rounds=5).items()])
    rows = []
    for name, code in JOBS.items():
        seconds, memory, output = in_fresh_process(PRELUDE + code)
        rows.append(
            {"in a fresh process": name, "time": duration(seconds), "peak memory": f"{memory:.2f} GB", "output": output}
        )
    show("Whole jobs", rows)


if __name__ == "__main__":
    run_parts({"sizes": sizes, "growth": growth})
