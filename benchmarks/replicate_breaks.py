"""Figures 1 and 2 and Tables 1 to 4 of Smith's Markov breaks paper. Published values are in brackets."""

import functools
import itertools
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import regimejax as rj
from benchmarks.common import OUTPUT, beside, factors, run_parts, show
from regimejax.runtime.threads import map_in_threads

SIZES = {"small": (0.04, 20.0), "medium": (0.25, 10.0), "large": (1.0, 5.0)}
DRAWS, DRAWS_WITH_CHANGE_POINTS, MOST_REGIMES, REFIT_EVERY = 100, 20, 5, 50
CHANGE_POINTS, MARKOV = (
    [rj.RegimeModel(rj.Regression(), kind(count + 1)) for count in range(MOST_REGIMES)]
    for kind in (rj.ChangePoint, rj.Markov)
)
NAN = np.nan
# MB(25)'s predictive log-likelihood, and what is lost by MSNR (true), MSNR (MSC), MS (MSC), OLS(50), OLS(200), OLS.
TABLE_1 = {
    ("small", 0.005): (-741.6, -0.4, 6.5, 15.5, 2.9, 0.9, 22.7),
    ("small", 0.01): (-741.8, 2.7, 6.7, 15.8, 4.4, 3.7, 21.0),
    ("medium", 0.005): (-777.6, 19.7, 35.4, 79.7, 7.9, 30.2, 113.7),
    ("medium", 0.01): (-770.1, 28.9, 57.5, 102.2, 21.8, 59.8, 131.0),
    ("large", 0.005): (-810.2, 102.4, 125.1, 391.4, 47.3, 152.7, 395.6),
    ("large", 0.01): (-795.8, 108.1, 161.4, 378.7, 76.0, 207.8, 422.2),
}
TESTS = ("qLL", "exp-F", "UDmax", *(f"F({k + 1}|{k})" for k in range(8)))
# Those statistics, and the dates of the breaks. The last entry has the 5% critical values.
TABLE_2 = {
    "Mom": (
        (-20.18, 14.94, 66.69, 53.43, 38.92, 34.72, 21.11, 20.55, 34.91, 12.24, 11.49),
        "1932-07, 1937-11, 1942-11, 1970-05, 1975-03, 2001-12",
    ),
    "SMB": (
        (-9.77, 7.42, 54.22, 54.22, 22.85, 42.80, 29.50, 13.68, 13.68, 17.53, 13.64),
        "1932-07, 1947-04, 1964-09, 1980-10",
    ),
    "HML": (
        (-57.41, 25.53, 302.74, 302.74, 74.37, 37.98, 32.59, 14.45, 23.80, 13.20, 10.06),
        "1932-05, 1936-06, 1955-10, 1980-05",
    ),
}
CRITICAL_VALUES = (-8.36, 2.08, 13.27, 12.89, 14.50, 15.42, 16.16, 16.61, 17.02, 17.27, 17.55)
FORECASTERS = ("MB(24)", "MSNR", "MS", "rolling OLS(24)", "rolling OLS(120)", "fixed OLS")
# MB(24)'s own figure and then each rival's loss or ratio: in L - 2K before 1971, in the predictive log-likelihood
# with its t-statistic, and in the squared error with its t-statistic.
TABLE_3 = {
    "Mom": (
        (-1329.3, 94.6, 10.2, NAN, NAN, 216.7),
        (-1084.0, 181.5, 67.1, 106.2, 126.2, 142.2),
        (NAN, 5.05, 2.91, 5.53, 5.63, 7.34),
        (13.78, 1.29, 1.21, 1.31, 1.30, 1.42),
        (NAN, 4.46, 2.38, 3.80, 4.21, 4.17),
    ),
    "SMB": (
        (-1215.1, 82.6, 34.1, NAN, NAN, 156.4),
        (-1033.7, 100.2, 5.7, 86.2, 51.5, 49.3),
        (NAN, 2.77, 0.61, 2.75, 2.81, 2.40),
        (10.30, 0.97, 0.96, 1.05, 0.99, 0.96),
        (NAN, -0.86, -1.55, 1.59, -0.27, -1.15),
    ),
    "HML": (
        (-1245.9, 60.3, 13.1, NAN, NAN, 139.2),
        (-996.0, 53.2, 63.7, 57.9, 41.3, 196.9),
        (NAN, 2.78, 3.28, 2.64, 2.32, 8.43),
        (7.86, 1.02, 1.45, 1.05, 0.97, 2.01),
        (NAN, 0.32, 2.60, 1.02, -0.69, 6.29),
    ),
}
ESTIMATES = ("alpha", "beta", "V alpha", "V beta", "sigma", "df", "p00", "p11")
SUMMARIES = ("share of breaks", "t of p11 = 1 - p00", "log-likelihood", "Wald of V alpha = 0", "LR of no alpha")
# Without and then with an intercept: those estimates, and those summaries.
TABLE_4 = {
    "Mom": (
        (NAN, 0.11, NAN, 0.03, 2.17, 3.98, 0.84, 0.00, 0.13, -0.82, -2441.27),
        (0.82, 0.04, 0.00, 0.04, 1.99, 4.00, 0.80, 0.05, 0.17, -0.32, -2396.04, 0.00, 90.47),
    ),
    "SMB": (
        (NAN, 0.16, NAN, 0.03, 1.84, 4.35, 0.95, 0.90, 0.33, 6.45, -2232.92),
        (0.05, 0.20, 0.16, 0.03, 1.76, 4.39, 0.93, 0.88, 0.35, 7.57, -2227.51, 0.55, 10.82),
    ),
    "HML": (
        (NAN, 0.02, NAN, 0.02, 1.90, 4.43, 0.93, 0.58, 0.14, 1.19, -2241.42),
        (0.14, 0.00, 0.09, 0.02, 1.82, 4.40, 0.92, 0.50, 0.13, 8.08, -2232.72, 2.43, 17.39),
    ),
}


def simulated(size: str, chance: float, length: int, seed: int) -> tuple[dict, np.ndarray, np.ndarray, np.ndarray]:
    spread, df = SIZES[size]
    params = {
        "coef_mean": [1.0, 2.0],
        "coef_variance": [spread] * 2,
        "sigma": 1.0,
        "df": df,
        "p00": 1 - chance,
        "p11": chance,
    }
    x = np.random.default_rng(seed).normal(size=length)
    drawn = rj.MarkovBreaks().simulate(params, jax.random.key(seed), length, x)
    return params, np.asarray(drawn.y), x, np.asarray(drawn.states)


def figure_1() -> None:
    ks, rows = (1, 3, 10, 20, 80, 350), []
    for size, chance in itertools.product(SIZES, (0.005, 0.05)):
        params, y, x, _ = simulated(size, chance, 20_000, 0)
        # Ten samples of 2,000 keep the untruncated filter, which is quadratic in length, within memory.
        pieces = list(zip(y.reshape(10, -1), x.reshape(10, -1), strict=True))
        exact, *cut = (sum(rj.MarkovBreaks(k).loglikelihood(params, *piece) for piece in pieces) for k in (None, *ks))
        losses = [float(100 * (exact - value) / -exact) for value in cut]
        plt.semilogx(
            ks,
            losses,
            marker="o",
            linestyle="-" if chance < 0.01 else "--",
            label=f"{size} breaks, probability {chance}",
        )
        rows.append(
            {"breaks": size, "probability": str(chance)}
            | {f"k = {k}": loss for k, loss in zip(ks, losses, strict=True)}
        )
    plt.gca().set(xlabel="k", ylabel="information lost by truncation (%)")
    plt.legend(frameon=False)
    OUTPUT.mkdir(exist_ok=True)
    plt.savefig(OUTPUT / "truncation.png", dpi=110)
    show("Figure 1: the percentage of the log-likelihood lost, over 20,000 periods", rows)


def figure_2() -> None:
    params, y, x, _ = simulated("large", 0.01, 20_000, 0)
    chances, slopes, rows = np.geomspace(0.005, 0.02, 41), np.linspace(1.5, 2.5, 41), []
    for k in (10, 25, 100):
        model = rj.MarkovBreaks(k)
        by_chance = [model.loglikelihood(params | {"p00": 1 - chance}, y, x) for chance in chances]
        by_slope = [model.loglikelihood(params | {"coef_mean": [1.0, slope]}, y, x) for slope in slopes]
        rows.append({"k": k, "1 - p00": chances[np.argmax(by_chance)], "slope": slopes[np.argmax(by_slope)]})
    show("Figure 2: where the likelihood peaks, with true values of 0.01 and 2", rows, ".4f")


def with_known_regimes(y: np.ndarray, x: np.ndarray, breaks: np.ndarray) -> float:
    """The predictive log-likelihood of a change-point model that is told how many breaks there have been."""
    total = 0.0
    for end in range(500, 1000, REFIT_EVERY):
        model, rows = CHANGE_POINTS[min(int(breaks[:end].sum()), MOST_REGIMES) - 1], np.arange(len(y))
        # Later rows are blanked instead of cut, so that every window shares compiled code.
        fit = rj.fit(model, np.where(rows < end, y, np.nan), x, starts=2)
        total += rj.evaluate(model, fit.params, y, x).contributions[end : end + REFIT_EVERY].sum()
    return total


def scores(size: str, chance: float, seed: int) -> pd.Series:
    _, y, x, breaks = simulated(size, chance, 1000, seed)
    models = {"MB(25)": rj.MarkovBreaks(25), "MS": MARKOV}
    if seed < DRAWS_WITH_CHANGE_POINTS:
        models["MSNR"] = CHANGE_POINTS
    options = {"refit_every": REFIT_EVERY, "ols_windows": (50, 200), "starts": 2, "criterion": "msc"}
    found = rj.backtest(
        models, y, x, train=500, window={"MB(25)": "fixed", "MS": "fixed"}, **options
    ).loglikelihood.sum()
    found["MSNR (true)"] = with_known_regimes(y, x, breaks) if "MSNR" in models else NAN
    return found


def table_1() -> None:
    rivals = ["MSNR (true)", "MSNR", "MS", "rolling OLS(50)", "rolling OLS(200)", "fixed OLS"]
    means, others = [], []
    for (size, chance), (own, *published) in TABLE_1.items():
        found = pd.DataFrame(map_in_threads(functools.partial(scores, size, chance), range(DRAWS)))
        losses, label = found[rivals].rsub(found["MB(25)"], axis=0), {"breaks": f"{size}, {chance}"}
        cells = zip(rivals, losses.mean(), published, strict=True)
        means.append(
            label | {"MB(25)": beside(found["MB(25)"].mean(), own, 0)} | {n: beside(a, b, 0) for n, a, b in cells}
        )
        wins = (losses > 0).sum() / losses.count()
        others.append(label | {n: f"{losses[n].sem():.0f}, {losses[n].median():.0f}, {wins[n]:.0%}" for n in rivals})
    show("Table 1: the mean predictive log-likelihood, and each rival's mean loss", means)
    show("Each loss's standard error and median, and the share of draws that MB(25) wins", others)


def data(name: str) -> tuple[pd.Series, pd.Series]:
    table = factors().loc["1927-01":"2006-02"]
    return table[name], table["Mkt-RF"]


def table_2() -> None:
    columns = {}
    for robust, (name, (published, dates)) in itertools.product((False, True), TABLE_2.items()):
        found = rj.break_tests(*data(name), trim=0.05, max_breaks=8, robust=robust)
        table = found.table().loc[list(TESTS)]
        cells = zip(table["statistic"], published, table["p_value"], strict=True)
        texts = [beside(ours, None if robust else theirs, 1) + ("*" if p <= 0.05 else "") for ours, theirs, p in cells]
        columns[f"{name}, robust" if robust else name] = [*texts, str(found.breaks)]
        if not robust:
            print(f"{name}: {', '.join(found.dates(len(dates.split())).strftime('%Y-%m'))} [{dates}]")
    columns["5% critical value"] = [*map(beside, found.critical_values()[list(TESTS)], CRITICAL_VALUES), ""]
    show("Table 2; * rejects at 5%", pd.DataFrame(columns, [*TESTS, "breaks"]))


def table_3() -> None:
    models, rows = {"MB(24)": rj.MarkovBreaks(24), "MSNR": CHANGE_POINTS, "MS": MARKOV}, []
    options = {"window": {"MB(24)": "fixed", "MS": "fixed"}, "refit_every": 12, "criterion": "msc", "starts": 4}
    for name, published in TABLE_3.items():
        found = rj.backtest(models, *data(name), train="1970-12", ols_windows=(24, 120), **options)
        table, training = found.table(), found.training["loglikelihood"] - 2 * found.training["nparams"]
        ours = pd.DataFrame(
            {
                "in sample": training["MB(24)"] - training,
                "log-likelihood": table["difference"],
                "its t": table["t_loglikelihood"],
                "squared error": table["relative_mse"],
                "its t ": table["t_mse"],
            }
        ).loc[list(FORECASTERS)]
        ours.loc["MB(24)"] = (
            training["MB(24)"],
            table.loc["MB(24)", "loglikelihood"],
            NAN,
            table.loc["MB(24)", "mse"],
            NAN,
        )
        for (title, values), theirs, digits in zip(ours.items(), published, (0, 0, 1, 2, 1), strict=True):
            cells = {n: beside(a, b, digits) for n, a, b in zip(FORECASTERS, values, theirs, strict=True)}
            rows.append({"": title if title.startswith("its") else f"{name}, {title}"} | cells)
    show("Table 3: MB(24), and each rival's loss or ratio", rows)


def wald(fit: rj.Fit, null: Any) -> float:
    """NaN where the test is refused, as it is for an estimate on a boundary."""
    try:
        return rj.wald(fit, null).statistic
    except ValueError:
        return NAN


def table_4() -> None:
    model, columns = rj.MarkovBreaks(24), {}
    for name, published in TABLE_4.items():
        fixed = {"coef_mean": [0, NAN], "coef_variance": [0, NAN]}
        priced, free = (rj.fit(model, *data(name), fixed=each, covariance="sandwich") for each in (fixed, None))
        for title, fit, theirs in zip((f"{name}, no alpha", name), (priced, free), published, strict=True):
            table, gap = fit.table(), fit.params["p11"] - 1 + fit.params["p00"]
            independent = np.sign(gap) * np.sqrt(wald(fit, lambda p: p["p11"] - 1 + p["p00"]))
            ours = [*table["estimate"], fit.long_run_shares.iloc[1], independent, fit.loglikelihood]
            if fit is free:
                ours += [wald(fit, {"coef_variance": [0, NAN]}), rj.likelihood_ratio(priced, fit).statistic]
            cells = list(map(beside, ours, theirs))
            for i, (error, note) in enumerate(zip(table["std_error"], table["note"], strict=True)):
                cells[i] = "" if note == "fixed" else f"{cells[i]} ({note or f'{error:.2f}'})"
            columns[title] = dict(zip(ESTIMATES + SUMMARIES, cells, strict=False))
        longer = rj.evaluate(rj.MarkovBreaks(120), free.params, *data(name))
        gaps = ((longer.coef - free.coef).abs().mean() / free.coef_sd.mean().clip(lower=1e-3)).round(3).tolist()
        print(f"{name}: smoothed alpha and beta at k = 120 differ from k = 24 by {gaps} of their standard deviations")
    show("Table 4, with robust standard errors", pd.DataFrame(columns).loc[list(ESTIMATES + SUMMARIES)].fillna(""))


if __name__ == "__main__":
    tables = {"table2": table_2, "table3": table_3, "table4": table_4, "table1": table_1}
    run_parts({"figure1": figure_1, "figure2": figure_2} | tables)
