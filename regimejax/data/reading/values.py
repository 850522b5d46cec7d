"""Turning columns into floats: at once where the cells are usual numbers, and by Python for each distinct other."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, takewhile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Shaped

from regimejax.data.arrow import only_where
from regimejax.data.reading.cells import Flawed, Kind, Stored, has_suffix, parse_number, quote
from regimejax.data.reading.grid import Column
from regimejax.data.reading.workbook import UNCALCULATED

Values = Float[np.ndarray, " rows"]
# French's codes for a missing value.
_CODES = (-99.99, -999.0)
# A formula, or a whole number of thousands or more that is no maturity such as 3M.
_MEANT_AS_NUMBER = re.compile(r"=|(?!\d+ ?M$)[-+($€£¥]*\d[\d ']*([kKMBT]|mn|bn)\)?$")
_USUAL = r"^[-+]?(\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{decimal}]\d+)?([eE][-+]?\d{{1,3}})?$"


def holds_numbers(column: Column) -> bool:
    """Whether `column` is numbers but for a few cells, or for a few marks that it repeats. An empty one is."""
    counts, kinds = Counter(column.look), column.table.sheet.kinds
    numbers = [cell for cell in counts if kinds[cell] is Kind.NUMBER or _MEANT_AS_NUMBER.match(cell)]
    return 2 * len(numbers) > len(counts) or 2 * sum(counts[cell] for cell in numbers) >= counts.total()


def find_decimal(chosen: list[Column], numeric: list[Column]) -> str:
    """Columns that were not asked for can settle the decimal mark, but cannot contest it."""
    with suppress(ValueError):
        return _decimal_of(list(dict.fromkeys(chosen + numeric)))
    return _decimal_of(chosen)


def _decimal_of(columns: list[Column]) -> str:
    """The decimal mark of a table: the one under which all of its cells are numbers."""
    proof, doubtful, sheet = dict[str, str](), dict[str, tuple[Column, int]](), columns[0].table.sheet
    texts = [column for column in columns if column.cells.dtype.kind not in "iufM"]
    seen = ((column, row, cell) for column in texts for row, cell in zip(column.seen, column.look, strict=True))
    # The cells that were not looked at matter only until one gives a proof.
    marked = ((own, np.flatnonzero(pc.match_substring_regex(own.whole, "[.,]"))) for own in texts if not proof)
    unseen = ((column, int(row), column.cells.array[row]) for column, rows in marked for row in rows)
    for column, row, cell in chain(seen, takewhile(lambda _: not proof, unseen)):
        if isinstance(cell, Stored) or ("," not in cell and cell.count(".") <= ("." in proof)):
            continue
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        if sheet.kinds[cell] is Kind.NUMBER and None not in (point, comma) and point != comma:
            doubtful.setdefault("," if "," in cell else ".", (column, row))
        elif (point is None) != (comma is None) and (mark := "," if point is None else ".") not in proof:
            proof[mark] = column.cite(row)
    if len(proof) == 2:
        raise ValueError(f"{proof[',']} needs decimal=',' but {proof['.']} needs decimal='.'; correct one of them")
    # Where commas separate the cells, a point is a decimal point.
    if proof or not doubtful or ("," not in doubtful and sheet.separator == ","):
        return next(iter(proof), ".")
    column, row = doubtful.get(",") or doubtful["."]
    advice = "pass decimal='.' or decimal=','"
    raise ValueError(f"{column.cite(row)} may have a decimal mark or a thousands separator; {advice}")


def _usual_numbers(column: Column, decimal: str) -> pa.Array:
    """Null for the cells that are anything else."""
    texts, group = column.whole, "," if decimal == "." else "."
    if decimal == ".":
        with suppress(pa.ArrowInvalid):
            return (only_where(texts, pa.array(~column.missing)) if column.missing.any() else texts).cast(pa.float64())
    texts = only_where(texts, pc.match_substring_regex(texts, _USUAL.format(decimal=decimal, group=group)))
    return pc.replace_substring(pc.replace_substring(texts, group, ""), decimal, ".").cast(pa.float64())


def parse_column(column: Column, decimal: str, missing: Sequence[str] | None, coded: bool) -> Values:
    """The floats of `column`, NaN where missing. `coded` says that the file uses French's codes."""
    for row in np.flatnonzero(column.are(Flawed)):
        raise ValueError(f"{column.cite(row)} {column.cells.iloc[row].problem}")
    if column.cells.dtype.kind == "M":
        raise ValueError(f"{column.cite(0)} is a date, and not a number; leave it out of the columns")
    values = np.asarray(column.cells if column.cells.dtype.kind in "iuf" else _usual_numbers(column, decimal), float)
    values = values if values.flags.writeable and not column.table.sheet.is_typed else values.copy()
    values[column.are(Stored)] = column.cells[column.are(Stored)].tolist()
    forms = np.full(len(values), "")
    if len(rows := np.flatnonzero(~np.isfinite(values) & ~column.missing)):
        codes, cells = pd.factorize(column.cells.iloc[rows].astype(str))
        firsts = zip(rows[np.unique(codes, return_index=True)[1]], cells, strict=True)
        values[rows] = np.array([_parse_cell(column, row, cell, decimal) for row, cell in firsts])[codes]
        forms[rows] = np.array(["%" if "%" in cell else "K" * has_suffix(cell) for cell in cells])[codes]
    for marker in missing or ():
        for mark in {decimal} if "," in marker else {decimal, "."}:
            values[values == parse_number(marker.strip(), mark)] = np.nan
    is_code = (values == _CODES[0]) | (values == _CODES[1])
    if len(rows):
        _check_scales(column, np.where(is_code, np.nan, np.abs(values)), forms)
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
        return np.nan
    if (value := parse_number(cell, decimal)) is not None and np.isfinite(value):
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


def _check_scales(column: Column, sizes: Values, forms: Shaped[np.ndarray, " rows"]) -> None:
    """Refuse percent signs on only some numbers, and a rare suffix that dwarfs the others, as a flag or a slip does."""
    is_percent, is_scaled = (forms == "%") & (sizes >= 0), (forms == "K") & (sizes > 0)
    if is_percent.any() and (is_plain := ~is_percent & (sizes > 0)).any():
        percent = quote(column.cells.iloc[is_percent.argmax()])
        raise ValueError(f"{column.cite(is_plain.argmax())} has no percent sign, unlike {percent}; use one form")
    others = np.unique(sizes[(forms == "") & (sizes >= 0)]) if is_scaled.any() else sizes[:0]
    if 0 < len(np.unique(sizes[is_scaled])) <= len(others) and 0 < 100 * others.max() < sizes[is_scaled].min():
        cited = column.cite(np.where(is_scaled, sizes, np.inf).argmin())
        raise ValueError(f"{cited} has a suffix, unlike the far smaller numbers beside it; write it out")
