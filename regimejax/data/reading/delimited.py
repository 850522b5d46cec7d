"""Finding the separator of a text file and splitting its lines into cells."""

import csv
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

from regimejax.data.calendar.clocks import day_of_digits
from regimejax.data.reading import limits
from regimejax.data.reading.across import tables_across
from regimejax.data.reading.bulk import lines_of, read_bulk
from regimejax.data.reading.cells import VALUES, Kind, Kinds
from regimejax.data.reading.grid import WHITESPACE, Row, Sheet, quote
from regimejax.data.reading.roles import value_columns

# In order of preference: commas and spaces also occur inside numbers and dates.
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
_DECLARATION = re.compile(rb'"?sep=(.)"?[ \t]*$', re.IGNORECASE | re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_SAMPLE = 200  # lines at the top, and lines spread over the file
_NEIGHBOURS = 60  # more lines than the search for a header reads

Lines = dict[int, str]


def split_text(content: bytes, decimal: str | None) -> Sheet:
    """The cells of a text, split at the separator that leaves the most digits in numbers and dates."""
    limits.check_grid(content.count(b"\n"), 0)
    declared = _DECLARATION.match(content)
    lines, kinds = lines_of(content[declared.end() :] if declared else content), Kinds()
    filled = np.flatnonzero(~np.asarray(pc.ascii_is_space(lines)) & (np.asarray(pc.binary_length(lines)) > 0))
    head, spread = _texts(lines, np.arange(min(len(lines), _SAMPLE))), filled[:: len(filled) // _SAMPLE + 1]
    separator = declared[1].decode() if declared else _find_separator(head, _texts(lines, spread), kinds, decimal)
    limits.check_grid(0, content.count(separator.encode() or b"\n"))
    split = _split_at_spaces if separator == WHITESPACE else _split_at
    sheet, is_seen = Sheet(list(split(head, separator, kinds)), separator), np.ones(len(lines), bool)
    lead = min(value_columns(sheet.rows, kinds), default=0)
    models = [row for row in sheet.rows if kinds[row.cell(lead)] in VALUES]
    if len(filled) > 3 * _SAMPLE and models and lead < 100 and separator != '"' and not tables_across(sheet):
        sheet.bulk = read_bulk(lines, models[-1], lead, separator)
        is_seen[sheet.bulk.index.to_numpy(int) - 1] = False
        odd = np.r_[np.flatnonzero(is_seen[filled]), len(filled)]
        for shift in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
            is_seen[filled[np.clip(odd + shift, 0, len(filled) - 1)]] = True
        is_seen[:_SAMPLE] = is_seen[spread] = True
    sheet.rows = list(split(_texts(lines, np.flatnonzero(is_seen)), separator, kinds))
    return sheet


def _texts(lines: pa.Array, chosen: Int[np.ndarray, " lines"]) -> Lines:
    """By their numbers from 1."""
    return dict(zip((chosen + 1).tolist(), pc.ascii_rtrim(lines.take(chosen), "\n").to_pylist(), strict=True))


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


def _find_separator(head: Lines, spread: Lines, kinds: Kinds, decimal: str | None) -> str:
    """The separator, or "" for a single column."""
    sample = [line[:2000] for line in spread.values()]
    scores = {}
    for separator in ("", *_SEPARATORS):
        split = [_cells(line, separator) for line in sample]
        # A separator in a title or a note says nothing about the data.
        data = [cells for cells in split if 3 * sum(kinds[cell] in VALUES for cell in cells) >= len(cells)]
        if separator == WHITESPACE and not any(len(cells) > 1 for cells in data):
            continue
        values = [cell for cells in split if separator or len(cells) == 1 for cell in cells]
        if not separator or any(len(cells) > 1 for cells in split):
            # The line "20240102 1234" is a day and a value, and not a time.
            scores[separator] = _digits([cell for cell in values if separator or not day_of_digits(cell) or cell.isdigit()], kinds)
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
    if scores[best] > 2 * whole or any(all(kinds[cell] in VALUES for cell in _cells(line, best)) for line in others):
        return best
    # What is left is whether lines like "1,25" are one number or two.
    if decimal:
        return "" if decimal == "," else best
    first = next((at for at, line in head.items() if kinds[line.strip().strip('"')] is Kind.NUMBER), 1)
    header = head.get(first - 1, "").strip()
    if header and len(_cells(header, best)) == 1:
        return ""
    # "Return, %" may well be a single name.
    if header and best == "," and ", " not in header:
        return best
    raise ValueError(
        f"line {list(spread)[sample.index(cut[0])]}: {quote(cut[0].strip())} may be one number or several; "
        "pass decimal=',' for one or decimal='.' for several"
    )


def _split_at(lines: Lines, separator: str, kinds: Kinds) -> Iterator[Row]:
    """Rows by the rules of CSV, under which a quoted cell may run over several lines."""
    numbers, texts, start = list(lines), list(lines.values()), 0
    reader = csv.reader((text + "\n" for text in texts), delimiter=separator or "\0", skipinitialspace=True)
    try:
        for cells in reader:
            for swallowed in texts[start + 1 : reader.line_num]:
                if swallowed.count('"') % 2 == 0 and any(kinds[c] in VALUES for c in _cells(swallowed, separator)):
                    raise ValueError(f"line {numbers[start]}: a quotation mark is not closed and hides the rows below")
            yield Row(numbers[start], [" ".join(cell.split()) for cell in cells] if texts[start].strip(" ") else [])
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {numbers[start]}: a cell is too long or a quotation mark is not closed") from error


def _split_at_spaces(lines: Lines, separator: str, kinds: Kinds) -> Iterator[Row]:
    """Rows of columns that are aligned with spaces."""
    for number, line in lines.items():
        cells = [" ".join(cell.split()) for cell in _cells(line, separator)]
        if cells and kinds[cells[0]] is Kind.TEXT and number + 1 in lines:
            if cells[0] == "#" and len(cells) > 1:
                cells[:2] = ["#" + cells[1]]
            # Names such as "Lo 30" hold single spaces, and then wider gaps set them apart.
            names, below = re.split(r"\s{2,}|\t", line.strip()), len(_cells(lines[number + 1], separator))
            if len(cells) > below and below - 1 <= len(names) <= below:
                cells = names
        yield Row(number, cells)
