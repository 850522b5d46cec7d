"""Estimates as a journal sets them: a row for each parameter, and a column or a panel for each regime."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from regimejax.data.calendar.written import label
from regimejax.results.basis import Basis
from regimejax.results.estimates import Estimates, basis_of
from regimejax.results.labels import axis_labels
from regimejax.results.tables.cells import Cell, Grid, Journal, Number, Panel, Phrase, Row, needs_exponent, rounded
from regimejax.results.tables.options import Options
from regimejax.results.tables.symbols import Notation

_MOST_COLUMNS = 6
_ERRORS = {
    "hessian": "from the Hessian",
    "opg": "from the outer product of the scores",
    "sandwich": "robust (sandwich)",
}
_CRITERIA = {
    "loglikelihood": ("Log-likelihood", 2),
    "aic": ("AIC", 2),
    "bic": ("BIC", 2),
    "nparams": ("Parameters", 0),
    "nobs": ("Observations", 0),
}
_PERIODS = {"MS": "M", "ME": "M", "QS-OCT": "Q", "QS-JAN": "Q", "QE-DEC": "Q", "YS-JAN": "Y", "YE-DEC": "Y"}
_SPELLS = {"durations": ("Expected duration", 1), "shares": ("Long-run share", 2)}


class Line(NamedTuple):
    """What a row is about: a parameter, and its labels other than the regime."""

    name: str
    labels: tuple[str, ...]
    subscripts: tuple[str, ...]

    @property
    def key(self) -> str:
        return f"{self.name}[{', '.join(self.labels)}]" if self.labels else self.name


class Estimate(NamedTuple):
    line: Line
    regime: str | None
    """None for one that all regimes share."""
    entry: str
    value: float
    error: float = math.nan
    note: str = ""
    can_be_zero: bool = False


class Column(NamedTuple):
    """All that a table needs of one fit. It holds no model, so it pickles whatever the model holds."""

    estimates: list[Estimate]
    spells: dict[str, list[Estimate]]
    criteria: dict[str, float]
    errors: str | None
    converged: bool
    sample: str
    """The dates that the likelihood covers, or nothing if there are none."""

    @property
    def regimes(self) -> list[str]:
        every = (*self.estimates, *self.spells.get("durations", ()))
        return list(dict.fromkeys(each.regime for each in every if each.regime is not None))


def _estimates(fit: Estimates) -> Iterator[Estimate]:
    basis, table = basis_of(fit), fit.table()
    rows, start = dict(zip(basis.shown[1], table.itertuples(), strict=True)), 0
    for d in basis.engine.declarations:
        by_axis = axis_labels(basis.engine, basis.columns, d)
        shared, least = (np.broadcast_to(each, d.shape) for each in (d.shared, d.constraint.limits(d.shape)[0]))
        is_matrix = d.axes == ("regime", "regime") and d.name.endswith("transition")
        for position, index in enumerate(np.ndindex(*d.shape), start):
            row, regime = rows.get(position), None
            if row is None and d.axes == ("regime",) and d.pinned is not None and not np.isnan(d.pinned[index]):
                regime = by_axis[0][index[0]]
                yield Estimate(
                    Line(d.name, (), ()), regime, f"{d.name}[{regime}]", float(d.pinned[index]), note="fixed"
                )
            # With two regimes, the probabilities of staying say it all.
            if row is None or (is_matrix and (d.shape[0] == 1 or (d.shape[0] == 2 and index[0] != index[1]))):
                continue
            axes = [(axis, own[i]) for axis, own, i in zip(d.axes, by_axis, index, strict=True)]
            if axes and axes[0][0] == "regime":
                regime, axes = None if shared[index] or basis.engine.regimes == 1 else axes[0][1], axes[1:]
            labels = tuple(text for _, text in axes if text)
            subscripts = tuple(re.sub("^L", "", text) if axis == "lag" else text for axis, text in axes if text)
            if is_matrix and d.shape[0] == 2:
                labels, subscripts = (), ("ii",)
            elif d.axes[:2] == ("regime", "regime"):
                subscripts = ("i", *subscripts)
            line, numbers = Line(d.name, labels, subscripts), (row.estimate, row.std_error)
            yield Estimate(line, regime, row.Index, *numbers, row.note, bool(least[index] < 0))
        start += math.prod(d.shape)


def _spells(name: str, values: pd.Series) -> list[Estimate]:
    """Independent chains have a line each."""
    pairs = values.index if values.index.nlevels > 1 else [(None, regime) for regime in values.index]
    chains = [() if chain is None else (str(chain),) for chain, _ in pairs]
    return [
        Estimate(Line(name, chain, chain), str(regime), name, value)
        for chain, (_, regime), value in zip(chains, pairs, values, strict=True)
    ]


def _sample(basis: Basis) -> str:
    index, rows = basis.sample.index, np.flatnonzero(basis.included.counted)
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or not len(rows):
        return ""
    if isinstance(index, pd.DatetimeIndex) and (period := _PERIODS.get(index.freqstr)):
        index = index.tz_localize(None).to_period(period)
    text = f"{label(index[rows[0]])} to {label(index[rows[-1]])}"
    if basis.sample.excluded is not None and (count := basis.sample.excluded[rows[0] : rows[-1] + 1].any(1).sum()):
        text += f", with values excluded in {count} period{'s' * int(count > 1)}"
    return text


def column_of(fit: Estimates) -> Column:
    basis, spells = basis_of(fit), {}
    if basis.typical is not None and basis.engine.regimes > 1:
        spells = {"durations": _spells("durations", fit.durations), "shares": _spells("shares", fit.long_run_shares)}
    errors = None
    if basis.record.method != "given" and not basis.record.lacks_errors:
        errors = _ERRORS[basis.record.covariance_type]
        if basis.record.covariance_type == "sandwich" and len(basis.sample.data.spans()) > 1:
            errors = "clustered by sequence"
    criteria = {name: getattr(fit, name) for name in _CRITERIA}
    return Column(list(_estimates(fit)), spells, criteria, errors, fit.converged, _sample(basis))


def _regime_title(regime: str, options: Options) -> Phrase:
    return options.titled(regime, f"Regime {regime}" if re.fullmatch(r"\d{1,2}(-\d{1,2})*", regime) else None)


def _printed(each: Estimate | None, has_errors: bool, options: Options) -> tuple[Any, Any]:
    """An estimate, and what stands beneath it."""
    if each is None:
        return (), ()
    if each.line.name in _SPELLS and each.entry == each.line.name and not each.note and math.isnan(each.error):
        return rounded(each.value, _SPELLS[each.entry][1], each.value >= 1e7), ()
    error = each.error if has_errors and not each.note and each.error > 0 else math.nan
    is_extreme = needs_exponent(np.fmax(abs(each.value), error), options.digits) and each.note != "boundary"
    value = rounded(each.value, options.digits, is_extreme)
    beneath = rounded(error, options.digits, is_extreme or needs_exponent(error, options.digits))
    if not isinstance(beneath, Number):
        return value, (f"({each.note})",) if each.note and has_errors else ()
    if each.can_be_zero and isinstance(value, Number):
        value = value._replace(stars=options.count_stars(math.erfc(abs(each.value) / error / math.sqrt(2))))
    return value, beneath._replace(in_parentheses=True)


class _Layout:
    """The rows of some fits, once the options are known."""

    def __init__(self, columns: Sequence[Column], options: Options) -> None:
        self.columns, self.options = columns, options
        names: dict[Line, list[str]] = {}
        for each in (each for column in columns for each in column.estimates):
            names.setdefault(each.line, [each.line.name, each.line.key]).append(each.entry)
        # A parameter's lines stay together, even if only a later fit has some of them.
        order = list(dict.fromkeys(line.name for line in names))
        lines = sorted(names, key=lambda line: order.index(line.name))
        options.require_rows([names[line] for line in lines])
        self.lines = [lines[n] for n in options.chosen([names[line] for line in lines])]
        self.notation = Notation(line.name for line in self.lines)
        self.labels = {line: self._label(line, names[line][2:], lines) for line in self.lines}
        self.found = [
            {(each.line, each.regime): each for each in column.estimates if self._is_wanted(each)} for column in columns
        ]
        for name in (name for name in options.statistics if name in _SPELLS):
            for column, found in zip(columns, self.found, strict=True):
                for each in column.spells.get(name, ()):
                    found[each.line, each.regime] = each
                    chain = (f" ({each.line.labels[0]})",) if each.line.labels else ()
                    self.labels[each.line] = (*options.titled(name, _SPELLS[name][0]), *chain)

    def _is_wanted(self, each: Estimate) -> bool:
        return self.options.rows is None or any(
            n in self.options.rows for n in (each.line.name, each.line.key, each.entry)
        )

    def _label(self, line: Line, entries: Sequence[str], lines: Sequence[Line]) -> Phrase:
        subscripts = tuple(self.options.renamed(each) or each for each in line.subscripts)
        whole, general = self.options.renamed(line.key, *entries), self.options.renamed(line.name)
        if whole is not None:
            return (whole,)
        if general is None:
            return self.notation.label(line.name, subscripts)
        has_siblings = sum(each.name == line.name for each in lines) > 1
        return (general, *(piece for each in subscripts for piece in (", ", each))) if has_siblings else (general,)

    def _rows(self, line: Line, slots: Sequence[tuple[int, str | None, int]]) -> list[Row]:
        """A slot is the number of a fit, a regime, and the columns that its cell spans."""
        found = [self.found[fit].get((line, regime)) for fit, regime, _ in slots]
        if not any(found):
            return []
        pairs = [
            [Cell(content, span) for content in _printed(each, self.columns[fit].errors is not None, self.options)]
            for each, (fit, _, span) in zip(found, slots, strict=True)
        ]
        values, errors = zip(*pairs, strict=True)
        return [Row(self.labels[line], values), *([Row((), errors)] if any(cell.content for cell in errors) else [])]

    def _criteria(self, spans: Sequence[int]) -> list[Row]:
        rows = []
        for name in (name for name in self.options.statistics if name in _CRITERIA):
            title, digits = _CRITERIA[name]
            values = (rounded(column.criteria[name], digits) for column in self.columns)
            rows.append(Row(self.options.titled(name, title), list(map(Cell, values, spans))))
        return rows

    def in_columns(self, titles: Sequence[Phrase] | None) -> Grid:
        regimes = [column.regimes for column in self.columns]
        spans, estimates, spells = [max(len(own), 1) for own in regimes], [], []
        for line in self.labels:
            slots: list[tuple[int, str | None, int]] = []
            for fit, (own, span) in enumerate(zip(regimes, spans, strict=True)):
                is_common = (line, None) in self.found[fit] or not own
                slots += [(fit, None, span)] if is_common else [(fit, regime, 1) for regime in own]
            if line in self.lines:
                estimates += self._rows(line, slots)
            else:
                spells += self._rows(line, slots)
        heads = [] if titles is None else [Row((), list(map(Cell, titles, spans)))]
        if any(regimes):
            names = [[_regime_title(regime, self.options) for regime in own] or [()] for own in regimes]
            heads.append(Row((), [Cell(name) for own in names for name in own]))
        return Grid(heads, [Panel(rows) for rows in (estimates, spells + self._criteria(spans)) if rows])

    def in_panels(self, titles: Sequence[Phrase] | None) -> Grid:
        regimes, fits = (
            dict.fromkeys(each for column in self.columns for each in column.regimes),
            range(len(self.columns)),
        )
        panels = []
        for regime in (*regimes, None):
            rows = [row for line in self.labels for row in self._rows(line, [(fit, regime, 1) for fit in fits])]
            if regime is not None:
                panels.append(Panel(rows, _regime_title(regime, self.options)))
            else:
                panels.append(Panel(rows, self.options.titled("All regimes") if regimes else ()))
        panels.append(Panel(self._criteria([1] * len(fits))))
        heads = [] if titles is None else [Row((), list(map(Cell, titles)))]
        return Grid(heads, [panel for panel in panels if panel.rows])


def _notes(named: Mapping[str, Column], options: Options) -> Iterator[str]:
    samples = {column.sample for column in named.values()}
    if len(samples) > 1:
        yield f"Samples: {'; '.join(f'{name}: {column.sample}' for name, column in named.items() if column.sample)}."
    elif sample := samples.pop():
        yield f"Sample: {sample}."
    kinds = {column.errors for column in named.values()} - {None}
    if len(kinds) == 1:
        yield f"Standard errors, {kinds.pop()}, are in parentheses."
    elif kinds:
        each = "; ".join(f"{name}: {column.errors}" for name, column in named.items() if column.errors)
        yield f"Standard errors are in parentheses ({each})."
    if options.sizes:
        yield f"{options.star_key()}, in a two-sided test of zero. Parameters that cannot be negative have no stars."
    for name, column in named.items():
        if not column.converged:
            yield f"Warning: {name if len(named) > 1 else 'the fit'} did not converge."


def journal(named: Mapping[str, Column], options: Options) -> Journal:
    columns = list(named.values())
    layout = _Layout(columns, options)
    titles = None if list(named) == ["(1)"] else [options.titled(name) for name in named]
    is_narrow = sum(max(len(column.regimes), 1) for column in columns) <= _MOST_COLUMNS
    is_in_columns = options.regimes == "columns" or (options.regimes == "auto" and is_narrow)
    grid = layout.in_columns(titles) if is_in_columns else layout.in_panels(titles)
    notes = [*layout.notation.key(row.label for row in grid.rows), *((text,) for text in _notes(named, options))]
    return options.finished([grid], notes)
