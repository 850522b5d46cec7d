"""The sizes of the tests for breaks, switching and value at risk, and the coverage of dates, profiles and responses.

Cells are judged as in `calibration.py`, and the exit status is 1 if any is marked.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import signal, special

import regimejax as rj
from benchmarks.calibration import FEWEST_WARNED, Outcome, cell, process_pool, watched
from benchmarks.common import MARKOV, machine, show
from benchmarks.designs import APART, CHAIN, CLOSE, FAMILIES, RARE

SAMPLES = 600
BREAK_TESTS = ("sup-F", "ave-F", "exp-F", "qLL", "UDmax", "WDmax")
RISK_TESTS = ("Kupiec", "independence", "conditional", "dynamic quantile", "shortfall")


class Design(NamedTuple):
    name: str
    length: int
    regressors: int
    serial: float
    """The errors' autocorrelation."""
    robust: bool
    heavy: bool = False
    """Whether the errors have t tails, and a variance that depends on the regressors."""
    lags: int = 0

    def draw(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(number)
        x = signal.lfilter([1], [1, -0.5], rng.normal(size=(self.length + 50, self.regressors)), axis=0)
        shocks = rng.normal(size=len(x))
        if self.heavy:
            shocks = rng.standard_t(5, len(x)) * np.sqrt(0.3 + 0.2 * (x**2).sum(1))
        errors = signal.lfilter([np.sqrt(1 - self.serial**2)], [1, -self.serial], shocks)
        return (x.sum(1) + errors)[50:], x[50:]


DESIGNS = [
    Design("not robust, 384 rows, 1 regressor", 384, 1, 0.0, False),
    Design("not robust, 60 rows, 2 regressors", 60, 2, 0.0, False),
    Design("robust, 1,200 rows, a mean, errors AR(0.5)", 1200, 0, 0.5, True),
    Design("robust, 400 rows, a mean, errors AR(0.5)", 400, 0, 0.5, True),
    Design("robust, 100 rows, 1 regressor, errors AR(0.5), t and heteroskedastic", 100, 1, 0.5, True, True),
]
SHORT_DESIGNS = [
    DESIGNS[4],
    Design("robust, 200 rows, a mean, errors AR(0.5)", 200, 0, 0.5, True),
    Design("robust, 100 rows, an AR(0.5) with its lag", 100, 0, 0.5, True, lags=1),
    DESIGNS[1],
]


def breaks(design: Design) -> Iterator[Outcome]:
    """F(2|1) and the date's interval are tried on the same sample with a break of 1.5 standard deviations."""
    for number in range(SAMPLES):
        y, x = design.draw(number)
        found, warned = watched(rj.break_tests, y, x, robust=design.robust)
        values, last = found.table()["p_value"], design.length // 2 - 1
        broken = watched(rj.break_tests, y + 1.5 * (np.arange(len(y)) > last), x, robust=design.robust)[0]
        yield Outcome(design.name, "F(2|1)", number, "", broken.breaks > 1 if broken.breaks else np.nan, warned)
        yield from (Outcome(design.name, name, number, "", values[name] <= 0.05, warned) for name in BREAK_TESTS)
        lower, upper = broken.intervals(1).loc[1, ["lower", "upper"]]
        yield Outcome(design.name, "date", number, "", lower <= last <= upper, warned)


def bootstrapped_breaks(design: Design) -> Iterator[Outcome]:
    """As above, with 39 replications. The bootstrap's own warning, which is of the dates, excuses nothing."""
    for number in range(SAMPLES):
        y, x = design.draw(number)
        options = {"lags": design.lags, "robust": design.robust, "bootstrap": True, "replications": 39, "seed": number}
        values = rj.break_tests(y, x, **options).table()["p_value"]
        broken = rj.break_tests(y + 3.0 * (np.arange(len(y)) >= len(y) // 2), x, **options | {"max_breaks": 2})
        yield Outcome(design.name, "F(2|1)", number, "", broken.breaks > 1 if broken.breaks else np.nan, False)
        yield from (Outcome(design.name, name, number, "", values[name] <= 0.05, False) for name in BREAK_TESTS)


def awkward_breaks(name: str) -> Iterator[Outcome]:
    """A trend whose level or slope breaks after row 149, or a rare dummy and no break."""
    time, last = np.arange(300.0), 149
    means = {
        "a trend's slope breaks": 0.1 * time + 0.2 * np.maximum(time - last, 0),
        "a trend's level and slope break": 0.05 * time + (time > last) * (1.5 + 0.03 * (time - last)),
    }
    for number in range(SAMPLES if name in means else SAMPLES // 3):
        rng = np.random.default_rng(number)
        if name in means:
            found = watched(rj.break_tests, means[name] + rng.normal(size=300), time, robust=False, max_breaks=1)[0]
            lower, upper = found.intervals(1).loc[1, ["lower", "upper"]]
            yield Outcome(name, "date, at least", number, "", lower <= last <= upper, False)
        else:
            found = watched(rj.break_tests, rng.normal(size=1000), 1.0 * (np.arange(1000) % 100 == 50), max_breaks=1)[0]
            values = found.table()["p_value"]
            yield from (Outcome(name, each, number, "", values[each] <= 0.05, False) for each in BREAK_TESTS[:4])


def near_zero(setting: tuple[str, float]) -> Iterator[Outcome]:
    """An estimate on its boundary has no interval, and is left out."""
    (name, value), chain = setting, {"transition": [[1.0]]}
    if name == "dispersion[0]":
        part, truth = rj.NegativeBinomial(), {"intercept": [2.3], "dispersion": [value]} | chain
    else:
        part, truth = rj.DriftingRegression(), {"sigma": [1.0], "drift": [value]} | chain
    model = rj.RegimeModel(part, rj.Markov(1))
    for number in range(SAMPLES):
        fit, warned = watched(rj.fit, model, model.simulate(truth, jax.random.key(number), 300).y, start=truth)
        lower, upper, error = fit.table().loc[name, ["lower", "upper", "std_error"]]
        column, hit = "interval" if value >= 0.1 else "interval, at least", lower <= value <= upper
        yield Outcome(f"{name} = {value}", column, number, "", hit if error > 0 else np.nan, warned)


def wild(skew: float) -> Iterator[Outcome]:
    model = rj.RegimeModel(rj.Regression(errors="skew-normal"), rj.Markov(1))
    truth = {"intercept": [0.0], "coef": [[1.0]], "sigma": [1.0], "skew": [skew], "transition": [[1.0]]}
    for number in range(SAMPLES // 3):
        x = np.random.default_rng(number).normal(size=300)
        fit = watched(rj.fit, model, model.simulate(truth, jax.random.key(number), 300, x).y, x, start=truth)[0]
        lower, upper = watched(rj.bootstrap, fit, 199, kind="wild", seed=number)[0].table().iloc[1][["lower", "upper"]]
        yield Outcome(f"a wild bootstrap's slope, skew = {skew}", "interval", number, "", lower <= 1 <= upper, False)


def switching(setting: tuple[int, float]) -> Iterator[Outcome]:
    length, root = setting
    for number in range(3 * SAMPLES):
        y = signal.lfilter([1], [1, -root], np.random.default_rng(number).normal(size=length + 200))[200:]
        for column, variance in (("supTS, mean", False), ("supTS, mean and variance", True)):
            found = rj.switching_test(y, lags=1, variance=variance, replications=19, seed=number)
            yield Outcome(f"AR({root}), {length} rows", column, number, "", found.p_value <= 0.05, False)


def durations(case: tuple[str, int, bool]) -> Iterator[Outcome]:
    """Markov's chain is true, and is tested against each kind of duration dependence."""
    name, length, bootstrap = case
    truth = {"favourable": APART | CHAIN, "unfavourable": CLOSE | RARE}[name]
    refits = {"replications": 19, "starts": 1, "workers": 1}
    design = f"Markov, {name}, {length:,} rows" + ", bootstrapped" * bootstrap
    for number in range((1 if bootstrap else 2) * SAMPLES // 3):
        y = MARKOV.simulate(truth, jax.random.key(number), length).y
        null = watched(rj.fit, MARKOV, y, start=truth, workers=1)[0]
        stays = np.diag(null.params["transition"]).clip(1e-3, 1 - 1e-4)
        for column, spells, start in (
            (
                "DurationDependent",
                rj.DurationDependent(2, 10),
                {"stay_intercept": special.logit(stays), "stay_slope": 0},
            ),
            ("SemiMarkov", rj.SemiMarkov(2, 40), {"length": 1 / (1 - stays), "size": 1}),
        ):
            start |= {each: null.params[each] for each in ("intercept", "sigma")}
            fit = watched(rj.fit, rj.RegimeModel(rj.Regression(), spells), y, start=start, workers=1)[0]
            test, warned = watched(rj.likelihood_ratio, null, fit, bootstrap=bootstrap, seed=number, **refits)
            yield Outcome(design, column, number, "", np.nan if test is None else test.p_value <= 0.05, warned)


def profiles(name: str) -> Iterator[Outcome]:
    truth = {"favourable": APART | CHAIN, "unfavourable": CLOSE | RARE}[name]
    for number in range(SAMPLES // 3):
        fit, warned = watched(rj.fit, MARKOV, MARKOV.simulate(truth, jax.random.key(number), 384).y, start=truth)
        for label, value in (("sigma[1]", truth["sigma"][1]), ("transition[1, 1]", truth["transition"][1][1])):
            ends, doubted = watched(lambda fit=fit, label=label: fit.profile(label).interval())
            covered = np.nan if ends is None else ends[0] <= value <= ends[1]
            yield Outcome(f"Markov, {name}", f"profile of {label}", number, "", covered, warned or doubted)


def risk(setting: tuple[int, float]) -> Iterator[Outcome]:
    """Forecasts from the true GJR model, whose sums over ten periods are also put to the outcomes."""
    (length, level), model = setting, rj.RegimeModel(rj.Regression(errors="skew-t", volatility=rj.GJR()), rj.Markov(1))
    truth = {"intercept": [0.05], "omega": [0.03], "alpha": [[0.02]], "gamma": [0.12], "beta": [0.88]}
    truth |= {"df": [6.0], "skew": [0.85], "transition": [[1.0]]}
    design = f"{length:,} forecasts at {level:.0%}"
    for number in range(SAMPLES):
        y = np.asarray(model.simulate(truth, jax.random.key(number), 100 + length).y)
        test = rj.backtest(model, y, train=100, window="fixed", fixed=truth, ols_windows=())
        table, warned = watched(test.coverage, level)
        for name, (usual, simulated) in zip(
            RISK_TESTS, table[["p_value", "simulated_p_value"]].to_numpy(), strict=True
        ):
            yield Outcome(f"{design}, large-sample", name, number, "", usual <= 0.05, warned)
            yield Outcome(f"{design}, simulated", name, number, "", simulated <= 0.05, warned)
        ten_days = rj.evaluate(model, truth, y[:100]).forecast(10, draws=4000, seed=number).cumulative()
        breached = -y[100:110].sum() > ten_days.value_at_risk(0.05).iloc[-1]
        yield Outcome(f"{design}, simulated", "ten-day breaches", number, "", breached, False)


def bands(name: str) -> Iterator[Outcome]:
    """Each response up to horizon 8 that is not zero by construction. Resampled bands get fewer samples."""
    (family,) = (each for each in FAMILIES if each.name == "VAR")
    truth = family.favourable | {"covariance": [[[1.0, 0.3], [0.3, 0.5]], [[9.0, -0.5], [-0.5, 1.0]]]}
    if name == "unfavourable":
        truth |= family.changes | {"ar": [[[[0.9, 0.05], [0.0, 0.8]]], [[[0.7, 0.0], [0.2, 0.6]]]]}
    truth = {key: np.array(value) for key, value in truth.items()}
    for number in range(SAMPLES // 3):
        y = family.model.simulate(truth, jax.random.key(number), family.length).y
        fit, doubted = watched(rj.fit, family.model, y, start=truth, workers=1)
        true = rj.evaluate(family.model, truth, y)
        kinds: dict[str, tuple[dict, Callable]] = {
            "held": ({}, lambda: None),
            "switching": ({"switching": True}, lambda: None),
            "by volatility": ({"identification": "heteroskedasticity"}, lambda: None),
        }
        if number < 40:
            kinds["bootstrap"] = ({}, functools.partial(rj.bootstrap, fit, 119, seed=number, workers=1))
        if number < 20:
            run = {"chains": 1, "draws": 300, "warmup": 150, "seed": number}
            kinds["posterior"] = ({}, functools.partial(rj.sample_posterior, family.model, y, **run))
        for kind, (options, make) in kinds.items():
            source, unsure = watched(make)
            found, warned = watched(fit.response_bands, 8, **options, source=source, draws=300)
            values, hits = true.impulse_responses(8, **options).to_numpy(), [np.nan]
            if found is not None:
                lower, upper = (end.to_numpy() for end in found)
                hits = ((lower <= values) & (values <= upper))[lower < upper]
            warned |= doubted or (unsure and kind == "bootstrap")
            yield from (Outcome(f"VAR, {name}", f"bands, {kind}", number, "", hit, warned) for hit in hits)


def listed(job: Callable, argument: object) -> list[Outcome]:
    return list(job(argument))


def report(title: str, outcomes: pd.DataFrame) -> bool:
    rows, good = [], True
    for design, own in outcomes.groupby("design", sort=False):
        rows.append({"design": design, "samples": own["sample"].nunique()})
        for column, each in own.groupby("column", sort=False):
            nominal = 0.95 if column.startswith(("date", "profile", "bands", "interval")) else 0.05
            # `coverage` warns of just those samples in which its two p-values disagree, which may be few.
            rows[-1][column], fine = cell(each, nominal, 0.0 if "large-sample" in design else FEWEST_WARNED)
            # The range of a set holds more than the set, and no estimate can fall far below a truth beside zero.
            if column.endswith("at least") and each["hit"].mean() > nominal:
                rows[-1][column], fine = f"{100 * each['hit'].mean():.1f}", True
            good &= fine
    show(f"{title}; {machine()}", rows, ".1f")
    return good


def main() -> int:
    tables = {
        "Tests for breaks": (breaks, DESIGNS),
        "Bootstrapped tests for breaks": (bootstrapped_breaks, SHORT_DESIGNS),
        "Awkward regressors": (
            awkward_breaks,
            ["a trend's slope breaks", "a trend's level and slope break", "robust, a dummy in 10 of 1,000 rows"],
        ),
        "Awkward intervals near zero": (
            near_zero,
            [("dispersion[0]", 0.1), ("dispersion[0]", 0.01), ("drift[intercept]", 0.2), ("drift[intercept]", 0.02)],
        ),
        "Awkward errors": (wild, [1.2, 2.5]),
        "The test for switching": (switching, [(384, 0.5), (60, 0.95)]),
        "The test for duration dependence": (
            durations,
            [
                ("favourable", 384, True),
                ("favourable", 384, False),
                ("favourable", 768, False),
                ("favourable", 1536, False),
                ("unfavourable", 384, False),
            ],
        ),
        "Profile intervals": (profiles, ["favourable", "unfavourable"]),
        "Bands of responses": (bands, ["favourable", "unfavourable"]),
        "Tests of the value at risk": (risk, [(1000, 0.05), (250, 0.01)]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run only the tables whose titles hold this text")
    only = parser.parse_args().only
    tables = {title: table for title, table in tables.items() if only in title}
    with process_pool() as pool:
        futures = {title: [pool.submit(listed, job, each) for each in cases] for title, (job, cases) in tables.items()}
        verdicts = [
            report(title, pd.DataFrame([one for each in own for one in each.result()]).astype({"hit": float}))
            for title, own in futures.items()
        ]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
