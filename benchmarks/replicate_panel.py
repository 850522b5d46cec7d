"""Tables I to V of Chang, Marahel and Park (2022), under their restriction. Published values are in brackets."""

import functools
from typing import Any, NamedTuple

import numpy as np

import regimejax as rj
from benchmarks.common import beside, download, factors, run_parts, show

NAN = np.nan


class Table(NamedTuple):
    """The calm regime comes first, as ours does. That negates the paper's threshold and rho."""

    columns: slice
    regressors: list[str]
    published: dict[str, Any]
    switching: bool = True


def table(columns: slice, regressors: list[str], factor: tuple[float, ...], **rows: Any) -> Table:
    """`coef` has a row for each regressor in each regime. A table without switching gives only one regime."""
    published = {name: np.array(values) for name, values in rows.items()}
    published["coef"] = published["coef"].reshape(len(published["loading"]), len(regressors), -1).swapaxes(1, 2)
    published |= dict(zip(("persistence", "threshold", "rho"), factor, strict=True))
    return Table(columns, regressors, published, len(published["loading"]) > 1)


THREE, FIVE, TEN, MARKET = slice(1, 4), slice(4, 9), slice(9, 19), ["Mkt-RF"]
TABLES = {
    "I": table(
        THREE,
        MARKET,
        (0.8328, 1.381, 0.1549),
        intercept=[[0.3701, 0.3579, 0.3177], [0.3103, 0.7465, 1.6142]],
        coef=[[0.9583, 1.0073, 1.1435], [1.1731, 0.6788, 0.5939]],
        loading=[[0.0, 0.9426, 0.8296], [0.0, 2.109, 0.8296]],
        sigma=[0.9558, 0.0001, 1.8496],
    ),
    # NaN marks what our scan of this table does not show legibly.
    "II": table(
        TEN,
        MARKET,
        (0.6137, 1.366, 0.2495),
        intercept=[
            [0.256, 0.3131, 0.349, 0.3604, 0.4262, 0.5402, 0.461, 0.5043, 0.6707, 0.5451],
            [0.3714, 1.1813, 0.8452, 0.6872, 0.59, 0.7681, 0.4425, 1.19, 0.9583, 1.2918],
        ],
        coef=[
            [0.9718, 0.9922, 0.9922, 1.0455, 0.9684, 1.0063, 0.9946, 1.0336, 1.0968, 1.2474],
            [1.3648, 1.0022, 0.8987, NAN, 0.6324, 0.5269, 0.5815, 0.5486, 0.5871, 0.6761],
        ],
        loading=[
            [0.0, 0.0, 0.0, 0.013, 0.2956, 0.7313, 1.1836, 1.6909, 1.9429, 2.5532],
            [NAN, 0.7565, 2.0395, 2.3022, 2.3338, 3.2171, 3.3854, 1.8696, 2.0142, 2.5532],
        ],
        sigma=[1.7021, 1.3273, 1.2584, 1.3577, 1.4489, 1.3971, 1.4566, 1.4758, 1.5132, 2.2371],
    ),
    "III": table(
        THREE,
        MARKET,
        (0.9939, -1.6436, 0.1477),
        intercept=[[0.361, 0.4382, 0.5948]],
        coef=[[1.0172, 0.9173, 0.9951]],
        loading=[[0.0, 0.9476, 1.7965]],
        sigma=[1.0483, 1.0929, 1.4927],
    ),
    "IV": table(
        FIVE,
        MARKET,
        (0.1402, 9.9465, 0.2627),
        intercept=[[0.3606, 0.3953, 0.4963, 0.4881, 0.6232]],
        coef=[[1.0281, 0.9703, 0.8983, 0.9236, 1.0433]],
        loading=[[0.0, 0.3857, 1.0018, 1.9605, 1.8378]],
        sigma=[1.355, 1.1934, 1.2832, 0.6809, 1.9764],
    ),
    "V": table(
        THREE,
        ["Mkt-RF", "HML"],
        (0.9837, 8.8408, 0.745),
        intercept=[[0.4482, 0.3101, 0.3141], [0.3694, 0.4949, 1.0761]],
        coef=[[0.9786, 0.9877, 1.1126], [-0.3102, 0.2363, 0.7505], [1.1629, 0.8868, 0.7912], [0.0251, 0.5892, 0.427]],
        loading=[[0.0651, 0.0, 0.9801], [0.0651, 0.0, 1.8824]],
        sigma=[0.6696, 0.9853, 0.0005],
    ),
}


def posed(design: Table) -> tuple[rj.Model, dict[str, Any]]:
    """The paper's intercepts match raw returns, although it describes excess ones."""
    y = download("Portfolios_Formed_on_BE-ME.CSV").loc["1963-07":"2022-06"].iloc[:, design.columns]
    transition = rj.LatentFactor("ccp") if design.switching else rj.Markov(1)
    model = rj.RegimeModel(rj.FactorPanel(rising_loadings=True), transition)
    return model, {"y": y, "x": factors().loc[y.index, design.regressors]}


def report(title: str, fit: rj.Fit, design: Table) -> None:
    published, rows = design.published, []

    def add(name: str, label: str, index: tuple) -> None:
        cells = zip(fit.params[name][index], published[name][index], fit.on_boundary[name][index], strict=True)
        texts = [beside(ours, theirs) + ("*" if flagged else "") for ours, theirs, flagged in cells]
        rows.append({"": label} | dict(zip(fit.residuals.columns, texts, strict=True)))

    for k, regime in enumerate((", calm", ", turbulent") if design.switching else ("",)):
        add("intercept", f"intercept{regime}", (k,))
        for column, regressor in enumerate(design.regressors):
            add("coef", f"{regressor}{regime}", (k, slice(None), column))
        add("loading", f"loading{regime}", (k,))
    add("sigma", "sigma", ())
    show(f"{title}; * is on a bound", rows)
    names = ("persistence", "threshold", "rho") if design.switching else ()
    print(f"\nlog-likelihood {fit.loglikelihood:.2f};", *(f"{n} {beside(fit.params[n], published[n])};" for n in names))
    reached = np.isclose(fit.starts["loglikelihood"], fit.loglikelihood, rtol=0, atol=1e-3)
    print(f"{reached.sum()} of {len(reached)} starts", *fit.warnings, sep="\n- ")


def replicate(number: str) -> None:
    design = TABLES[number]
    model, data = posed(design)
    fit = rj.fit(model, **data)
    report(f"Table {number}, from a default fit", fit, design)
    theirs = {
        name: np.where(np.isnan(design.published[name]), ours, design.published[name])
        for name, ours in fit.params.items()
        if name in design.published
    }
    if not any(np.isnan(value).any() for value in design.published.values()):
        print(f"The paper's estimates give {rj.evaluate(model, fit.params | theirs, **data).loglikelihood:.2f}.")
    nearest = rj.fit(model, **data, start=theirs)
    if abs(nearest.loglikelihood - fit.loglikelihood) > 0.01:
        report(f"Table {number}, from the paper's estimates", nearest, design)


if __name__ == "__main__":
    run_parts({number: functools.partial(replicate, number) for number in TABLES})
