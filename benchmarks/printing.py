"""Sets a journal table for each family with pdfLaTeX, and every kind of figure at one column's width in grey.

The exit status is 1 if LaTeX fails, or anything runs off its page. The PDFs are left in `benchmarks/output`.
"""

import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import regimejax as rj
from benchmarks.calibration import draw
from benchmarks.common import MARKOV, OUTPUT, run_parts
from benchmarks.designs import FAMILIES

HOSTILE = [r"R&D_100% $\input{x}$ #1", '[a]*^~ <b>|"c" -- `d`', "\u03b2 \u2264 \u00e9t\u00e9\n}{"]
PREAMBLE = r"""\documentclass{article}
\usepackage[margin=1in]{geometry}
\usepackage{booktabs,dcolumn,longtable,graphicx}
\begin{document}
"""


def typeset(name: str, pieces: list[str]) -> None:
    if shutil.which("pdflatex") is None:
        sys.exit("This needs pdflatex, which Debian has in the package texlive-latex-recommended.")
    (OUTPUT / f"{name}.tex").write_text(PREAMBLE + "\n".join(pieces) + "\n\\end{document}\n", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", f"{name}.tex"]
    for _ in range(3):  # a longtable learns its widths from the run before
        done = subprocess.run(command, cwd=OUTPUT, capture_output=True, text=True, errors="replace", check=False)
    faults = [line for line in done.stdout.splitlines() if line.startswith(("!", "Overfull")) or "too large" in line]
    if done.returncode or faults:
        sys.exit("\n".join([f"LaTeX found fault with {OUTPUT / name}.tex:", *faults]))
    print(f"{len(pieces)} pieces are in {OUTPUT / name}.pdf")


def fitted(name: str) -> rj.Fit:
    """A sample of a family's favourable design."""
    family = next(each for each in FAMILIES if each.name == name)
    truth = {key: np.array(value, float) for key, value in family.favourable.items()}
    return rj.fit(family.model, **draw(family, truth, 0)[0], start=truth, covariance=family.covariance)


def _tables() -> Iterator[tuple[str, Any, dict]]:
    y, x = rj.gdp_growth(), np.random.default_rng(0).normal(size=(202, 3)) * [1, 1e6, 1e-8]
    hostile = rj.fit(MARKOV, y, pd.DataFrame(x, y.index, HOSTILE), names=HOSTILE[:2])
    yield HOSTILE[0], {HOSTILE[2]: hostile}, {"stars": True, "notes": HOSTILE}
    yield HOSTILE[1], dict(zip(HOSTILE, [hostile] * 3, strict=True)), {"regimes": "panels"}
    shared = (rj.RegimeModel(rj.Regression(lags=1, shared=each), rj.Markov(2)) for each in ("ar", ("ar", "intercept")))
    fits = [rj.fit(model, y) for model in (rj.RegimeModel(rj.Regression(), rj.Markov(1)), MARKOV, *shared)]
    yield "Fits side by side", fits[:3], {"stars": True, "label": "tab:side"}
    yield "The same in panels", fits, {"rename": {"sigma": r"$\sqrt{h}$"}, "escape": False}
    yield "Three regimes", rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov(3)), y), {}
    yield "A study", rj.monte_carlo(MARKOV, fits[1].params, length=400, replications=32), {}
    yield "A bootstrap", rj.bootstrap(fits[1], 39), {}
    yield "A backtest", (test := rj.backtest(MARKOV, y, train=120, window="fixed")), {}
    yield "Its value at risk", test.coverage(0.05), {"stars": True}
    yield "Tests", [rj.likelihood_ratio(fits[3], fits[2]), rj.wald(fits[2], {"ar": 0})], {"stars": True}
    yield "Tests for breaks", rj.break_tests(y, robust=False, max_breaks=2), {"stars": True}
    for family in FAMILIES:
        yield family.name, fitted(family.name), {"stars": True}


def tables() -> None:
    pieces = [rj.table(each).to_latex("journal", caption=caption, **options) for caption, each, options in _tables()]
    typeset("tables", [piece + r"\clearpage" * (n % 3 == 2) for n, piece in enumerate(pieces)])


def _figures() -> dict[str, Callable]:
    y, three = rj.gdp_growth(), rj.RegimeModel(rj.Regression(), rj.Markov(3))
    fit, var, falls = rj.fit(MARKOV, y), fitted("VAR"), (y < 0).astype(int).rename("falls")
    truth = {"intercept": [0, 2, -2], "sigma": [0.5, 1, 3], "transition": 0.94 * np.eye(3) + 0.02}
    rivals = {"two regimes": MARKOV, "one regime": rj.RegimeModel(rj.Regression(), rj.Markov(1))}
    return {
        "regimes": lambda path: fit.plot(path, overlay=falls, turns=True),
        "three": rj.evaluate(three, truth, three.simulate(truth, jax.random.key(0), 300).y).plot,
        "factor": fitted("published latent factor").plot,
        "garch": fitted("GARCH with t errors").plot,
        "breaks": fitted("Markov breaks").plot,
        "chains": fitted("independent chains").plot,
        "multifractal": fitted("multifractal").plot,
        "forecast": fit.forecast(8).plot,
        "diagnostics": fit.plot_diagnostics,
        "switching": fitted("shock-driven").plot_switching,
        "hazard": fitted("duration dependence").plot_hazard,
        "profile": fit.profile("transition[0, 0]").plot,
        "responses": lambda path: var.plot_responses(8, path),
        "correlations": fitted("switching correlations").plot_correlations,
        "dates": lambda path: rj.break_tests(y.abs(), robust=False, max_breaks=1).plot(path),
        "backtest": rj.backtest(rivals, y, train=120, window="fixed").plot,
    }


def figures() -> None:
    pieces = [r"\twocolumn"]
    for name, plot in _figures().items():
        with plt.rc_context(rj.paper_style(3.15, grey=True)):
            plot(OUTPUT / f"figure-{name}.pdf")
        pieces.append(rf"\noindent\includegraphics{{figure-{name}}}\par\vfill")
    typeset("figures", pieces)


if __name__ == "__main__":
    OUTPUT.mkdir(exist_ok=True)
    run_parts({"tables": tables, "figures": figures})
