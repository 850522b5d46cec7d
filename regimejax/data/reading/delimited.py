"""Finding the separator of a text file and splitting its lines into cells."""

import csv
import re
from collections.abc import Iterator

from regimejax.data.reading import limits
from regimejax.data.reading.cells import VALUES, Kind, Kinds
from regimejax.data.reading.grid import WHITESPACE, Row, Sheet, quote

# In order of preference: commas and spaces also occur inside numbers and dates.
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_SAMPLE_LINES = 200


class _Trimmed(dict[str, str]):
    """Cells without padding, with one string for equal cells so that a large file stays small in memory."""

    def __missing__(self, cell: str) -> str:
        trimmed = self[cell] = " ".join(cell.split())
        return trimmed


def split_text(text: str, decimal: str | None) -> Sheet:
    """The cells of `text`, split at the separator that leaves the most digits in numbers and dates."""
    limits.check_grid(text.count("\n"), sum(map(text.count, "\t;|,")))
    lines = text.split("\n")
    kinds = Kinds()
    if declared := _DECLARATION.fullmatch(lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines, kinds, decimal)
    rows = _split_at_spaces(lines, kinds) if separator == WHITESPACE else _split_at(lines, separator, kinds)
    return Sheet(list(rows), separator)


def _cells(line: str, separator: str) -> list[str]:
    """The cells of one line on its own."""
    if separator == WHITESPACE:
        return [(quoted or bare).strip() for quoted, bare in _WORD.findall(line)]
    # A binary file was refused before, so no line holds the NUL that stands for no separator.
    reader = csv.reader([line], delimiter=separator or "\0", skipinitialspace=True)
    return [" ".join(cell.split()) for cell in next(reader, [])]


def _digits(cells: list[str], kinds: Kinds) -> int:
    return sum(sum(map(str.isdigit, cell)) for cell in cells if kinds[cell] in VALUES)


def _has_tabs_between_values(sample: list[str], kinds: Kinds) -> bool:
    """Whether tabs split each line of values as well as spaces do, which then gain only from names and notes."""
    found = []
    for line in sample:
        spaced, tabbed = _cells(line, WHITESPACE), _cells(line, "\t")
        if 2 * sum(kinds[cell] in VALUES for cell in spaced) > len(spaced):
            found.append(len(tabbed) > 1 and _digits(tabbed, kinds) >= _digits(spaced, kinds))
    return bool(found) and all(found)


def _find_separator(lines: list[str], kinds: Kinds, decimal: str | None) -> str:
    """The separator, or "" for a single column."""
    filled = [line for line in lines if line.strip()]
    sample = [line[:2000] for line in filled[:: len(filled) // _SAMPLE_LINES + 1]]
    scores = {}
    for separator in ("", *_SEPARATORS):
        split = [_cells(line, separator) for line in sample]
        # A separator in a title or a note says nothing about the data.
        data = [cells for cells in split if 3 * sum(kinds[cell] in VALUES for cell in cells) >= len(cells)]
        if separator == WHITESPACE and not any(len(cells) > 1 for cells in data):
            continue
        values = [cell for cells in split if separator or len(cells) == 1 for cell in cells]
        if not separator or any(len(cells) > 1 for cells in split):
            scores[separator] = _digits(values, kinds)
    whole = scores.pop("")
    best = max(scores, key=scores.__getitem__, default="")
    if best == WHITESPACE and "\t" in scores and _has_tabs_between_values(sample, kinds):
        return "\t"
    if not best or scores[best] < whole:
        return ""
    numbers = [line for line in sample if kinds[_cells(line, "")[0]] is Kind.NUMBER]
    cut = [line for line in numbers if len(_cells(line, best)) > 1]
    if not cut:
        # Most lines being whole numbers, the separator belongs to the text around them.
        return "" if whole > scores[best] / 2 else best
    others = [line for line in sample if line not in numbers]
    if any(all(kinds[cell] in VALUES for cell in _cells(line, best)) for line in others):
        return best
    if scores[best] > 2 * whole:
        return best
    return _settle_single_column(lines, cut[0], best, kinds, decimal)


def _settle_single_column(lines: list[str], example: str, rival: str, kinds: Kinds, decimal: str | None) -> str:
    """Whether lines like "1,25" are one number (giving "") or two (giving `rival`)."""
    if decimal:
        return "" if decimal == "," else rival
    first = next(index for index, line in enumerate(lines) if line.strip() and _is_number(line, kinds))
    header = lines[first - 1].strip() if first else ""
    if header and len(_cells(header, rival)) == 1:
        return ""
    # "Return, %" may well be a single name.
    if header and rival == "," and ", " not in header:
        return rival
    raise ValueError(
        f"line {lines.index(example) + 1}: {quote(example.strip())} may be one number or several; "
        "pass decimal=',' for one or decimal='.' for several"
    )


def _is_number(line: str, kinds: Kinds) -> bool:
    return kinds[line.strip().strip('"')] is Kind.NUMBER


def _split_at(lines: list[str], separator: str, kinds: Kinds) -> Iterator[Row]:
    """Rows by the rules of CSV, under which a quoted cell may run over several lines."""
    trimmed = _Trimmed()
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator or "\0", skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            for swallowed in lines[start : reader.line_num]:
                if '"' not in swallowed and any(kinds[cell] in VALUES for cell in _cells(swallowed, separator)):
                    raise ValueError(f"line {start}: a quotation mark is not closed and hides the rows below")
            yield Row(start, [trimmed[cell] for cell in cells] if lines[start - 1].strip(" ") else [])
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start}: a cell is too long or a quotation mark is not closed") from error


def _split_at_spaces(lines: list[str], kinds: Kinds) -> Iterator[Row]:
    """Rows of columns that are aligned with spaces."""
    trimmed = _Trimmed()
    count = 0
    for index, line in enumerate(lines):
        cells = [trimmed[cell] for cell in _cells(line, WHITESPACE)]
        count += len(cells)
        limits.check_grid(index, count)
        if cells and kinds[cells[0]] is Kind.TEXT and index + 1 < len(lines):
            if cells[0] == "#" and len(cells) > 1:
                cells[:2] = ["#" + cells[1]]
            # Names such as "Lo 30" hold single spaces, and then wider gaps set them apart.
            names = re.split(r"\s{2,}|\t", line.strip())
            below = len(_cells(lines[index + 1], WHITESPACE))
            if len(cells) > below and below - 1 <= len(names) <= below:
                cells = names
        yield Row(index + 1, cells)
