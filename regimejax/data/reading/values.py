"""Turning columns of cells into floats."""

import math
from collections import Counter
from collections.abc import Sequence

from regimejax.data.reading.cells import Kind, Kinds, has_suffix, may_be_amount, parse_number
from regimejax.data.reading.grid import Column, Flawed, Stored, quote
from regimejax.data.reading.headers import DECIMAL_NUMBER
from regimejax.data.reading.workbook import UNCALCULATED

# French's codes for a missing value.
_CODES = (-99.99, -999.0)


def holds_numbers(column: Column, kinds: Kinds) -> bool:
    """Whether `column` is numbers but for a few cells, or for a few marks that it repeats. An empty one is."""
    counts = Counter(cell for cell in column.cells if kinds[cell] is not Kind.MISSING)
    numbers = [cell for cell in counts if kinds[cell] is Kind.NUMBER or cell.startswith("=") or may_be_amount(cell)]
    return 2 * len(numbers) > len(counts) or 2 * sum(counts[cell] for cell in numbers) >= counts.total()


def first_doubtful(column: Column, kinds: Kinds) -> int | None:
    """In a column that is not numbers, the first cell of text, if others suggest that numbers were meant."""
    cells = [cell for cell in dict.fromkeys(column.cells) if kinds[cell] is not Kind.MISSING]
    texts = [cell for cell in cells if kinds[cell] is Kind.TEXT]
    with_units = sum(len(cell.split()) <= 2 and bool(DECIMAL_NUMBER.search(cell)) for cell in texts)
    if texts and (2 * with_units > len(cells) or any(kinds[cell] is Kind.NUMBER for cell in cells)):
        return column.cells.index(texts[0])
    return None


def find_decimal(columns: list[Column], kinds: Kinds) -> str:
    """The decimal mark of a table: the one under which all of its cells are numbers."""
    proof: dict[str, tuple[Column, str]] = {}
    doubtful: dict[str, tuple[Column, str]] = {}
    seen: set[str] = set()
    for column in columns:
        for cell in dict.fromkeys(cell for cell in column.cells if not isinstance(cell, Stored)):
            if cell in seen or kinds[cell] is not Kind.NUMBER:
                continue
            seen.add(cell)
            if "," not in cell and ("." not in cell or ("." in proof and cell.count(".") == 1)):
                continue
            point, comma = parse_number(cell, "."), parse_number(cell, ",")
            if point is None or comma is None:
                proof.setdefault("," if point is None else ".", (column, cell))
            elif point != comma:
                doubtful.setdefault("," if "," in cell else ".", (column, cell))
    if len(proof) == 2:
        raise ValueError(
            f"{_cite(*proof[','])} needs decimal=',' but {_cite(*proof['.'])} needs decimal='.'; correct one of them"
        )
    if proof:
        return next(iter(proof))
    # Where commas separate the cells, a point is a decimal point.
    if not doubtful or ("," not in doubtful and columns[0].sheet.separator == ","):
        return "."
    raise ValueError(
        f"{_cite(*(doubtful.get(',') or doubtful['.']))} may have a decimal mark or a thousands separator; "
        "pass decimal='.' or decimal=','"
    )


def parse_column(column: Column, kinds: Kinds, decimal: str, missing: Sequence[str] | None, coded: bool) -> list[float]:
    """The floats of `column`, NaN where missing. `coded` says that the file uses French's codes."""
    marked = {parse_number(marker.strip(), decimal) for marker in missing or ()}
    marked |= {parse_number(marker.strip(), ".") for marker in missing or () if "," not in marker}
    # A stored number and text with the same digits differ under a decimal comma.
    known: dict[tuple[str, bool], float] = {}
    values = []
    for index, cell in enumerate(column.cells):
        if isinstance(cell, Flawed):
            raise ValueError(f"{column.cite(index)} {cell.problem}")
        key = (cell, isinstance(cell, Stored))
        value = known.get(key)
        if value is None:
            value = known[key] = _parse_cell(column, index, kinds, decimal, marked)
        values.append(value)
    numbers = {cell: value for (cell, _), value in known.items() if not math.isnan(value)}
    _check_percentages(column, numbers)
    _check_suffixes(column, numbers)
    code = next((cell for cell, value in numbers.items() if value in _CODES), None)
    if code is None:
        return values
    # No return in percent lies below -100, but a trade balance can, and then can be -999 too.
    if not coded and any(value < -100 and value not in _CODES for value in numbers.values()):
        if missing is not None:
            return values
        raise ValueError(
            f"{_cite(column, code)} may be a value or a code for a missing one; "
            f"pass missing=[{quote(code)}] for a code or missing=['NA'] for a value"
        )
    return [math.nan if value in _CODES else value for value in values]


def _parse_cell(column: Column, index: int, kinds: Kinds, decimal: str, marked: set[float | None]) -> float:
    cell = column.cells[index]
    if cell.lower() in kinds.markers:
        return math.nan
    value = float(cell) if isinstance(cell, Stored) else parse_number(cell, decimal)
    if value is not None and math.isfinite(value):
        return math.nan if value in marked else value
    if cell.startswith("="):
        problem = UNCALCULATED
    elif value is None and kinds[cell] is Kind.NUMBER:
        problem = f"is not a number with decimal={decimal!r}"
    else:
        finite = "" if value is None else "finite "
        # A cell with digits holds a value, which calling it missing would lose.
        is_value = any(map(str.isdigit, cell)) and not cell.startswith("#")
        remedy = (
            "name the columns that you need in columns="
            if is_value
            else f"pass missing=[{quote(cell)}] if it marks a gap"
        )
        problem = f"is not a {finite}number; correct it, or {remedy}"
    raise ValueError(f"{column.cite(index)} {problem}")


def _check_percentages(column: Column, numbers: dict[str, float]) -> None:
    """Refuse a column in which only some numbers have a percent sign, as their scales may differ."""
    percent = next((cell for cell in numbers if "%" in cell), None)
    plain = (cell for cell, value in numbers.items() if "%" not in cell and value and value not in _CODES)
    if percent and (other := next(plain, None)):
        raise ValueError(f"{_cite(column, other)} has no percent sign, unlike {quote(percent)}; use one form")


def _check_suffixes(column: Column, numbers: dict[str, float]) -> None:
    """Refuse a rare suffix that dwarfs the plain numbers around it, and so is more likely a flag or a slip."""
    scaled = [cell for cell in numbers if cell[-1] in "kKMBTn)" and has_suffix(cell) and numbers[cell]]
    if not scaled or 2 * len(scaled) > len(numbers):
        return
    largest = max((abs(value) for cell, value in numbers.items() if not has_suffix(cell)), default=0.0)
    least = min(scaled, key=lambda cell: abs(numbers[cell]))
    if 0 < 100 * largest < abs(numbers[least]):
        raise ValueError(f"{_cite(column, least)} has a suffix, unlike the far smaller numbers beside it; write it out")


def _cite(column: Column, cell: str) -> str:
    return column.cite(column.cells.index(cell))
