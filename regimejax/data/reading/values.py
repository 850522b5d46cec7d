"""Turning columns into floats: at once where the cells are usual numbers, and by Python for each distinct other."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from regimejax.data.reading.cells import Kind, has_suffix, may_be_amount, parse_number
from regimejax.data.reading.grid import Flawed, Stored, quote
from regimejax.data.reading.table import Column, Mask
from regimejax.data.reading.workbook import UNCALCULATED

Values = Float[np.ndarray, " rows"]
# French's codes for a missing value.
_CODES = (-99.99, -999.0)
_USUAL = r"^[-+]?(\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{decimal}]\d+)?([eE][-+]?\d{{1,3}})?$"


def holds_numbers(column: Column) -> bool:
    """Whether `column` is numbers but for a few cells, or for a few marks that it repeats. An empty one is."""
    counts, kinds = Counter(column.some), column.table.sheet.kinds
    numbers = [cell for cell in counts if kinds[cell] is Kind.NUMBER or cell.startswith("=") or may_be_amount(cell)]
    return 2 * len(numbers) > len(counts) or 2 * sum(counts[cell] for cell in numbers) >= counts.total()


def _marked_cells(columns: list[Column], proof: dict[str, str]) -> Iterator[tuple[Column, int, str]]:
    """The cells that were looked at, and then until there is a proof all the others with a point or a comma."""
    columns = [column for column in columns if column.cells.dtype.kind not in "iufM"]
    yield from ((column, row, cell) for column in columns for row, cell in column.look.items())
    for column in columns:
        for row in () if proof else np.flatnonzero(pc.match_substring_regex(column.whole, "[.,]")):
            if not proof:
                yield column, row, column.cells.array[row]


def find_decimal(columns: list[Column]) -> str:
    """The decimal mark of a table: the one under which all of its cells are numbers."""
    proof, doubtful, sheet = dict[str, str](), dict[str, tuple[Column, int]](), columns[0].table.sheet
    for column, row, cell in _marked_cells(columns, proof):
        is_telling = "," in cell or cell.count(".") > ("." in proof)
        if is_telling and not isinstance(cell, Stored) and sheet.kinds[cell] is Kind.NUMBER:
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if (point is None or comma is None) and (mark := "," if point is None else ".") not in proof:
                proof[mark] = column.cite(row)
            elif None not in (point, comma) and point != comma:
                doubtful.setdefault("," if "," in cell else ".", (column, row))
    if len(proof) == 2:
        raise ValueError(f"{proof[',']} needs decimal=',' but {proof['.']} needs decimal='.'; correct one of them")
    # Where commas separate the cells, a point is a decimal point.
    if proof or not doubtful or ("," not in doubtful and sheet.separator == ","):
        return next(iter(proof), ".")
    column, row = doubtful.get(",") or doubtful["."]
    raise ValueError(
        f"{column.cite(row)} may have a decimal mark or a thousands separator; pass decimal='.' or decimal=','"
    )


def _floats(texts: pa.Array) -> Values:
    return np.require(np.asarray(texts.cast(pa.float64())), requirements="W")


def _usual_numbers(column: Column, decimal: str) -> Values:
    """NaN for the cells that are anything else."""
    if column.cells.dtype.kind in "iuf":
        return column.cells.to_numpy(float, copy=True)
    texts, group = column.whole.cast(pa.string()), "," if decimal == "." else "."
    if decimal == ".":
        with suppress(pa.ArrowInvalid):
            present = pc.if_else(column.missing, None, texts) if column.missing.any() else texts
            return _floats(present)
    texts = pc.if_else(pc.match_substring_regex(texts, _USUAL.format(decimal=decimal, group=group)), texts, None)
    values = _floats(pc.replace_substring(pc.replace_substring(texts, group, ""), decimal, "."))
    values[column.are(Stored)] = column.cells[column.are(Stored)].astype(float)
    return values


def parse_column(column: Column, decimal: str, missing: Sequence[str] | None, coded: bool) -> Values:
    """The floats of `column`, NaN where missing. `coded` says that the file uses French's codes."""
    for row in np.flatnonzero(column.are(Flawed)):
        raise ValueError(f"{column.cite(row)} {column.cells.iloc[row].problem}")
    values = _usual_numbers(column, decimal)
    rows = np.flatnonzero(~np.isfinite(values) & ~column.missing)
    codes, distinct = pd.factorize(column.cells.iloc[rows].astype(str))
    cells = zip(distinct.tolist(), rows[np.unique(codes, return_index=True)[1]], strict=True)
    values[rows] = np.array([_parse_cell(column, row, cell, decimal) for cell, row in cells])[codes]
    for marker in missing or ():
        for mark in {decimal, decimal if "," in marker else "."}:
            values[values == parse_number(marker.strip(), mark)] = np.nan
    is_code = (values == _CODES[0]) | (values == _CODES[1])
    for check, has_form in ((_check_percentages, lambda cell: "%" in cell), (_check_suffixes, has_suffix)):
        if len(found := rows[np.array([has_form(cell) for cell in distinct], bool)[codes]]):
            check(column, np.where(is_code, np.nan, values), np.isin(np.arange(len(values)), found))
    # No return in percent lies below -100, but a trade balance can, and then can be -999 too.
    if is_code.any() and not coded and (values[~is_code] < -100).any():
        if missing is not None:
            return values
        raise ValueError(
            f"{column.cite(is_code.argmax())} may be a value or a code for a missing one; "
            f"pass missing=['{values[is_code][0]:g}'] for a code or missing=['NA'] for a value"
        )
    values[is_code] = np.nan
    return values


def _parse_cell(column: Column, row: int, cell: str, decimal: str) -> float:
    if cell.lower() in column.table.sheet.kinds.markers:
        return math.nan
    if (value := parse_number(cell, decimal)) is not None and math.isfinite(value):
        return value
    problem = f"is not a {'' if value is None else 'finite '}number; correct it"
    if cell.startswith("="):
        problem = UNCALCULATED
    elif value is None and column.table.sheet.kinds[cell] is Kind.NUMBER:
        problem = f"is not a number with decimal={decimal!r}; correct it"
    # A cell with digits holds a value, which calling it missing would lose.
    elif len(cell) <= 60 and (cell.startswith("#") or not any(map(str.isdigit, cell))):
        problem += f", or pass missing=[{quote(cell)}] if it marks a gap"
    elif sum(map(holds_numbers, column.table.columns)) > 1:
        problem += ", or name the other columns that you need in columns="
    raise ValueError(f"{column.cite(row)} {problem}")


def _check_percentages(column: Column, values: Values, is_percent: Mask) -> None:
    """Refuse a column in which only some numbers have a percent sign, as their scales may differ."""
    is_percent, is_plain = is_percent & ~np.isnan(values), ~is_percent & (np.abs(values) > 0)
    if is_percent.any() and is_plain.any():
        percent = quote(column.cells.iloc[is_percent.argmax()])
        raise ValueError(f"{column.cite(is_plain.argmax())} has no percent sign, unlike {percent}; use one form")


def _check_suffixes(column: Column, values: Values, is_scaled: Mask) -> None:
    """Refuse a rare suffix that dwarfs the plain numbers around it, and so is more likely a flag or a slip."""
    scaled = np.where(is_scaled & (np.abs(values) > 0), np.abs(values), np.inf)
    others = values[~is_scaled & ~np.isnan(values)]
    is_rare = 0 < len(np.unique(scaled[scaled < np.inf])) <= len(np.unique(others))
    if is_rare and 0 < 100 * np.abs(others).max() < scaled.min():
        cited = column.cite(scaled.argmin())
        raise ValueError(f"{cited} has a suffix, unlike the far smaller numbers beside it; write it out")
