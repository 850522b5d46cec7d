"""Tables 1 to 5 of Charoensom (2024). Published values are in brackets."""

import functools
import itertools
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

import regimejax as rj
from benchmarks.common import beside, factors, run_parts, show
from benchmarks.optima import SHOCK_FORMS
from regimejax.runtime import programs

PERSISTENCE = {"high": (0.95, 0.90), "low": (0.85, 0.70)}
PAIRS = ((-0.3, -0.7), (-0.1, -0.9), (-0.7, -0.3), (-0.9, -0.1))
QUADRUPLES = ((-0.1, -0.5, -0.5, -0.9), (-0.5, -0.9, -0.1, -0.5), (-0.5, -0.1, -0.9, -0.5), (-0.9, -0.5, -0.5, -0.1))
# Each table's true model, its correlations as the paper lists them, and the map from those to our `rho`.
TABLES = {
    1: ("knot at 0", PAIRS, lambda plus, minus: [[minus, plus]] * 2),
    2: ("state-dependent", PAIRS, lambda calm, wild: [[calm], [wild]]),
    3: ("both", QUADRUPLES, lambda plus0, plus1, minus0, minus1: [[minus0, plus0], [minus1, plus1]]),
}
# By table, for high and then low persistence: mean sigma(0) and sigma(1) in the linear model, the same in the
# true model, and the power in percent from Table 4.
PUBLISHED = {
    1: """2.46 6.72 2.49 6.52 21.7  2.42 7.07 2.49 6.46 76.3  2.53 6.19 2.47 6.45 16.0  2.62 5.92 2.49 6.38 58.0
          2.40 6.85 2.47 6.61 19.3  2.26 7.33 2.41 6.58 84.0  2.61 6.15 2.48 6.41 20.7  2.73 5.63 2.51 6.24 66.0""",
    2: """2.57 6.14 2.51 6.43 21.0  2.65 5.92 2.52 6.43 77.7  2.43 6.75 2.48 6.53 24.0  2.37 7.14 2.49 6.54 87.7
          2.61 6.13 2.52 6.38 33.3  2.67 5.81 2.50 6.30 85.7  2.38 6.87 2.49 6.56 38.3  2.21 7.22 2.49 6.54 96.3""",
    3: """2.51 6.39 2.49 6.47 12.0  2.67 5.89 2.50 6.45 44.3  2.39 7.16 2.49 6.55 60.3  2.48 6.47 2.47 6.52 6.0
          2.47 6.41 2.45 6.46 19.3  2.75 5.63 2.48 6.27 36.3  2.28 7.40 2.43 6.65 73.7  2.47 6.49 2.41 6.47 10.3""",
}
# For each form in order: sigma[0], sigma[1], the log-likelihood, and the correlations in our order.
TABLE_5 = {
    "1966": (
        (3.20, 6.20, -1985.9, "0"),
        (3.33, 6.43, -1977.7, "-0.65"),
        (3.17, 6.72, -1976.7, "-0.18, -0.77"),
        (3.29, 6.81, -1976.8, "-0.51, -0.79"),
        (3.25, 7.05, -1975.7, "-0.02, -0.76, -0.61, -0.74"),
    ),
    "2000": (
        (2.33, 5.51, -810.8, "0"),
        (2.45, 5.70, -808.0, "-0.62"),
        (2.34, 6.19, -804.2, "-0.08, -0.89"),
        (2.34, 6.10, -805.1, "-0.37, -0.93"),
        (2.31, 6.33, -803.3, "0.06, -0.85, -0.64, -0.94"),
    ),
}


def form(name: str) -> rj.RegimeModel:
    return rj.RegimeModel(rj.Regression(), SHOCK_FORMS[name][0])


def intercept_for(chance: float, rho: list[float]) -> float:
    """The latent intercept at which regime 1 follows with the given probability."""

    def high(level: float) -> float:
        def piece(r: float, low: float) -> float:
            return integrate.quad(
                lambda e: stats.norm.pdf(e) * special.ndtr((level + r * e) / np.sqrt(1 - r * r)), low, low + 9
            )[0]

        return piece(rho[0], -9) + piece(rho[-1], 0)

    return optimize.brentq(lambda level: high(level) - chance, -5, 5)


def study_of(name: str, persistence: str, rho: list[list[float]], true_form: str) -> Any:
    calm, wild = PERSISTENCE[persistence]
    levels = [intercept_for(1 - calm, rho[0]), intercept_for(wild, rho[1])]
    truth = {"intercept": [0.7, 0.0], "sigma": [2.5, 6.5], "latent_intercept": levels, "rho": rho}
    estimators = {"linear": form("linear"), "true": form(name)}
    return rj.monte_carlo(form(true_form), truth, length=500, replications=300, estimators=estimators, covariance=None)


def ratios(study: Any) -> np.ndarray:
    both = study.converged["linear"] & study.converged["true"]
    return 2 * (study.loglikelihood["true"] - study.loglikelihood["linear"])[both]


def simulations(table: int) -> None:
    """The test's size, and the critical value that corrects it, come from samples of the linear model."""
    name, settings, as_rho = TABLES[table]
    nulls = {persistence: study_of(name, persistence, [[-0.5]] * 2, "linear") for persistence in PERSISTENCE}
    published, rows = np.array(PUBLISHED[table].split(), float).reshape(8, 5), []
    for (persistence, setting), theirs in zip(itertools.product(PERSISTENCE, settings), published, strict=True):
        study = study_of(name, persistence, as_rho(*setting), name)
        row = {"persistence": persistence, "rho": ", ".join(map(str, setting))}
        for label, pair in zip(("linear", "true"), theirs[:4].reshape(2, 2), strict=True):
            means = study.estimates[label]["sigma"][study.converged[label]].mean(0)
            row |= {f"sigma[{k}], {label}": beside(means[k], pair[k]) for k in (0, 1)}
        row["power"] = beside(100 * study.rejection_rate("linear", "true"), theirs[4], 0)
        row["at true size"] = f"{100 * np.mean(ratios(study) > np.quantile(ratios(nulls[persistence]), 0.95)):.0f}"
        rows.append(row | {"failed": sum(int((~good).sum()) for good in study.converged.values())})
    show(f"Table {table}, with the power from Table 4: 300 samples of 500", rows)
    print(
        "\nSize of the 5% test:",
        {key: round(100 * each.rejection_rate("linear", "true"), 1) for key, each in nulls.items()},
    )
    programs.forget()


def market() -> None:
    rows = []
    for year, published in TABLE_5.items():
        for (name, (_, fixed)), (calm, wild, value, theirs) in zip(SHOCK_FORMS.items(), published, strict=True):
            fit = rj.fit(form(name), factors().loc[year:"2023", "Mkt-RF"], fixed=fixed)
            rho = ", ".join(f"{each:.2f}" for each in fit.table().filter(like="rho", axis=0)["estimate"])
            row = {"sample": f"{year}-2023", "model": name}
            row |= {f"sigma[{k}]": beside(fit.params["sigma"][k], each) for k, each in enumerate((calm, wild))}
            rows.append(row | {"log-likelihood": beside(fit.loglikelihood, value, 1), "rho": f"{rho} [{theirs}]"})
    show("Table 5", rows)


if __name__ == "__main__":
    run_parts({f"table{number}": functools.partial(simulations, number) for number in TABLES} | {"table5": market})
