"""Default fits against the best known optima on real data. The exit status is 1 if any falls short
without warning that a higher optimum may exist.

With `--seeds N`, each is fitted from N seeds and the worst is shown.
"""

import argparse
import os
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import regimejax as rj
from benchmarks.common import (
    HAMILTON,
    MARKOV,
    MODERATION,
    download,
    european_stocks,
    factors,
    growth,
    latent,
    portfolios,
    show,
    threshold_data,
)
from regimejax.runtime import programs

SHOCK_FORMS = {
    "exogenous": (rj.ShockDriven(), {"rho": 0.0}),
    "linear": (rj.ShockDriven(), None),
    "knot at 0": (rj.ShockDriven((0.0,)), None),
    "state-dependent": (rj.ShockDriven(state_dependent=True), None),
    "both": (rj.ShockDriven((0.0,), True), None),
}
SHOCK_OPTIMA = {
    "1966": (-2010.56, -2002.45, -2000.48, -2001.12, -1998.51),
    "2000": (-821.79, -819.08, -815.32, -816.62, -814.29),
}


class Target(NamedTuple):
    name: str
    best_known: float
    model: rj.Model
    arguments: dict[str, Any]
    slack: float = 0.02


def targets() -> Iterator[Target]:
    returns = download("ew_excs.prn").iloc[:732, 0]
    variances = rj.RegimeModel(rj.Regression(intercept=False), rj.Markov(3))
    yield Target("three variances", 1001.895, variances, {"y": returns - returns.mean()})
    latent_cycle = rj.RegimeModel(HAMILTON, rj.LatentFactor("ccp"))
    yield Target("Hamilton's with feedback", -350.887, latent_cycle, {"y": growth("us_gdp_2025.csv")[:"2019"]})
    smi = download("smi.csv")["ret"]
    for name, best, settings in (
        ("GARCH", -3391.586711, {"volatility": rj.GARCH()}),
        ("GJR-t", -3352.774748, {"volatility": rj.GJR(), "errors": "t", "shared": "df"}),
    ):
        model = rj.RegimeModel(rj.Regression(intercept=False, **settings), rj.Markov(2))
        yield Target(f"SMI, {name}, percent", best, model, {"y": smi}, 0.0)
        yield Target(f"SMI, {name}, decimals", best + len(smi) * np.log(100), model, {"y": smi / 100}, 0.0)
    stocks = european_stocks()
    unit = {"y": (stocks - stocks.mean()) / stocks.std(), "fixed": {"intercept": 0.0, "sigma": 1.0}}
    for name, best, observation, arguments in (
        ("correlations alone", -8364.0346, rj.Correlations(None), unit),
        ("correlations, GARCH", -7864.8943, rj.Correlations(), {"y": stocks}),
        ("correlations, GARCH-t", -7701.6212, rj.Correlations(errors="t"), {"y": stocks}),
        ("VAR-t", -7735.4205, rj.VAR(0, errors="t"), {"y": stocks}),
    ):
        yield Target(f"stocks, {name}", best, rj.RegimeModel(observation, rj.Markov(2)), arguments, 1e-4)
    for name, best, model, y in (
        (
            "Durland and McCurdy's",
            -176.24053,
            rj.RegimeModel(HAMILTON, rj.DurationDependent(2, 9)),
            download("gnp_hamilton.csv")["growth"],
        ),
        ("semi-Markov SMI", -3422.8026, rj.RegimeModel(rj.Regression(), rj.SemiMarkov(2, 30)), smi),
        ("the Great Moderation", -222.1043, MODERATION, growth("us_gdp_2025.csv")["1953-04":"1999-04"]),
        ("multifractal", 514.8243, rj.Multifractal(5), download("fx_canada.csv")["ret"]),
    ):
        yield Target(f"chains, {name}", best, model, {"y": y}, 1e-4)
    for name, best, outlier in (("two means", -446.4166, None), ("a fading scale", -409.6299, "2020Q2")):
        model = rj.RegimeModel(rj.Regression(shared="sigma", outlier=outlier), rj.Markov(2))
        yield Target(f"through 2020, {name}", best, model, {"y": growth("us_gdp_2025.csv")}, 1e-4)
    table = factors()
    early = table.loc["1927-01":"2006-02"]
    for name, best in (("Mom", -2401.226), ("SMB", -2227.812), ("HML", -2218.790)):
        yield Target(f"breaks, {name}", best, rj.MarkovBreaks(24), {"y": early[name], "x": early["Mkt-RF"]})
    for year, optima in SHOCK_OPTIMA.items():
        for (name, (part, fixed)), best in zip(SHOCK_FORMS.items(), optima, strict=True):
            arguments = {"y": table.loc[year:"2023", "Mkt-RF"], "fixed": fixed}
            yield Target(
                f"shock, {year}, {name}",
                best,
                rj.RegimeModel(rj.Regression(), part),
                arguments,
                0.1 if part.knots else 0.02,
            )
    y, z = threshold_data()
    yield Target("threshold, published, rho = 0", 561.81, latent("ccp"), {"y": y, "fixed": {"rho": 0.0}})
    yield Target("threshold, published", 565.68, latent("ccp"), {"y": y})
    yield Target("threshold, published, VIX", 578.47, latent("ccp"), {"y": y, "z": z})
    yield Target("threshold, exact", 565.18, latent(), {"y": y})
    three, ten, market = portfolios()
    panel = rj.RegimeModel(rj.FactorPanel(), rj.LatentFactor("ccp"))
    yield Target("panel of three", -3228.58, panel, {"y": three, "x": market["Mkt-RF"]})
    yield Target("panel of ten", -13404.85, panel, {"y": ten, "x": market["Mkt-RF"]})


def outcome(target: Target, seeds: int) -> dict[str, Any]:
    began = time.perf_counter()
    fits = [rj.fit(target.model, **target.arguments, seed=seed) for seed in range(seeds)]
    programs.forget()
    worst = min(fits, key=lambda fit: fit.loglikelihood)
    reached = np.array([fit.converged and fit.loglikelihood > target.best_known - target.slack for fit in fits])
    warned = np.array([any(each.code == "higher_optimum" for each in fit.warnings) for fit in fits])
    notes = worst.table()["note"]
    return {
        "fit": target.name,
        "best known": target.best_known,
        "worst": worst.loglikelihood,
        "best": max(fit.loglikelihood for fit in fits),
        "reached": reached.sum(),
        "warned": warned.sum(),
        "short in silence": (~reached & ~warned).sum(),
        "most starts": max(len(fit.starts) for fit in fits),
        "seconds": round(time.perf_counter() - began),
        "on a boundary": ", ".join(notes.index[notes == "boundary"]),
    }


def crisis_is_named() -> bool:
    """On today's GDP, Hamilton's recessions give way to one quarter, which the user must be told."""
    fit = rj.fit(rj.RegimeModel(HAMILTON, rj.Markov(2)), growth("GDPC1.csv"))
    print("\nHamilton's model through the pandemic:", *fit.warnings, sep="\n- ")
    return any(each.code == "few_rows" for each in fit.warnings)


def recessions_return() -> bool:
    """With 2020 excluded, the low regime is the NBER's recessions again, and the probabilities run through 2020."""
    y = growth("GDPC1.csv")
    fit = rj.fit(rj.RegimeModel(HAMILTON, rj.Markov(2)), y, exclude="2020")
    low = fit.smoothed[fit.params["intercept"].argmin()]
    recession = download("USREC.csv")["USREC"].resample("QS").max().reindex(y.index)[4:]
    peaks = low.groupby((recession.diff() > 0).cumsum().where(recession > 0)).max()
    false_alarms = (low[4:][recession == 0] > 0.5).mean()
    print(f"\nWithout 2020: log-likelihood {fit.loglikelihood:.2f}, growth {fit.params['intercept'].round(2)}")
    print(f"The highest probability in each recession: {peaks.round(2).tolist()}; false alarms {false_alarms:.1%}")
    print(f"In 2020: {low['2020'].round(2).tolist()}", *fit.warnings, sep="\n- ")
    return bool(fit.converged and (peaks > 0.5).mean() > 0.5 and false_alarms < 0.05 and low["2020-04"].item() > 0.99)


def portfolios_agree() -> bool:
    """`fit_many` on every portfolio of a file, against `fit` on each."""
    table = download("Portfolios_Formed_on_BE-ME.CSV")
    together = rj.fit_many(MARKOV, table).table()["loglikelihood"]
    gaps = (together - [rj.fit(MARKOV, table[name]).loglikelihood for name in table]).abs()
    print(f"\nfit_many and fit differ by at most {gaps.max(skipna=False):.1e} on {len(gaps)} portfolios")
    return bool((gaps < 1e-6).all())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--only", default="", help="fit only the targets whose names hold this text")
    options = parser.parse_args()
    if "REGIMEJAX_DATA" not in os.environ:
        print("REGIMEJAX_DATA is not set, so the optima on downloaded data are not checked.")
        return 0
    rows = [outcome(target, options.seeds) for target in targets() if options.only in target.name]
    show("Optima", rows)
    checks = [] if options.only else [check() for check in (crisis_is_named, recessions_return, portfolios_agree)]
    return int(any(row["short in silence"] for row in rows) or not all(checks))


if __name__ == "__main__":
    sys.exit(main())
