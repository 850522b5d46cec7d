"""Other programs' printed values on downloaded data. The exit status is 1 if any is missed.

With `--all`, every one of Bai and Perron's critical values is simulated, and not only a few designs.
"""

import argparse
import os
import pathlib
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import regimejax as rj
from benchmarks.common import HAMILTON, MODERATION, download, european_stocks, growth, show
from benchmarks.feedback import lams_growth, lams_model, lams_params
from benchmarks.recessions import SINCE_2008, scores

FEW_DESIGNS = {(0.15, 1), (0.1, 2), (0.25, 6)}


class Check(NamedTuple):
    name: str
    ours: Any
    printed: Any
    tolerance: float

    @property
    def gap(self) -> float:
        return float(np.abs(np.asarray(self.ours, float) - self.printed).max())


def break_tests() -> Iterator[Check]:
    rate = download("real_interest.csv")["rate"]
    found = rj.break_tests(rate)
    yield Check(
        "real rate: sums of squares", found.sums_of_squares, [1214.92, 645, 455.95, 445.18, 444.88, 449.64], 0.005
    )
    yield Check("real rate: rows of the breaks", rate.index.get_indexer(found.dates()) + 1, [24, 47, 79], 0)
    statistics = found.table().loc[["F(1|0)", "F(2|0)", "F(2|1)", "F(3|2)"], "statistic"]
    yield Check("real rate: robust F", statistics, [57.906, 43.014, 33.927, 14.725], 0.001)
    growth = download("gnp_hamilton.csv")["growth"]
    statistics = [rj.switching_test(growth, lags=4, variance=each).statistic for each in (False, True)]
    yield Check("GNP: supTS", statistics, [0.08, 1.93], 0.005)


def _switching_variance(volatility: Any, errors: str, regimes: int = 2, **settings: Any) -> rj.Model:
    observation = rj.Regression(intercept=False, errors=errors, volatility=volatility, **settings)
    return rj.RegimeModel(observation, rj.Markov(regimes))


def _recursions(first: tuple, second: tuple, staying: tuple, **shapes: float) -> dict[str, Any]:
    """Each regime gives omega, alpha, gamma and beta."""
    omega, alpha, gamma, beta = np.transpose([first, second])
    transition = [[staying[0], 1 - staying[0]], [1 - staying[1], staying[1]]]
    params = {"omega": omega, "alpha": alpha[:, None], "beta": beta, "transition": transition}
    return params | ({} if np.isnan(gamma).all() else {"gamma": gamma}) | {k: [v, v] for k, v in shapes.items()}


def volatility() -> Iterator[Check]:
    y, staying = download("smi.csv")["ret"], (0.99, 0.98)
    garch = _recursions(
        (0.021631876185, 0.087024443479, np.nan, 0.881493722371),
        (0.020659831566, 0.005396009353, np.nan, 0.994040728662),
        (0.978348086740, 0.001296698106),
    )
    gjr = _recursions((0.2071, 0.0005, 0.2137, 0.5264), (0.0922, 0.0052, 0.1516, 0.8716), (0.9977, 0.9973), df=9.2469)
    skewed = _recursions((0.2, 0.01, 0.2, 0.53), (0.09, 0.01, 0.15, 0.87), staying, shape=1.4, skew=0.85)
    egarch = _recursions((-0.05, 0.15, -0.1, 0.9), (0.02, 0.1, -0.05, 0.97), staying)
    tgarch = _recursions((0.1, 0.03, 0.15, 0.8), (0.05, 0.04, 0.1, 0.91), staying, df=6.0, skew=0.85)
    for recursion, errors, params, value, printed in (
        (rj.GARCH(), "normal", garch, -3391.586711, (-3389.296243, 1e-6)),
        (rj.GJR(), "t", gjr, -3352.774748, (-3350.847, 0.005)),  # from estimates that are rounded
        (rj.GJR(), "skew-ged", skewed, -3374.78844, None),
        (rj.EGARCH(), "normal", egarch, -3424.37483, None),
        (rj.TGARCH(), "skew-t", tgarch, -3359.42844, None),
    ):
        model = _switching_variance(recursion, errors)
        yield Check(f"SMI: {recursion}, {errors}", model.loglikelihood(params, y), value, 1e-5)
        if printed is not None:
            # MSGARCH lets row 0 feed the recursions, and starts the chain and the sum after it.
            state = model.filter(params, y[:1]).state._replace(hidden=model.filter(params, [np.nan]).state.hidden)
            yield Check("  without row 0", model.filter(params, y[1:], state=state).loglikelihood, *printed)
    test = rj.backtest(_switching_variance(rj.GJR(), "t", 1), y, train=1500, window="rolling", refit_every=100)
    coverage = test.coverage(0.05)
    yield Check("SMI backtest: breaches", coverage["breaches"], 70, 0)
    yield Check("SMI backtest: p of conditional coverage", coverage["p_value"].iloc[2], 0.0209, 5e-5)
    yield Check("SMI backtest: p of the dynamic quantile test", coverage["p_value"].iloc[3], 0.091, 5e-4)


def _chain(first: float, second: float) -> dict[str, Any]:
    return {"transition": [[first, 1 - first], [1 - second, second]]}


def kim_and_nelson() -> Iterator[Check]:
    """Their programs leave the first rows out of the sum."""
    table = download("lam_gnp.csv")[:152]
    params = {"intercept": [-1.291663, 0.945767], "cycle_ar": [1.260842, -0.353435], "sigma": 0.801414}
    model = rj.RegimeModel(rj.TrendCycle(), rj.Markov(2))
    fit = rj.evaluate(model, params | _chain(0.442799, 0.950262), 100 * np.log(table["gnp"]).diff()[1:])
    yield Check(
        "Lam: last 129 rows, and all",
        [fit.contributions[-129:].sum(), fit.loglikelihood],
        [-178.915776, -219.349153],
        1e-6,
    )
    yield Check("Lam: filtered cycle", (fit.filtered_cycle - table["ref_filtered_cycle"]).dropna(), 0, 3e-5)

    table = download("kim_tvp_money.csv")
    params = {"sigma": [0.36080117, 0.89090006], "drift": [0.073293919, 0.042611190, 0.023588799, 2.47e-7, 1.59e-7]}
    model = rj.RegimeModel(rj.DriftingRegression(start=(0.0, 100.0)), rj.Markov(2))
    fit = rj.evaluate(model, params | _chain(0.96090206, 0.93362125), table["m1"], table.iloc[:, 1:5])
    yield Check("money: log-likelihood", fit.contributions[10:].sum(), -106.76969, 1e-5)
    ours = pd.concat([fit.residuals, fit.prediction_variance], axis=1)[10:]
    yield Check("money: forecast errors and variances", ours, table.iloc[10:, 5:].to_numpy(), 1e-7)

    growth = 100 * np.log(download("kim_nelson_coincident.csv").iloc[:, :4]).diff()[1:]
    params = {
        "intercept": [-1.4416, 0.2378],
        "factor_ar": [0.3528, -0.0311],
        "loading": [0.5805, 0.2179, 0.4567, 0.1305],
        "lag_loading": [[0, 0], [0, 0], [0, 0], [-0.0033, 0.0377]],
        "error_ar": [[-0.0583, -0.0008], [-0.3111, -0.0242], [-0.3722, -0.0346], [0.0196, 0.3216]],
        "sigma": [0.4816, 0.5561, 0.8023, 0.1442],
    }
    model = rj.RegimeModel(rj.DynamicFactor(2, 2, "intercept", 2, levels=False), rj.Markov(2))
    fit = rj.evaluate(model, params | _chain(0.8341, 0.9720), growth - growth.mean())
    yield Check("factor: log-likelihood", fit.contributions[1:].sum(), -1280.43, 0.005)
    # The file's probabilities belong to other parameters. These were found from the filtered ones, to four decimals.
    params = {
        "intercept": [-1.4985, 0.2624],
        "factor_ar": [0.3459, -0.0299],
        "loading": [0.5603, 0.2047, 0.455, 0.1223],
        "lag_loading": [[0, 0], [0, 0], [0, 0], [0.0113, 0.011]],
        "error_ar": [[-0.017, -0.0002], [-0.3201, -0.0258], [-0.3613, -0.0328], [-0.1045, 0.2639]],
        "sigma": [0.5087, 0.5396, 0.8097, 0.1359],
    }
    fit = rj.evaluate(model, params | _chain(0.8409, 0.9728), growth - growth.mean())
    printed = download("kim_nelson_coincident.csv")[["ref_filtered_recession", "ref_smoothed_recession"]][1:].to_numpy()
    yield Check("factor: filtered and smoothed", np.column_stack([fit.filtered[0], fit.smoothed[0]]), printed, 2e-3)


def recessions() -> Iterator[Check]:
    """The manual's example, in five sets of units and from five seeds, with a correlation of at least 0.92."""
    growth = np.log(download("us_coincident_2023.csv").iloc[:, :4]).diff()[1:]
    model = rj.RegimeModel(rj.DynamicFactor(), rj.Markov(2))
    units = ([100] * 4, [1] * 4, [1200] * 4, [1e-3, 1e4, 1, 100], [1e5, 1, 1e-2, 7])
    fits = [rj.fit(model, growth * each, exclude=SINCE_2008, seed=seed) for seed, each in enumerate(units)]
    found = pd.DataFrame([scores(fit.smoothed[0]) for fit in fits])
    yield Check("correlation with Chauvet and Piger", found["correlation"], 1, 0.08)
    yield Check("Brier score, which is 0.0219 for theirs", found["brier"], 0, 0.0219)


def _speed_density(params: dict, regime: int, y: Any, x: Any) -> Any:
    time = jax.scipy.stats.norm.logpdf(y[0], params["time"][regime], params["spread"][regime])
    return time + jax.scipy.stats.bernoulli.logpmf(y[1], params["right"][regime])


def _speed_draw(params: dict, regime: int, key: Any, x: Any) -> Any:
    one, other = jax.random.split(key)
    time = params["time"][regime] + params["spread"][regime] * jax.random.normal(one)
    return jax.numpy.array([time, jax.random.bernoulli(other, params["right"][regime])])


def counts() -> Iterator[Check]:
    model = rj.RegimeModel(rj.Poisson(), rj.Markov(2))
    fit = rj.fit(model, download("earthquakes.csv")["count"])
    yield Check("earthquakes: log-likelihood", fit.loglikelihood, -342.3183, 5e-5)
    yield Check("earthquakes: means", np.exp(fit.params["intercept"]), [15.472, 26.125], 1e-3)
    yield Check("earthquakes: staying", np.diag(fit.params["transition"]), [0.9340, 0.8715], 1e-4)
    table = download("traffic.csv")
    yield Check("traffic", rj.fit(model, table["NDead"], table[["Temp", "Prec"]]).loglikelihood, -850.9614, 5e-5)

    params = {"time": [5.52, 6.39], "spread": [0.202, 0.24], "right": [0.528, 0.902]}
    ranges = {"time": "real", "spread": "positive", "right": "probability"}
    own = rj.CustomDensity(_speed_density, _speed_draw, [rj.Parameter(k, v, ranges[k]) for k, v in params.items()])
    model, table = rj.RegimeModel(own, rj.Markov(2, [0.0, 1.0])), download("speed.csv")
    params |= _chain(0.899, 0.916)
    found = [model.loglikelihood(params, table[["rt", "correct"]], groups=each) for each in (table["sequence"], None)]
    yield Check("speed: three sequences, and as one", found, [-296.115107, -300.683803], 1e-6)


def svars() -> Iterator[Check]:
    """A z of -1 before the break and 1 after it, with steep slopes, makes the regimes known."""
    y, observation = download("usa_svars.csv"), rj.VAR(6, shared=("intercept", "ar"))
    z, fixed = np.where(np.arange(len(y)) < 6 + 52, -1.0, 1.0), {"transition_intercept": 0.0, "transition_coef": -40.0}
    fit = rj.fit(rj.RegimeModel(observation, rj.TimeVarying()), y, z=z, fixed=fixed)
    yield Check("svars: log-likelihood", fit.loglikelihood, -564.2994, 5e-5)
    yield Check("svars: relative variances", fit.relative_variances(), [0.3925906, 0.191641, 1.244348], 1e-4)
    printed = [[0.61193, -0.59320, 0.22412], [0.75559, 1.29875, 0.11311], [-0.02900, 0.15730, 0.70847]]
    impact = fit.impulse_responses(0, identification="heteroskedasticity").iloc[0].to_numpy().reshape(3, 3).T
    yield Check("svars: impact", impact, printed, 1e-4)
    free = rj.fit(rj.RegimeModel(observation, rj.Markov(2, "uniform")), y)
    yield Check("svars: a Markov fit, below its floor", min(free.loglikelihood + 500.27, 0), 0, 0.005)


def correlations() -> Iterator[Check]:
    """The first value is RSDC's, and the others are from a separate NumPy program."""

    def matrix(pairs: Any) -> np.ndarray:
        upper = np.zeros((4, 4))
        upper[np.triu_indices(4, 1)] = pairs
        return upper + upper.T + np.eye(4)

    y, common = european_stocks(), {"correlation": [matrix(0.4), matrix([0.75, 0.8, 0.7, 0.7, 0.65, 0.72])]}
    common |= _chain(0.9, 0.95)
    garch = common | {"intercept": [0.06] * 4, "omega": [0.05, 0.1, 0.08, 0.01]}
    garch |= {"alpha": [0.07, 0.1, 0.05, 0.04], "beta": [0.88, 0.78, 0.88, 0.94]}
    heavy = {"intercept": [[0.1] * 4, [-0.05] * 4], "covariance": [0.4 * matrix(0.55), 1.3 * matrix(0.7)]}
    unit, standardised = common | {"intercept": [0.0] * 4, "sigma": [1.0] * 4}, (y - y.mean()) / y.std()
    for name, observation, params, data, printed, tolerance in (
        ("RSDC: correlations alone", rj.Correlations(None), unit, standardised, -8402.1620, 5e-5),
        ("correlations, GARCH", rj.Correlations(), garch, y, -7914.278722, 5e-7),
        ("correlations, GARCH-t", rj.Correlations(errors="t"), garch | {"df": 8.0}, y, -7749.569023, 5e-7),
        ("VAR-t", rj.VAR(0, errors="t"), heavy | {"df": [7.0, 9.0]} | _chain(0.99, 0.98), y, -7979.814640, 5e-7),
    ):
        found = rj.RegimeModel(observation, rj.Markov(2)).loglikelihood(params, data.to_numpy())
        yield Check(name, found, printed, tolerance)


def structured_chains() -> Iterator[Check]:
    """The values of mhsmm and MSM are from those R packages, and the others from a separate NumPy program."""
    params = {"intercept": [-0.448, 1.146], "ar": [[-0.017, -0.092, -0.255, -0.246]] * 2, "sigma": [0.761] * 2}
    params |= {"stay_intercept": [6.516, 4.305], "stay_slope": [-1.348, -0.243]}
    model = rj.RegimeModel(HAMILTON, rj.DurationDependent(2, 9))
    yield Check(
        "Durland and McCurdy", model.loglikelihood(params, download("gnp_hamilton.csv")["growth"]), -176.240579, 5e-7
    )
    params = {"intercept": np.log([15.4, 26.0]), "length": [14.0, 8.0], "size": [1.5, 3.0]}
    for name, spells, printed in (
        ("mhsmm: earthquakes", rj.SemiMarkov(2, 107, initial="fresh"), -343.782456),
        ("earthquakes, stationary spells", rj.SemiMarkov(2, 30), -343.436465),
    ):
        found = rj.RegimeModel(rj.Poisson(), spells).loglikelihood(params, download("earthquakes.csv")["count"])
        yield Check(name, found, printed, 5e-7)
    params = {"intercept": [-0.3, 1.0], "ar": [0.15], "sigma": [0.45, 1.0]}
    params |= {
        "intercept_transition": _chain(0.75, 0.95)["transition"],
        "sigma_transition": _chain(0.99, 0.99)["transition"],
    }
    y = growth("us_gdp_2025.csv")["1953-04":"1999-04"]
    yield Check("independent chains", MODERATION.loglikelihood(params, y), -224.556934, 5e-7)
    canada, mark = download("fx_canada.csv")["ret"], growth("fx_mark.csv")
    for name, k, y, values, printed, tolerance in (
        ("MSM: one component", 1, canada, (1.6618, 0.2190, 0.0797), 456.9057, 5e-4),
        ("MSM: five components", 5, canada, (1.5083, 0.4185, 0.1246, 4.9436), 514.4351, 5e-4),
        ("multifractal: ten components", 10, mark, (1.326, 0.643, 0.959, 2.70), -5705.086325, 5e-7),
    ):
        params = dict(zip(("multiplier", "sigma", "fastest", "spacing"), values, strict=False))
        yield Check(name, rj.Multifractal(k).loglikelihood(params, y), printed, tolerance)
    yield Check(
        "multifractal: 20 days' variance", rj.Multifractal(10).forecast(params, 20, mark).variance.sum(), 6.800660, 5e-7
    )


def dating() -> Iterator[Check]:
    """The two scores are scikit-learn's, and the rest are from a separate NumPy program."""
    theirs = download("recprousm156n_2022.csv").iloc[:, 0] / 100
    scores = rj.dating_scores(theirs, download("USREC.csv"))[["brier", "auc"]]
    yield Check("scikit-learn: Brier and area", scores, [0.0219157, 0.9987724], 5e-8)
    months = [100 * each.year + each.month for each in rj.turning_points(theirs)[["start", "end"]].stack()]
    yield Check("turning points", months, [197407, 197503, 198003, 198006, 198108, 198210, 200802, 200906], 0)
    params = {"intercept": [-1.1, 0.8], "rebound": [0.25, 0.0], "sigma": [0.75] * 2} | _chain(0.7, 0.96)
    model = rj.RegimeModel(rj.Regression(shared="sigma", rebound_lags=6), rj.Markov(2))
    yield Check("rebound", model.loglikelihood(params, growth("us_gdp_2025.csv")[:"2019"]), -361.817651, 5e-7)


def feedback_in_a_system() -> Iterator[Check]:
    """From a separate NumPy program, without feedback and with it."""
    for name, printed, tolerance in (
        ("published", (-219.497801, -224.646139), 5e-7),
        ("nodes", (-220.49892, -221.263881), 5e-6),
        ("shock-driven", (-219.496436, -225.388225), 5e-7),
    ):
        found = [lams_model(name).loglikelihood(lams_params(name, rho), lams_growth()) for rho in (0.0, 0.6)]
        yield Check(f"Lam's model, {name}", found, printed, tolerance)


def critical_values(everything: bool) -> pd.DataFrame:
    """Bai and Perron's tables, with the ratio of our value to each."""
    table = pd.read_csv(pathlib.Path(os.environ["REGIMEJAX_DATA"]) / "bai_perron_critical_values.csv")
    rng = np.random.default_rng(0)
    for (trim, size), own in table.groupby(["trim", "q"]):
        if everything or (trim, size) in FEW_DESIGNS:
            data = {"y": rng.normal(size=400), "x": rng.normal(size=(400, size - 1)), "trim": trim, "robust": False}
            several, double = (rj.break_tests(**data, max_breaks=most) for most in (9, 5))
            for level, rows in own.groupby("level"):
                ours = several.critical_values(level)
                ours["UDmax"] = double.critical_values(level)["UDmax"]
                ours["WDmax"] = double.critical_values(level)["WDmax"] if level == 0.05 else np.nan
                for number, (test, k) in rows[["test", "breaks"]].iterrows():
                    name = {"supF": f"F({k:.0f}|0)", "supF_next": f"F({k + 1:.0f}|{k:.0f})"}.get(test, test)
                    table.loc[number, "ratio"] = ours.get(name, np.nan) / table.loc[number, "value"]
    return table.dropna(subset="ratio")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true")
    options = parser.parse_args()
    if "REGIMEJAX_DATA" not in os.environ:
        print("REGIMEJAX_DATA is not set, so the printed values on downloaded data are not checked.")
        return 0
    table = critical_values(options.all)
    gaps = 100 * (table["ratio"] - 1).groupby([table["test"], table["level"]]).agg(["mean", "std", "min", "max"])
    show(f"Our {len(table)} critical values less Bai and Perron's, in percent", gaps.reset_index(), ".2f")
    # Both are simulated. Their values at 5% have errors of 1% to 3%, and those of the far tail several times that.
    usual = table.loc[table["level"] >= 0.05, "ratio"]
    checks = [
        *break_tests(),
        *volatility(),
        *kim_and_nelson(),
        *recessions(),
        *counts(),
        *svars(),
        *correlations(),
        *structured_chains(),
        *dating(),
        *feedback_in_a_system(),
        Check("critical values: mean ratio", usual.mean(), 1, 0.015),
    ]
    checks.append(Check("critical values at 5% and 10%: each ratio", usual, 1, 0.08))
    show("Printed values", [{"check": c.name, "largest gap": c.gap, "allowed": c.tolerance} for c in checks], ".2g")
    return int(any(not check.gap <= check.tolerance for check in checks))


if __name__ == "__main__":
    sys.exit(main())
