"""How soon Ctrl-C ends long calls, from Python and from the shell, while they compile and while they run."""

import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

from benchmarks.common import machine, run_parts, show

SETUP = """
import signal, warnings, jax, numpy as np, optax, regimejax as rj
from benchmarks.common import *
signal.signal(signal.SIGINT, signal.default_int_handler)
y = np.random.default_rng(0).normal(size=20_000) * np.repeat([1, 3] * 100, 100)
factor, many = rj.RegimeModel(rj.DynamicFactor(), rj.Markov(2)), y[:2000, None] + np.resize(y, (40, 2001))[:, 1:].T
{before}
print(flush=True)
try:
    {call}
except KeyboardInterrupt:
    print("interrupted", flush=True)
"""
FITTED = "fit = rj.fit(MARKOV, y, starts=1)"
CALLS = {
    "`fit`": ("", "rj.fit(factor, many)"),
    "`fit`, by Optax": ("", "rj.fit(latent(), y, method=optax.sgd(1e-9), steps=10**6)"),
    "`fit_many`": ("", "rj.fit_many(rj.MarkovBreaks(), dict.fromkeys(range(50), y))"),
    "`select`": ("", "rj.select(MARKOV, y, regimes=range(4, 9), workers=1)"),
    "`backtest`": ("", "rj.backtest(rj.MarkovBreaks(), y, train=19_000)"),
    "`monte_carlo`": ("", "rj.monte_carlo(latent(), FACTOR, length=20_000, replications=1000, start='search')"),
    "`sample_posterior`": ("", "rj.sample_posterior(MARKOV, y, chains=1, draws=10**6)"),
    "`bootstrap`": (FITTED, "rj.bootstrap(fit, 10**5, start='search')"),
    "`forecast`": ("fit = rj.evaluate(rj.MarkovBreaks(), BREAKS, y, y[::-1])", "fit.forecast(2500, y[:2500]).table()"),
    "`maximize`": ("", "rj.maximize(latent(nodes=128), FACTOR, y[:5000] / 50); rj.fit(factor, many)"),
    "`break_tests`": ("", "rj.break_tests(np.tile(y, 5), lags=3)"),
    "`switching_test`": ("", "rj.switching_test(y, replications=10**6)"),
}
DELAYS = (1.5, 4.0, 12.0)


def interrupted(command: list[str], delay: float, announces: bool) -> tuple[float, float, int]:
    """The seconds until the call has ended and until the process has, and its exit status."""
    with tempfile.TemporaryDirectory() as cache:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        start = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
        with subprocess.Popen(["env", f"REGIMEJAX_CACHE={cache}", *command], **pipes, **start) as process:
            if announces:
                process.stdout.readline()
            time.sleep(delay)
            began = time.perf_counter()
            process.send_signal(signal.SIGINT)
            process.stdout.readline()
            ended = time.perf_counter() - began
            status = process.wait()
            return ended, time.perf_counter() - began, status


def row(name: str, command: list[str], announces: bool = True) -> dict:
    ended, exited, statuses = zip(*(interrupted(command, delay, announces) for delay in DELAYS), strict=True)
    return {"call": name, "ended": max(ended), "exited": max(exited), "exit statuses": sorted(set(statuses))}


def python() -> None:
    scripts = {name: SETUP.format(before=before, call=call) for name, (before, call) in CALLS.items()}
    show("The most seconds after Ctrl-C", [row(name, [sys.executable, "-c", s]) for name, s in scripts.items()], ".2f")


def shell() -> None:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.DataFrame({"y": np.random.default_rng(0).normal(size=50_000)}).to_csv(file.name, index=False)
        commands = {"fit": ["--regimes", "6"], "backtest": ["--train", "40000"]}
        leading = [sys.executable, "-m", "regimejax"]
        rows = [row(name, [*leading, name, file.name, *more], False) for name, more in commands.items()]
    show("The same from the shell", rows, ".2f")


if __name__ == "__main__":
    print(machine())
    run_parts({"python": python, "shell": shell})
