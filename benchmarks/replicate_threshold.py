"""Tables 1 and 2 and the simulation study of Min (2018). Published values are in brackets."""

import functools

import jax
import numpy as np
import pandas as pd
from jax import lax

import regimejax as rj
from benchmarks.common import beside, download, latent, run_parts, show, threshold_data

NAMES = ("sigma[0]", "sigma[1]", "persistence", "threshold", "threshold_coef[z]", "rho")
NAN = np.nan
# By indicator and whether rho is free: the estimates, their standard errors, and the log-likelihood.
TABLE_1 = {
    ("constant", True): ((0.028, 0.059, 0.95, 1.531, NAN, -0.999), (0.003, 0.007, 0.052, 0.961, NAN, 0.009), 585.76),
    ("VIX", False): ((0.024, 0.052, 0.9, 70.75, 24.09, NAN), (0.002, 0.004, 0.352, 39.8, 14.22, NAN), 594.08),
    ("RV", False): ((0.025, 0.055, 0.03, -16.53, 5.1, NAN), (0.002, 0.005, 1.115, 5.892, 1.753, NAN), 588.21),
    ("VIX", True): ((0.024, 0.053, 0.861, 80.49, 27.68, -0.999), (0.002, 0.003, 0.136, 31.57, 10.76, 0.008), 596.28),
    ("RV", True): ((0.025, 0.055, 0.7, -19.66, 6.03, -0.999), (0.002, 0.008, 0.139, 3.58, 1.077, 0.0), 591.69),
}
P_VALUES = {"VIX": (0.00, 0.04), "RV": (0.00, 0.01)}
PERCENTILES = (5, 10, 20, 30, 40, 50)
# The number of turbulent months, and the true positive rate at each percentile.
TABLE_2 = {"constant": (70, (94, 84, 73, 56, 47, 41)), "VIX": (126, (100, 100, 100, 98, 89, 79))}
REPLICATIONS = 700


@functools.cache
def realised() -> pd.Series:
    """The log of each month's realised volatility."""
    daily = download("F-F_Research_Data_Factors_daily.CSV")["Mkt-RF"] / 100
    return 0.5 * np.log((daily**2).resample("MS").sum())


@functools.cache
def fitted(indicator: str, feedback: bool, persistence: float | None = None, by_default: bool = False) -> rj.Fit:
    """Unless `by_default`, one search from the paper's estimates."""
    y, vix = threshold_data()
    z = {"constant": None, "VIX": vix.rename("z"), "RV": realised().shift().loc[y.index].rename("z")}[indicator]
    fixed = ({} if feedback else {"rho": 0.0}) | ({} if persistence is None else {"persistence": persistence})
    calm, wild, *others = TABLE_1[indicator, feedback][0]
    given = zip(("persistence", "threshold", "threshold_coef", "rho"), others, strict=True)
    start = {"sigma": [calm, wild]} | {name: value for name, value in given if not np.isnan(value)}
    return rj.fit(latent("ccp"), y, z=z, fixed=fixed, start=None if by_default else start)


def rows_of(label: str, fit: rj.Fit, published: tuple) -> list[dict[str, str]]:
    table, values, errors = fit.table(), {"threshold on": label}, {"threshold on": ""}
    for name, value, error in zip(NAMES, *published[:2], strict=True):
        if name in table.index and not np.isnan(value):
            ours, digits = table.loc[name], 1 if name.startswith("threshold") else 3
            values[name] = beside(ours["estimate"], value, digits)
            errors[name] = (
                f"({ours['note']} [{error:g}])" if ours["note"] else f"({beside(ours['std_error'], error, digits)})"
            )
        else:
            values[name] = errors[name] = ""
    return [values | {"log-likelihood": beside(fit.loglikelihood, published[2])}, errors]


def table_1() -> None:
    free = [row for key, theirs in TABLE_1.items() for row in rows_of(key[0], fitted(*key), theirs)]
    show("Table 1, with standard errors, from the paper's estimates", free)
    print("\nDefault fits reach", {key: round(fitted(*key, by_default=True).loglikelihood, 2) for key in TABLE_1})
    moving = {key: theirs for key, theirs in TABLE_1.items() if key[0] != "constant"}
    held = [row for key, theirs in moving.items() for row in rows_of(key[0], fitted(*key, theirs[0][2]), theirs)]
    show("The same, with persistence held at the published value", held)
    tests = []
    for indicator, (slope, rho) in P_VALUES.items():
        full, exogenous = fitted(indicator, True), fitted(indicator, False)
        profile = exogenous.profile("persistence", np.linspace(-0.99, 0.99, 23)).loglikelihood.loc[-0.99:0.99]
        tests.append(
            {
                "threshold on": indicator,
                "p-value of no slope": beside(rj.likelihood_ratio(fitted("constant", True), full).p_value, slope),
                "p-value of rho = 0": beside(rj.likelihood_ratio(exogenous, full).p_value, rho),
                "range of the profile of persistence, rho = 0": np.ptp(profile),
                "its 95% interval, rho free": "{:.2f} to {:.2f}".format(*full.profile("persistence").interval()),
            }
        )
    show("Likelihood ratio tests", tests, ".2f")


def table_2() -> None:
    volatility, rows = realised().loc[threshold_data()[0].index], []
    for indicator, (months, rates) in TABLE_2.items():
        for rule in ("filtered_factor", "smoothed"):
            turbulent, shown = fitted(indicator, True).classify(rule) == 1, rule != "smoothed"
            row = {
                "threshold on": indicator,
                "rule": rule,
                "months": beside(turbulent.sum(), months if shown else None, 0),
            }
            for top, rate in zip(PERCENTILES, rates, strict=True):
                hits = turbulent[volatility > volatility.quantile(1 - top / 100)]
                row[f"top {top}%"] = beside(100 * hits.mean(), rate if shown else None, 0)
            rows.append(row)
    show("Table 2: the percentage of the most volatile months that are called turbulent", rows)


def indicator(key: jax.Array, length: int) -> jax.Array:
    """A stationary AR(1) with the coefficient 0.85."""
    noise = jax.random.normal(key, (length + 1,))
    return lax.scan(lambda last, e: (0.85 * last + e,) * 2, noise[0] / np.sqrt(1 - 0.85**2), noise[1:])[1]


def cell(persistence: float, threshold: float, slope: float, rho: float, ignored: str) -> dict[str, object]:
    model, sigma = latent("ccp"), [0.025, 0.055]
    truth = {"sigma": sigma, "persistence": persistence, "threshold": threshold, "threshold_coef": [slope], "rho": rho}
    estimators = {"full": model, "restricted": (model, {"rho" if ignored == "rho" else "threshold_coef": 0.0})}
    options = {"estimators": estimators, "covariance": None, "classify": "filtered_factor"}
    study = rj.monte_carlo(model, truth, length=500, replications=REPLICATIONS, z=indicator, **options)
    results = []
    for label, good in study.converged.items():
        errors, counts = 1e4 * (study.estimates[label]["sigma"][good] - sigma), study.confusion[label][good].sum(0)
        shares = (study.accuracy(label)[good].mean(), counts[1, 1] / counts[1].sum())
        results.append([*(f"{each:.1f}" for each in (*errors.mean(0), *errors.std(0))), *(f"{s:.2f}" for s in shares)])
    titles = ("bias, sigma[0]", "bias, sigma[1]", "sd, sigma[0]", "sd, sigma[1]", "accuracy", "true positives")
    row: dict[str, object] = {"persistence": persistence, "slope": slope, "rho": rho, "ignored": ignored}
    row |= {title: " / ".join(pair) for title, pair in zip(titles, zip(*results, strict=True), strict=True)}
    failed = sum(int((~good).sum()) for good in study.converged.values())
    return row | {"rejections": study.rejection_rate("restricted", "full"), "failed": failed}


def simulations() -> None:
    """The paper's part one leaves the indicator out, and its part two sets rho to zero."""
    pairs = ((0.8, 0.7), (0.85, 0.82), (0.9, 0.94))
    cells = [(*pair, slope, -0.99, "slope") for pair in pairs for slope in (0.0, 0.4, 0.7, 1.2)]
    cells += [(*pair, 1.0, rho, "rho") for pair in ((0.8, 0.7), (0.87, 0.91)) for rho in (-0.8, -0.99)]
    show(f"Full / restricted model, {REPLICATIONS} samples of 500; sigma x 1e4", [cell(*each) for each in cells], ".2f")


if __name__ == "__main__":
    run_parts({"table1": table_1, "table2": table_2, "simulations": simulations})
