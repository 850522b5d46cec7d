"""The time and memory of each public call at a usual size, and at ten times that size.

Each call runs once to compile, and is then measured on fresh results. Memory is the rise in the process's peak, which
only Linux can reset.
"""

import os

os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=2"  # no quick tier
os.environ["MPLBACKEND"] = "agg"

import ctypes
import functools
import gc
import math
import pathlib
import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import regimejax as rj
from benchmarks.common import BREAKS, FACTOR, MARKET, MARKOV, duration, latent, machine, run_parts, show
from benchmarks.scaling import PANEL, panel

Calls = Iterator[tuple[str, Callable[[], Any]]]

FOLDER = tempfile.TemporaryDirectory()
FILE = pathlib.Path(FOLDER.name)
LAGGED = rj.RegimeModel(rj.Regression(lags=1), rj.Markov(2))
GARCH = rj.RegimeModel(rj.Regression(volatility=rj.GARCH()), rj.Markov(2))
OWN = rj.RegimeModel(
    rj.CustomDensity(
        lambda p, regime, y, x: jax.scipy.stats.norm.logpdf(y, scale=p["scale"][regime]),
        lambda p, regime, key, x: p["scale"][regime] * jax.random.normal(key),
        [rj.Parameter("scale", [2.0, 6.0], "positive")],
    ),
    rj.Markov(2),
)


def returns(rows: int, seed: int = 0) -> pd.Series:
    y = MARKOV.simulate(MARKET, jax.random.key(seed), rows).y
    return pd.Series(np.asarray(y), pd.bdate_range("1950", periods=rows), name="y")


def comoving(rows: int, series: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    common = rng.normal(size=rows) - 2 * (np.cumsum(rng.random(rows) < 0.05) % 2)
    y = common[:, None] * rng.uniform(0.5, 1, series) + rng.normal(size=(rows, series))
    return pd.DataFrame(y, pd.period_range("1950", periods=rows, freq="M")).add_prefix("y")


def saved(result: Any) -> None:
    result.save(FILE / "saved")
    rj.load(FILE / "saved")


def of_a_fit(prefix: str, fit: rj.Fit) -> Calls:
    """Each call gets a copy, which has computed nothing yet."""
    copy = functools.partial(pickle.loads, pickle.dumps(fit))
    yield f"{prefix}`summary`", lambda: copy().summary()
    yield f"{prefix}`smoothed`, `episodes`", lambda: copy().episodes()
    yield f"{prefix}`diagnostics`", lambda: copy().diagnostics()
    yield f"{prefix}`plot`", lambda: copy().plot(FILE / "plot.png")
    yield f"{prefix}`save`, `load`", lambda: saved(fit)


def scored(backtest: Any) -> None:
    backtest.summary(), backtest.training, backtest.coverage(), backtest.pit


def rows(size: int) -> Calls:
    y, half = returns(size), size // 2
    fit, larger = rj.fit(MARKOV, y), rj.fit(GARCH, y, starts=1)
    yield "`fit`", lambda: rj.fit(MARKOV, y)
    yield "`fit`, by EM", lambda: rj.fit(MARKOV, y, method="em", starts=1)
    yield "`evaluate`, `apply`", lambda: rj.evaluate(MARKOV, MARKET, y).apply(y)
    yield from of_a_fit("", fit)
    yield "`update`, `forecast`", lambda: fit.update(0.5).forecast(10).table()
    yield "`most_likely_path`, `sample_paths`", lambda: (fit.most_likely_path(), fit.sample_paths())
    yield "`plot_diagnostics`", lambda: fit.plot_diagnostics(FILE / "plot.png")
    yield "`profile`", lambda: fit.profile("sigma[0]").interval()
    yield "`bootstrap`", lambda: rj.bootstrap(fit, 64).table()
    yield "`monte_carlo`", lambda: rj.monte_carlo(MARKOV, MARKET, length=size, replications=64).table()
    yield "`vuong`, `compare`", lambda: (rj.vuong(fit, larger), rj.compare([fit, larger]))
    yield "`wald`", lambda: rj.wald(fit, {"intercept[0]": 0})
    yield "`select`", lambda: rj.select(MARKOV, y, regimes=(1, 2))
    yield "`switching_test`", lambda: rj.switching_test(y, replications=199)
    yield "`break_tests`", lambda: rj.break_tests(y).summary()
    yield "`backtest`, one window", lambda: scored(rj.backtest(MARKOV, y, train=half, window="fixed"))
    yield "the same, own density", lambda: scored(rj.backtest(OWN, y, train=size - 20, window="fixed", starts=1))
    yield "`sample_posterior`", lambda: rj.sample_posterior(MARKOV, y, chains=2, warmup=100, draws=100).smoothed
    yield "`simulate`, `smooth`", lambda: MARKOV.smooth(MARKET, MARKOV.simulate(MARKET, jax.random.key(0), size).y)
    yield "`maximize`, `parameterization`", lambda: (rj.maximize(MARKOV, MARKET, y), rj.parameterization(MARKOV, y))
    y.to_csv(FILE / "y.csv")
    yield "`read_table`", lambda: rj.read_table(FILE / "y.csv")


def rows_by_family(size: int) -> Calls:
    y, x, key = returns(size), np.random.default_rng(0).normal(size=size), jax.random.key(0)
    families = {
        "GARCH": (GARCH, y, None),
        "latent factor": (latent(), np.asarray(latent().simulate(FACTOR, key, size).y), None),
        "MB(25)": (rj.MarkovBreaks(), np.asarray(rj.MarkovBreaks().simulate(BREAKS, key, size, x).y), x),
        "dynamic factor": (rj.RegimeModel(rj.DynamicFactor(), rj.Markov(2)), comoving(size, 4), None),
    }
    for name, arguments in families.items():
        fit = rj.fit(*arguments, starts=1)
        yield f"{name}: `fit`", functools.partial(rj.fit, *arguments, starts=1)
        yield from of_a_fit(f"{name}: ", fit)
    exact, y = rj.MarkovBreaks(None), families["MB(25)"][1][: size // 4]
    yield "MB without truncation, on a quarter of the rows: `smooth`", lambda: exact.smooth(BREAKS, y, x[: len(y)])


def series(size: int) -> Calls:
    _, units, market = panel(5 * size)
    families = {
        "VAR": (rj.RegimeModel(rj.VAR(1), rj.Markov(2)), comoving(640, size), None),
        "dynamic factor, of twice as many": (
            rj.RegimeModel(rj.DynamicFactor(), rj.Markov(2)),
            comoving(160, 2 * size),
            None,
        ),
        "panel, of five times as many": (PANEL, units, market),
    }
    for name, (model, y, x) in families.items():
        fit, ahead = rj.fit(model, y, x, starts=1), None if x is None else x[-10:]
        yield f"{name}: `fit`", functools.partial(rj.fit, model, y, x, starts=1)
        yield from of_a_fit(f"{name}: ", fit)
        yield f"{name}: `forecast`", lambda fit=fit, ahead=ahead: fit.forecast(10, ahead, draws=2000).table()
        if name == "VAR":
            yield "VAR: `response_bands`", functools.partial(fit.response_bands, draws=100)
    many = pd.concat({seed: returns(500, seed) for seed in range(32 * size)}, axis=1)
    fits = rj.fit_many(MARKOV, many)
    yield "`fit_many`, of 32 times as many", lambda: rj.fit_many(MARKOV, many).table()
    yield "their `smoothed`, `forecast`", lambda: (fits.smoothed, fits.forecast(5).value_at_risk())
    yield "their `update`, `save`, `load`", lambda: saved(fits.update(many[-1:].shift(1, freq="B")))


def groups(size: int) -> Calls:
    years = pd.date_range("1960", periods=41, freq="YS")
    index = pd.MultiIndex.from_product([[f"firm {n}" for n in range(size)], years], names=["firm", "year"])
    whole = pd.Series(np.asarray(MARKOV.simulate(MARKET, jax.random.key(0), len(index)).y), index)
    is_new = index.get_level_values("year") == years[-1]
    y, options = whole[~is_new], {"groups": "firm", "starts": 1}
    fit = rj.fit(MARKOV, y, **options)
    yield "`fit`", lambda: rj.fit(MARKOV, y, **options)
    yield "`fit`, with `exclude`", lambda: rj.fit(MARKOV, y, exclude=slice("1970", "1972"), **options)
    yield from of_a_fit("", fit)
    yield "`update`", lambda: fit.update(whole[is_new], groups="firm")
    yield "`apply`", lambda: fit.apply(whole, groups="firm")
    yield "`sequence`, `forecast`", lambda: fit.forecast(5, group="firm 1")
    yield "`most_likely_path`, `sample_paths`", lambda: (fit.most_likely_path(), fit.sample_paths(100))
    yield "`bootstrap`", lambda: rj.bootstrap(fit, 32)
    yield "`backtest`", lambda: scored(rj.backtest(MARKOV, y, train=36, **options))
    yield "`backtest`, own density", lambda: rj.backtest(OWN, y, train=39, **options)


def horizon(size: int) -> Calls:
    y = returns(1000)
    fit, garch = rj.fit(LAGGED, y), rj.fit(GARCH, y, starts=1)
    var = rj.fit(rj.RegimeModel(rj.VAR(1), rj.Markov(2)), comoving(640, 3), starts=1)
    posterior = rj.sample_posterior(LAGGED, y, chains=2, warmup=100, draws=100)
    breaks = rj.fit(rj.MarkovBreaks(), y, starts=1)
    for name, result in {"AR": fit, "GARCH": garch, "MB(25)": breaks, "posterior": posterior}.items():
        yield f"{name}: `forecast`", lambda result=result: result.forecast(size).table()
    yield "`cumulative`, `portfolio`", lambda: var.forecast(size).cumulative().portfolio([1, 1, 1]).value_at_risk()
    yield "`Forecast.plot`", lambda: fit.forecast(size).plot(FILE / "plot.png")
    yield "`model.forecast`", lambda: GARCH.forecast(garch.params, size, y, key=jax.random.key(0))
    yield "`impulse_responses`, `variance_decomposition`", lambda: var.variance_decomposition(size)
    yield "`response_bands`", lambda: var.response_bands(size)


def draws(size: int) -> Calls:
    y = returns(500)
    fit, null = rj.fit(LAGGED, y), rj.fit(LAGGED, y, fixed={"ar": 0.0})
    sample = functools.partial(rj.sample_posterior, LAGGED, y, chains=2, warmup=100, draws=size)
    posterior = sample()
    study = functools.partial(rj.monte_carlo, MARKOV, MARKET, length=500, replications=size)

    def checkpointed() -> None:
        (FILE / "study").unlink(missing_ok=True)
        study(checkpoint=FILE / "study", statistic=lambda replication: replication.y.mean())

    yield "`forecast`, of 20 times as many", lambda: fit.forecast(10, draws=20 * size).table()
    yield "`sample_paths`", lambda: fit.sample_paths(size)
    yield "`response_bands`", lambda: fit.response_bands(draws=size)
    yield "`sample_posterior`", lambda: sample().summary()
    yield "`posterior_predictive`, `prior_predictive`", lambda: posterior.prior_predictive(size)
    yield "`to_arviz`", posterior.to_arviz
    yield "posterior: `save`, `load`", lambda: saved(posterior)
    yield "`monte_carlo`", lambda: study().summary()
    yield "the same, with a statistic and a checkpoint", checkpointed
    yield "`bootstrap`", lambda: rj.bootstrap(fit, size).table()
    yield (
        "`likelihood_ratio`, of a tenth as many",
        lambda: rj.likelihood_ratio(null, fit, bootstrap=True, replications=size // 10),
    )
    yield "`switching_test`", lambda: rj.switching_test(y, replications=size)
    yield "`fit`, from as many starts", lambda: rj.fit(LAGGED, y, starts=size).summary()


def windows(size: int) -> Calls:
    y = returns(500 + size)

    def checkpointed() -> None:
        (FILE / "backtest").unlink(missing_ok=True)
        rj.backtest(MARKOV, y, train=500, window="rolling", checkpoint=FILE / "backtest")

    yield "`backtest`, rolling", lambda: scored(rj.backtest(MARKOV, y, train=500, window="rolling"))
    yield "the same, with a checkpoint", checkpointed
    yield "`backtest`, expanding", lambda: scored(rj.backtest(MARKOV, y, train=500))


def _megabytes(field: str) -> float:
    lines = pathlib.Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1000


def measured(call: Callable[[], Any]) -> tuple[float, float]:
    """The least seconds of up to three runs, and the megabytes of the first."""
    call()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    pathlib.Path("/proc/self/clear_refs").write_text("5")
    before, seconds = _megabytes("VmRSS"), []
    while len(seconds) < 3 and sum(seconds) < 2:
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
        if len(seconds) == 1:
            memory = _megabytes("VmHWM") - before
    return min(seconds), memory


def growth(calls: Callable[[int], Calls], size: int) -> None:
    """A power of one is linear, and two is quadratic."""
    small, large = ({name: measured(call) for name, call in calls(each)} for each in (size, 10 * size))
    table = [
        {
            "call": name,
            "time": duration(seconds),
            "at ten times": duration(large[name][0]),
            "power": math.log10(large[name][0] / seconds),
            "MB": round(memory),
            "MB at ten times": round(large[name][1]),
        }
        for name, (seconds, memory) in small.items()
    ]
    show(f"{calls.__name__.replace('_', ' ').capitalize()}: {size:,} and {10 * size:,}", table, ".1f")


SIZES = {rows: 2000, rows_by_family: 1000, series: 2, groups: 100, horizon: 25, draws: 1000, windows: 200}

if __name__ == "__main__":
    print(machine())
    run_parts({calls.__name__: functools.partial(growth, calls, size) for calls, size in SIZES.items()})
