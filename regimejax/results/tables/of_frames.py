"""Any other table as a journal sets it: that of a study, a backtest, a posterior or some tests."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from regimejax.data.calendar.written import label
from regimejax.results.tables.cells import Cell, Grid, Journal, Number, Panel, Phrase, Row, needs_exponent, rounded
from regimejax.results.tables.options import Options
from regimejax.results.tables.symbols import Notation

_TITLES = {
    "aic": "AIC",
    "bic": "BIC",
    "msc": "MSC",
    "df": "Restrictions",
    "ess": "ESS",
    "loglikelihood": "Log-likelihood",
    "mean_std_error": "Mean s.e.",
    "mse": "MSE",
    "nobs": "Observations",
    "nparams": "Parameters",
    "p_value": "p-value",
    "r_hat": "R-hat",
    "rejects_zero": "Rejects zero",
    "relative_mse": "Relative MSE",
    "rmse": "RMSE",
    "sd": "S.d.",
    "simulated_p_value": "Simulated p-value",
    "std_error": "S.e.",
    "t_loglikelihood": "t (log-likelihood)",
    "t_mse": "t (MSE)",
    "critical_value": "Critical value",
}
_WORDS = (
    "bias breaches converged coverage difference distribution drawdown estimate estimator expected failed "
    "forecaster intervals lower mean median model note parameter periods statistic test truth turnover upper"
)
_TITLES |= {word: word.capitalize() for word in _WORDS.split()}
_P_VALUES = ("p_value", "simulated_p_value")
_UNITLESS = ("coverage", "rejects_zero", "ess", "r_hat", "R-hat", *_P_VALUES)


class Frame(NamedTuple):
    """Numbers under their labels."""

    values: pd.DataFrame
    of_parameters: bool = False
    """Whether the rows' labels are parameters' entries, such as `sigma[0]`, which then become symbols."""


def _names(frame: Frame) -> list[list[str]]:
    """What each row answers to, the most exact name first."""
    last = [str(label(each)) for each in frame.values.index.get_level_values(-1)]
    return [[each, each.partition("[")[0]] if frame.of_parameters else [each] for each in last]


def _label(names: Sequence[str], notation: Notation | None, options: Options) -> Phrase:
    own, general = options.renamed(names[0]), options.renamed(names[-1])
    if own is not None or notation is None:
        return (names[0] if own is None else own,)
    inside = names[0].removeprefix(names[1])[1:-1]
    inside = "" if inside == "all" else inside.removeprefix("all, ")
    if general is not None:
        return (general, f" ({inside})") if inside else (general,)
    return notation.label(names[1], (inside,) if inside else ())


def _content(value: Any, digits: int, size: float) -> Phrase | Number:
    """`size` is that of the largest number in its column."""
    if isinstance(value, bool | np.bool_):
        return ("yes" if value else "no",)
    if isinstance(value, numbers.Integral):
        return rounded(float(value), 0)
    if isinstance(value, float | np.floating):
        return rounded(float(value), digits, needs_exponent(abs(float(value)) if size >= 1e7 else size, digits))
    return () if value is None or value is pd.NaT or value is pd.NA else (str(label(value)),)


def _cells(values: pd.DataFrame, of_parameters: bool, options: Options) -> list[list[Cell]]:
    """A parameter's numbers share their units, and otherwise those of a column do."""
    cells = values.astype(object).to_numpy()
    sizes = np.array(
        [[abs(each) if isinstance(each, float) and np.isfinite(each) else 0 for each in row] for row in cells]
    )
    is_share = np.array([name in _UNITLESS for name in values])
    sizes = np.broadcast_to((sizes * ~is_share).max(int(of_parameters), keepdims=True), cells.shape)
    sizes, heads = np.where(is_share, 1.0, sizes), list(values.columns)
    rows = [
        [Cell(_content(each, options.digits, size)) for each, size in zip(*pair, strict=True)]
        for pair in zip(cells, sizes, strict=True)
    ]
    for column in (n for n, name in enumerate(heads) if name in _P_VALUES):
        for row, p_value in zip(rows, cells[:, column], strict=True):
            if isinstance(p_value, float) and p_value < 10.0**-options.digits:
                row[column] = Cell((f"<{10.0**-options.digits:.{options.digits}f}",))
    if "p_value" in heads and "statistic" in heads:
        for row, p_value in zip(rows, values["p_value"], strict=True):
            if isinstance(statistic := row[heads.index("statistic")].content, Number):
                row[heads.index("statistic")] = Cell(statistic._replace(stars=options.count_stars(p_value)))
    return rows


def _title(name: Any, options: Options) -> Phrase:
    if isinstance(name, tuple):
        return tuple(piece for each in name for piece in (", ", *_title(each, options)))[1:]
    return () if name is None else options.titled(label(name), _TITLES.get(name))


def _grid(frame: Frame, notation: Notation, options: Options) -> Grid:
    """The outer levels of the index become panels."""
    values, names = frame.values, _names(frame)
    cells = _cells(values, frame.of_parameters, options)
    panels: dict[Any, list[Row]] = {}
    outer = values.index.droplevel(-1) if values.index.nlevels > 1 else [None] * len(values)
    for n in options.chosen(names):
        row = Row(_label(names[n], notation if frame.of_parameters else None, options), cells[n])
        panels.setdefault(outer[n], []).append(row)
    head = Row(_title(values.index.names[-1], options), [Cell(_title(name, options)) for name in values.columns])
    return Grid([head], [Panel(rows, _title(name, options)) for name, rows in panels.items()])


def journal(frames: Sequence[Frame], warnings: Sequence[str], options: Options) -> Journal:
    options.require_rows([own for frame in frames for own in _names(frame)])
    notation = Notation(own[1] for frame in frames if frame.of_parameters for own in _names(frame))
    grids = [grid for frame in frames if frame.values.size and (grid := _grid(frame, notation, options)).panels]
    notes = notation.key(row.label for grid in grids for row in grid.rows)
    if options.sizes:
        if not any({"p_value", "statistic"} <= set(frame.values.columns) for frame in frames):
            raise ValueError("this table has no statistic with a p-value, so it can have no stars")
        notes.append((f"{options.star_key()}.",))
    return options.finished(grids, [*notes, *((f"Warning: {text}.",) for text in warnings)])
