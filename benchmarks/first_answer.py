"""What users wait for: a new process that imports, fits, prints the summary, smooths and forecasts."""

import compileall
import pathlib
import tempfile

import numpy as np

import regimejax
from benchmarks.common import in_fresh_process

GDP = "rj.gdp_growth()"
# statsmodels ships three quarterly series of about the same length as those that VAR textbooks use.
MACRO = """
import importlib.util, pathlib, numpy as np, pandas as pd
folder = pathlib.Path(importlib.util.find_spec("statsmodels").origin).parent
macro = pd.read_csv(folder / "datasets/macrodata/macrodata.csv")
"""
THEIRS = f"""{MACRO}
import statsmodels.api as sm
print(sm.tsa.MarkovRegression(100 * np.diff(np.log(macro["realgdp"])), 2, switching_variance=True).fit().summary())
"""
OURS = """{setup}
import regimejax as rj
fit = rj.fit({model}, {data})
print(fit.summary(), fit.smoothed.tail(), fit.forecast(4).quantile(0.05))
"""
SERIES = "pd.concat([100 * np.log(macro['realgdp']).diff(), macro[['infl', 'tbilrate']]], axis=1)[-175:]"
HAMILTON = "rj.Regression(lags=4, form='mean', shared=('ar', 'sigma'))"
DAILY = """
import importlib.util, pathlib, numpy as np, pandas as pd
folder = pathlib.Path(importlib.util.find_spec("arch").origin).parent
returns = 100 * np.diff(np.log(pd.read_csv(folder / "data/sp500/sp500.csv.gz")["Adj Close"]))[:2500]
"""
# Four series of 731 months, as a factor with rare recessions would give them.
MONTHLY = """
import numpy as np
rng = np.random.default_rng(0)
low = np.convolve(rng.random(731) < 0.015, np.ones(8))[:731] > 0
errors = rng.normal(size=(732, 4)) * [0.11, 0.46, 0.51, 0.79]
indicators = (rng.normal(size=731) - 2.8 * low)[:, None] * [0.1, 0.53, 0.18, 0.47] + errors[1:] - 0.2 * errors[:-1]
"""
SETUP = {SERIES: MACRO, "returns": DAILY, "indicators": MONTHLY}
GJR = "rj.Regression(errors='t', volatility=rj.GJR())"
ROWS = {  # the model, its data, and the most that may be waited with an empty cache and with a full one
    "two regimes, GDP growth": ("rj.RegimeModel(rj.Regression(), rj.Markov(2))", GDP, 2.3, 1.3),
    "Hamilton's AR(4)": (f"rj.RegimeModel({HAMILTON}, rj.Markov(2))", GDP, 3.6, 1.4),
    "`MarkovBreaks()`": ("rj.MarkovBreaks()", GDP, 3.8, 1.4),
    "two-regime VAR(2), three series": ("rj.RegimeModel(rj.VAR(2), rj.Markov(2))", SERIES, 5, 1.6),
    "exact latent factor": ("rj.RegimeModel(rj.Regression(), rj.LatentFactor())", GDP, 5.5, 1.6),
    "two-regime GJR-t, 2,500 days": (f"rj.RegimeModel({GJR}, rj.Markov(2))", "returns", np.inf, np.inf),
    "dynamic factor, 4 series, 731 months": (
        "rj.RegimeModel(rj.DynamicFactor(), rj.Markov(2))",
        "indicators",
        np.inf,
        np.inf,
    ),
}


def first_answers(only: str = "", rounds: int = 3) -> list[dict[str, str]]:
    compileall.compile_dir(pathlib.Path(regimejax.__file__).parent, quiet=1)  # as installing does
    rows = []
    for name, (model, data, *limits) in ROWS.items():
        if only not in name:
            continue
        code, seconds = OURS.format(setup=SETUP.get(data, ""), model=model, data=data), []
        for _ in range(rounds):
            with tempfile.TemporaryDirectory() as cache:
                seconds.append([in_fresh_process(each, cache)[0] for each in (code, THEIRS, code)])
        empty, theirs, full = np.median(seconds, axis=0)
        rows.append({"model": name, "statsmodels": f"{theirs:.1f} s"})
        for column, ours, limit in zip(("empty cache", "full cache"), (empty, full), limits, strict=True):
            missed = f", over {limit:g}x" if ours / theirs > limit else ""
            rows[-1][column] = f"{ours:.1f} s: {ours / theirs:.1f}x{missed}"
    return rows
