"""Handing the routine lines of a long text file to Arrow, so that Python splits only a bounded number of them."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from jaxtyping import Int

from regimejax.data.reading import limits
from regimejax.data.reading.grid import WHITESPACE, Row

_NUMBER = r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?"
_BLOCK = 2**22  # bytes, which no line may exceed
Lines = dict[int, str]  # by their numbers from 1


def lines_of(content: bytes) -> pa.LargeStringArray:
    """The lines, each with its end, without a copy."""
    codes, ends = np.frombuffer(content, np.uint8), [np.zeros(1, np.int64)]
    for at in range(0, len(codes), _BLOCK):
        ends.append(np.flatnonzero(codes[at : at + _BLOCK] == ord("\n")) + (at + 1))
        limits.check_grid(sum(map(len, ends)) - 1, 0)
    offsets = np.concatenate(ends if content.endswith(b"\n") else [*ends, [len(codes)]])
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(content))


def texts_of(lines: pa.LargeStringArray, chosen: Int[np.ndarray, " lines"]) -> Lines:
    return dict(zip((chosen + 1).tolist(), pc.ascii_rtrim(lines.take(chosen), "\n").to_pylist(), strict=True))


def _routine(model: Row, lead: int, separator: str, pad: str) -> str:
    """A pattern for lines that cannot be a header or a title, and that Arrow splits just as Python would."""
    mark = rf"\x{ord(separator):02x}"

    def cell(bare: str, quoted: str = "") -> str:
        return f'(?:{pad}(?:{bare}){pad}|"{pad}(?:{quoted or bare}){pad}")'

    words = r'(?:[^\s\v\x85\pZ"{0}]+(?:{1}[^\s\v\x85\pZ"{0}]+)*)?'
    any_cell = cell(words.format(mark, "" if separator == " " else " "), words.format("", " "))
    shape = re.sub(r"\d+", r"\\d+", re.sub("[A-Za-z]+", "[A-Za-z]+", re.escape(model.cells[lead])))
    led = f"(?:{any_cell}{mark}){{{lead}}}{cell(f'{_NUMBER}|{shape}')}(?:{mark}{any_cell})*"
    value = cell(rf"{_NUMBER}|NA|NaN|nan|\.")
    return rf"^(?:{led}|{mark}*{value}(?:{mark}{value}?)*)\n?$"


def read_bulk(lines: pa.LargeStringArray, model: Row, lead: int, separator: str) -> pd.DataFrame:
    """The cells of the lines that are like `model`, in which the first value stands at `lead`, by line and position."""
    if separator == WHITESPACE:
        lines = pc.replace_substring(
            pc.replace_substring_regex(pc.ascii_ltrim(lines, " \t"), r"[ \t]+", " "), " \n", "\n"
        )
    separator = separator or "\x1f"  # which no text file holds
    near = "".join(lines[max(model.line - 50, 0) : model.line].to_pylist())
    is_padded = separator != " " and re.search(r'[\n"{0}] | [\n"{0}]'.format(re.escape(separator)), near) is not None
    is_routine = pc.match_substring_regex(lines, _routine(model, lead, separator, " *" if is_padded else ""))
    rows = np.flatnonzero(pc.and_(is_routine, pc.less(pc.binary_length(lines), _BLOCK)))
    if not len(rows):
        return pd.DataFrame()
    body = lines[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < len(rows) else lines.take(rows)
    start, end = np.frombuffer(body.buffers()[1], np.int64)[[body.offset, body.offset + len(body)]]
    names, ragged = list(map(str, range(len(model.cells)))), []

    def skip(row: pyarrow.csv.InvalidRow) -> str:
        ragged.append(row.number - 1)
        return "skip"

    # Only on one thread does Arrow know the numbers of the rows.
    table = pyarrow.csv.read_csv(
        pa.BufferReader(body.buffers()[2][start:end]),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK),
        pyarrow.csv.ParseOptions(delimiter=separator, invalid_row_handler=skip),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    columns = [pc.ascii_trim(column, " ") if is_padded else column for column in table.columns]
    return pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowExtensionArray, columns))), np.delete(rows, ragged) + 1)
