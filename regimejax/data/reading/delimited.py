"""Finding the separator of a text file and splitting its lines into cells."""

import csv
import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from regimejax.data.calendar.clocks import day_of_digits
from regimejax.data.reading import limits
from regimejax.data.reading.across import tables_across
from regimejax.data.reading.bulk import Lines, lines_of, read_bulk, texts_of
from regimejax.data.reading.cells import VALUES, Kind, Kinds, quote
from regimejax.data.reading.grid import HEAD, WHITESPACE, Row, Sheet
from regimejax.data.reading.roles import value_columns

# In order of preference: commas and spaces also occur inside numbers and dates.
_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
_DECLARATION = re.compile(rb'"?sep=(.)"?[ \t]*$', re.IGNORECASE | re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_NEIGHBOURS = 60  # more lines than the search for a header reads


def split_text(content: bytes, decimal: str | None) -> Sheet:
    """The cells of a text, split at the separator that leaves the most digits in numbers and dates."""
    declared = _DECLARATION.match(content)
    lines, kinds = lines_of(content[declared.end() :] if declared else content), Kinds()
    filled = np.flatnonzero(~np.asarray(pc.ascii_is_space(lines)))
    head, spread = texts_of(lines, np.arange(min(len(lines), HEAD))), filled[:: len(filled) // HEAD + 1]
    separator = declared[1].decode() if declared else _find_separator(head, texts_of(lines, spread), kinds, decimal)
    limits.check_grid(0, content.count(separator.encode()) if separator and len(content) > limits.MAX_CELLS else 0)
    split = _split_at_spaces if separator == WHITESPACE else _split_at
    sheet, is_seen = Sheet(list(split(head, separator, kinds)), separator), np.ones(len(lines), bool)
    lead = min(value_columns(sheet.rows, kinds), default=0)
    models = [row for row in sheet.rows if kinds[row.cell(lead)] in VALUES]
    if len(filled) > 3 * HEAD and models and lead < 100 and separator != '"' and not tables_across(sheet):
        sheet.bulk = read_bulk(lines, models[-1], lead, separator)
        is_seen[sheet.bulk.index.to_numpy(int) - 1] = False
        odd = np.r_[np.flatnonzero(is_seen[filled]), len(filled)]
        for shift in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
            is_seen[filled[np.clip(odd + shift, 0, len(filled) - 1)]] = True
        is_seen[:HEAD] = is_seen[spread] = True
    sheet.rows = list(split(texts_of(lines, np.flatnonzero(is_seen)), separator, kinds))
    return sheet


def _cells(line: str, separator: str) -> list[str]:
    """The cells of one line on its own."""
    if separator == WHITESPACE:
        return [(quoted or bare).strip() for quoted, bare in _WORD.findall(line)]
    # A binary file was refused before, so no line holds the NUL that stands for no separator.
    reader = csv.reader([line], delimiter=separator or "\0", skipinitialspace=True)
    return [" ".join(cell.split()) for cell in next(reader, [])]


def _find_separator(head: Lines, spread: Lines, kinds: Kinds, decimal: str | None) -> str:
    """The separator, or "" for a single column."""

    def digits(cells: list[str]) -> int:
        return sum(sum(map(str.isdigit, cell)) for cell in cells if kinds[cell] in VALUES)

    def share(cells: list[str]) -> float:
        return sum(kinds[cell] in VALUES for cell in cells) / max(len(cells), 1)

    sample = [line[:2000] for line in spread.values()]
    splits = {separator: [_cells(line, separator) for line in sample] for separator in ("", *_SEPARATORS)}
    # The line "20240102 1234" is a day and a value, and not a time.
    whole = digits([cells[0] for cells in splits[""] if cells[0].isdigit() or not day_of_digits(cells[0])])
    scores = {at: sum(map(digits, splits[at])) for at in _SEPARATORS if any(len(cells) > 1 for cells in splits[at])}
    # A space in a title or a note says nothing about the data.
    if not any(len(cells) > 1 and 3 * share(cells) >= 1 for cells in splits[WHITESPACE]):
        scores.pop(WHITESPACE, None)
    best = max(scores, key=scores.__getitem__, default="")
    # Where tabs split each line of values as well as spaces do, those gain only from names and notes.
    pairs = [pair for pair in zip(splits["\t"], splits[WHITESPACE], strict=True) if share(pair[1]) > 0.5]
    if best == WHITESPACE and pairs and all(len(tabs) > 1 and digits(tabs) >= digits(spaces) for tabs, spaces in pairs):
        return "\t"
    if not best or scores[best] < whole:
        return ""
    is_number = [kinds[cells[0]] is Kind.NUMBER for cells in splits[""]]
    if not (cut := [at for at, cells in enumerate(splits[best]) if is_number[at] and len(cells) > 1]):
        # Most lines being whole numbers, the separator belongs to the text around them.
        return "" if whole > scores[best] / 2 else best
    if scores[best] > 2 * whole or any(share(own) == 1 and not is_number[at] for at, own in enumerate(splits[best])):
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
    cited = f"line {list(spread)[cut[0]]}: {quote(sample[cut[0]].strip())}"
    raise ValueError(f"{cited} may be one number or several; pass decimal=',' for one or decimal='.' for several")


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
