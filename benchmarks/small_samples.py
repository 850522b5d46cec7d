"""How often three kinds of 95% interval cover in the hard designs, and how wide they are.

The exit status is 1 if the calibrated ones cover less than 92% in any design.
"""

import argparse
import sys
import tempfile
import warnings

import numpy as np
import pandas as pd

import regimejax as rj
from benchmarks.calibration import as_labelled, draw, process_pool
from benchmarks.common import machine, show
from benchmarks.designs import FAMILIES
from regimejax.results.estimates import basis_of

HARD = ("Markov breaks", "shock-driven", "GARCH with t errors", "time-varying transitions", "Markov")
DESIGNS = [*((name, "unfavourable") for name in HARD), ("Markov", "favourable")]
SAMPLES, REFITS, LEAST_COVERAGE = 430, 99, 92.0


def intervals(fit: rj.Fit, truth: dict, seed: int) -> pd.DataFrame:
    """Whether each kind holds each true value, and its width over the Hessian's, for entries that have them all."""
    basis, hessian = basis_of(fit), fit.table()
    values = basis.parameterization.flatten(truth)[basis.shown[1]]
    tables = {"Hessian": hessian}
    with tempfile.TemporaryDirectory() as folder:  # the second kind finds the first's refits in the checkpoint
        for kind in ("percentile", "calibrated"):
            found = rj.bootstrap(fit, REFITS, interval=kind, seed=seed, workers=1, checkpoint=f"{folder}/refits")
            tables[kind] = found.table()
    ends = {kind: table[["lower", "upper"]].to_numpy().T for kind, table in tables.items()}
    given = (hessian["std_error"] > 0).to_numpy() & ~np.isnan(ends["calibrated"][0])
    columns = {"sample": seed, "entry": hessian.index, "width": (hessian["upper"] - hessian["lower"]).to_numpy()}
    for kind, (lower, upper) in ends.items():
        columns |= {kind: (lower <= values) & (values <= upper), f"{kind} width": (upper - lower) / columns["width"]}
    return pd.DataFrame(columns)[given]


def run_design(name: str, design: str) -> dict:
    warnings.simplefilter("ignore")
    family = next(each for each in FAMILIES if each.name == name)
    truth, tables = family.truth(design), []
    for number in range(SAMPLES):
        past, _, states = draw(family, truth, number)
        fit = rj.fit(family.model, **past, start=truth, starts=1, workers=1)
        try:
            tables.append(intervals(fit, as_labelled(fit, truth, states), number))
        except ValueError:  # a regime never occurred, so there is nothing to resample
            continue
    found = pd.concat(tables)
    row = {"design": f"{name}, {design}", "samples": found["sample"].nunique()}
    row |= {kind: round(100 * found[kind].mean(), 1) for kind in ("Hessian", "percentile", "calibrated")}
    by_entry = 100 * found.groupby("entry")["calibrated"].mean()
    row["its lowest"] = f"{by_entry.min():.1f} ({by_entry.idxmin()})"
    for kind in ("percentile", "calibrated"):
        row[f"{kind} width"] = "{:.2f}; {:.2f}".format(*found[f"{kind} width"].quantile([0.5, 0.9]))
    print(f"{row['design']}: {row['calibrated']}", file=sys.stderr, flush=True)
    return row


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=HARD, default=HARD, help="run only these families")
    only = parser.parse_args().only
    with process_pool() as pool:
        futures = [pool.submit(run_design, *each) for each in DESIGNS if each[0] in only]
        rows = [future.result() for future in futures]
    show(f"Percent covered, and the median and 90th percentile of widths over the Hessian's; {machine()}", rows)
    return int(any(row["calibrated"] < LEAST_COVERAGE for row in rows))


if __name__ == "__main__":
    sys.exit(main())
