"""`table`, which sets fits, tests or any other result out for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from regimejax.hypotheses.verdict import Verdict
from regimejax.results.estimates import Estimates
from regimejax.results.many import Fits
from regimejax.results.posterior import Posterior
from regimejax.results.summary import named_fits
from regimejax.results.tables.of_fits import column_of
from regimejax.results.tables.text import Block, SideBySide, number
from regimejax.workflows.studies.bootstrap import Bootstrap
from regimejax.workflows.studies.study import Study


def _of_fits(named: Mapping[str, Estimates]) -> SideBySide:
    tables = {name: fit.table() for name, fit in named.items()}
    frame = pd.concat({name: each[["estimate", "std_error"]] for name, each in tables.items()}, axis=1, sort=False)
    rows = []
    for entry in frame.index:
        cells = [each.loc[entry] if entry in each.index else None for each in tables.values()]
        rows.append([entry, *("" if cell is None else number(cell["estimate"]) for cell in cells)])
        errors = ("" if cell is None else f"({cell['note'] or number(cell['std_error'])})" for cell in cells)
        rows.append(["", *errors])
    for title, name in (("Log-likelihood", "loglikelihood"), ("AIC", "aic"), ("BIC", "bic")):
        rows.append([title, *(f"{getattr(fit, name):.2f}" for fit in named.values())])
    rows.append(["Observations", *(str(fit.nobs) for fit in named.values())])
    failed = [f"{name} did not converge" for name, fit in named.items() if not fit.converged]
    columns = {str(name): column_of(fit) for name, fit in named.items()}
    return SideBySide("", [Block(["", *map(str, named)], rows)], failed, columns, frame)


def _of_frame(frame: pd.DataFrame, warnings: Sequence[str] = (), of_parameters: bool = False) -> SideBySide:
    return SideBySide("", [Block.of(frame, of_parameters)], warnings, None, frame)


def _of_tests(names: Sequence[Any], tests: Sequence[Verdict]) -> SideBySide:
    rows = [(test.statistic, test.p_value, test.distribution) for test in tests]
    index = pd.Index(list(map(str, names)), name="test")
    return _of_frame(pd.DataFrame(rows, index, ["statistic", "p_value", "distribution"]))


def table(fits: Any) -> SideBySide:
    """Set results out as in a paper.

    The table prints as text, and has `to_frame()`, `to_latex()`, `to_html()` and `to_markdown()`. The last three take
    `style="journal"`.

    Args:
        fits: One fit or test, or a list or dict of either, which go side by side. It may also be a study, a backtest,
            a bootstrap, a posterior, or any DataFrame or Series, such as `fit.diagnostics()`.
    """
    if isinstance(fits, pd.DataFrame | pd.Series):
        return _of_frame(pd.DataFrame(fits))
    if isinstance(fits, Verdict):
        fits = [fits]
    if isinstance(fits, Mapping | list | tuple) and not isinstance(fits, Fits):
        items = list(fits.values() if isinstance(fits, Mapping) else fits)
        if items and all(isinstance(each, Verdict) for each in items):
            return _of_tests(list(fits) if isinstance(fits, Mapping) else [each.name for each in items], items)
    if not isinstance(fits, Estimates | Mapping) and hasattr(fits, "table"):
        return _of_frame(fits.table(), getattr(fits, "warnings", ()), isinstance(fits, Study | Bootstrap | Posterior))
    return _of_fits(named_fits(fits))
