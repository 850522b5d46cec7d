"""What the benchmarks share: the papers' data, a timer, and Markdown tables."""

import argparse
import importlib.metadata
import os
import pathlib
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from tabulate import tabulate

import regimejax as rj

# Fits that fail or lie on a boundary are counted in the tables instead.
warnings.simplefilter("ignore", rj.FitWarning)

OUTPUT = pathlib.Path(__file__).parent / "output"
HAMILTON = rj.Regression(lags=4, form="mean", shared=("ar", "sigma"))
MODERATION = rj.RegimeModel(
    rj.Regression(lags=1, form="mean"), rj.Independent(intercept=rj.Markov(2), sigma=rj.Markov(2))
)
MARKOV = rj.RegimeModel(rj.Regression(), rj.Markov(2))
MARKET = {"intercept": [0.7, 0.0], "sigma": [2.5, 6.5], "transition": [[0.95, 0.05], [0.1, 0.9]]}
FACTOR = {"sigma": [0.025, 0.055], "persistence": 0.9, "threshold": 0.94, "rho": -0.7}
BREAKS = {"coef_mean": [0.2, 0.1], "coef_variance": [0.1, 0.03], "sigma": 1.8, "df": 4.2, "p00": 0.92, "p11": 0.5}


def latent(method: str = "exact", **settings: Any) -> rj.RegimeModel:
    """Switching volatility with no mean, as in the threshold paper."""
    return rj.RegimeModel(rj.Regression(intercept=False), rj.LatentFactor(method, **settings))


def download(name: str) -> pd.DataFrame:
    """The first table of a file in the folder that REGIMEJAX_DATA names."""
    if "REGIMEJAX_DATA" not in os.environ:
        sys.exit(f"This needs {name}: set REGIMEJAX_DATA to a folder that holds it (see docs/replications.md).")
    return rj.read_table(pathlib.Path(os.environ["REGIMEJAX_DATA"]) / name)


def growth(name: str) -> pd.Series:
    """In percent, of a file's only series."""
    return 100 * np.log(download(name).iloc[:, 0]).diff().dropna()


def coincident() -> pd.DataFrame:
    """Growth in percent of the four monthly US coincident indicators."""
    return 100 * np.log(download("us_coincident_2023.csv").iloc[:, :4]).diff()[1:]


def factors() -> pd.DataFrame:
    return download("F-F_Research_Data_Factors.CSV").join(download("F-F_Momentum_Factor.CSV"))


def european_stocks() -> pd.DataFrame:
    """Daily growth in percent of the DAX, SMI, CAC and FTSE."""
    return 100 * np.log(download("eustocks.csv")[["DAX", "SMI", "CAC", "FTSE"]]).diff().dropna()


def threshold_data() -> tuple[pd.Series, pd.Series]:
    """Demeaned market returns for 1990-02 to 2015-12, and the log of the previous month's last VIX close."""
    y = factors().loc["1990-02":"2015-12", "Mkt-RF"] / 100
    return y - y.mean(), np.log(download("VIXCLS.csv")["VIXCLS"].resample("MS").last().shift()).loc[y.index]


def portfolios(excess: bool = True) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Three and ten value-weighted book-to-market portfolios for 1963-07 to 2022-06, and the factors."""
    table = download("Portfolios_Formed_on_BE-ME.CSV").loc["1963-07":"2022-06"]
    market = factors().loc[table.index]
    table = table.sub(market["RF"] * excess, axis=0)
    return table.iloc[:, 1:4], table.iloc[:, 9:19], market


def times(calls: Mapping[str, Callable[[], Any]], rounds: int = 15, each: float = 0.05) -> dict[str, float]:
    """The median seconds a warm call takes until its result is ready. The calls take turns, so they share the noise."""
    for call in calls.values():
        jax.block_until_ready(call())
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            stop = time.perf_counter() + each
            while (began := time.perf_counter()) < stop:
                jax.block_until_ready(call())
                samples[name].append(time.perf_counter() - began)
    return {name: float(np.median(values)) for name, values in samples.items()}


def value_and_gradient(model: rj.Model, params: Mapping[str, Any], *data: Any) -> Callable[[], Any]:
    compiled = jax.jit(jax.value_and_grad(model.loglikelihood))
    arguments = jax.device_put(({name: np.asarray(value, float) for name, value in params.items()}, *data))
    return lambda: compiled(*arguments)


def in_fresh_process(code: str, cache: str = "off") -> tuple[float, float, str]:
    """The seconds, the peak memory in GB and the output of a script, with this folder of compiled code."""
    # Unlike getrusage, this does not count what the process held before it replaced its parent's image.
    report = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    began = time.perf_counter()
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"} | {
        "REGIMEJAX_CACHE": cache
    }
    command = [sys.executable, "-c", code + report]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    *lines, peak = result.stdout.splitlines()
    return time.perf_counter() - began, int(peak) * 1024 / 1e9, "\n".join(lines)


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def show(title: str, rows: Any, digits: str = ".3f") -> None:
    """Print a list of dicts or a DataFrame as a Markdown table."""
    print(f"\n{title}\n\n{tabulate(rows, 'keys', 'github', floatfmt=digits)}", flush=True)


def machine() -> str:
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "statsmodels"))
    return f"{os.cpu_count()} cores of {platform.machine()}, Python {platform.python_version()}, {versions}"


def beside(ours: float, published: float | None, digits: int = 2) -> str:
    """Our figure, and the published one in brackets."""
    text = "-" if np.isnan(ours) else f"{round(float(ours), digits) + 0.0:.{digits}f}"
    return text if published is None or np.isnan(published) else f"{text} [{published:.{digits}f}]"


def run_parts(parts: Mapping[str, Callable[[], None]]) -> None:
    """Run those that `--only` names, or all, and say how long each took."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        began = time.perf_counter()
        parts[name]()
        print(f"\n({name}: {(time.perf_counter() - began) / 60:.1f} minutes)", flush=True)
