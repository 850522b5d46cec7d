"""Handing the routine lines of a long text file to Arrow, so that Python splits only a bounded number of them."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int
from pyarrow import csv

from regimejax.data.reading import limits
from regimejax.data.reading.grid import WHITESPACE, Row

_NUMBER = r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?"
_VALUE = rf"{_NUMBER}|NA|NaN|nan|\."
_BLOCK = 2**22  # bytes, which no line may exceed
Lines = dict[int, str]  # by their numbers from 1


def _between(offsets: Int[np.ndarray, " edges"], text: bytes | pa.Buffer) -> pa.LargeStringArray:
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(text))


def lines_of(content: bytes) -> pa.LargeStringArray:
    """The lines, each with its end, without a copy."""
    codes, ends = np.frombuffer(content, np.uint8), [np.zeros(1, np.int64)]
    for at in range(0, len(codes), _BLOCK):
        ends.append(np.flatnonzero(codes[at : at + _BLOCK] == ord("\n")) + (at + 1))
        limits.check_grid(sum(map(len, ends)) - 1, 0)
    return _between(np.concatenate(ends if content.endswith(b"\n") else [*ends, [len(codes)]]), content)


def texts_of(lines: pa.LargeStringArray, chosen: Int[np.ndarray, " lines"]) -> Lines:
    return dict(zip((chosen + 1).tolist(), pc.ascii_rtrim(lines.take(chosen), "\n").to_pylist(), strict=True))


def _pattern(model: Row, lead: int, separator: str, pad: str) -> str:
    """Of lines that cannot be a header or a title, and that Arrow splits just as Python would."""

    def cell(bare: str, quoted: str = "") -> str:
        return f'(?:{pad}(?:{bare}){pad}|"{pad}(?:{quoted or bare}){pad}")'

    mark, words = rf"\x{ord(separator):02x}", r'(?:[^\s\v\x85\pZ"{0}]+(?:{1}[^\s\v\x85\pZ"{0}]+)*)?'
    any_cell, value = cell(words.format(mark, " " * (separator != " ")), words.format("", " ")), cell(_VALUE)
    shape = re.sub(r"\d+", r"\\d+", re.sub("[A-Za-z]+", "[A-Za-z]+", re.escape(model.cells[lead])))
    led = f"(?:{any_cell}{mark}){{{lead}}}{cell(f'{_NUMBER}|{shape}')}(?:{mark}{any_cell})*"
    return rf"^(?:(?:{led}|{mark}*{value}(?:{mark}{value}?)*)(?:\n|$))+$"


def _routine(lines: pa.LargeStringArray, pattern: str) -> Int[np.ndarray, " lines"]:
    """A match costs more to start than to run, so lines are tried one by one only where a run of them fails."""
    offsets = np.frombuffer(lines.buffers()[1], np.int64)[: len(lines) + 1]
    runs = _between(np.append(offsets[:-1:32], offsets[-1]), lines.buffers()[2])
    fits = np.repeat(np.asarray(pc.match_substring_regex(runs, pattern)), 32)[: len(lines)]
    fits[~fits] = np.asarray(pc.match_substring_regex(lines.filter(~fits), pattern))
    return np.flatnonzero(fits & (np.diff(offsets) < _BLOCK))


def read_bulk(lines: pa.LargeStringArray, model: Row, lead: int, separator: str) -> pd.DataFrame:
    """The cells of the lines that are like `model`, in which the first value stands at `lead`, by line and position."""
    if separator == WHITESPACE:
        lines = pc.replace_substring_regex(pc.ascii_ltrim(lines, " \t"), "[ \t]+", " ")
        lines = pc.replace_substring(lines, " \n", "\n")
    mark = separator or "\x1f"  # which no text file holds
    near = "".join(lines[max(model.line - 50, 0) : model.line].to_pylist())
    is_padded = mark != " " and any(f"{edge} " in near or f" {edge}" in near for edge in f'\n"{mark}')
    if not len(rows := _routine(lines, _pattern(model, lead, mark, " *" * is_padded))):
        return pd.DataFrame()
    body = lines[rows[0] : rows[-1] + 1] if rows[-1] - rows[0] < len(rows) else lines.take(rows)
    start, end = np.frombuffer(body.buffers()[1], np.int64)[[body.offset, body.offset + len(body)]]
    names, ragged = list(map(str, range(len(model.cells)))), list[int]()

    def skip(row: csv.InvalidRow) -> str:
        ragged.append(row.number - 1)  # which Arrow knows only on one thread
        return "skip"

    table = csv.read_csv(
        pa.BufferReader(body.buffers()[2][start:end]),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK),
        csv.ParseOptions(delimiter=mark, invalid_row_handler=skip),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    cells = (pd.arrays.ArrowExtensionArray(pc.ascii_trim(own, " ") if is_padded else own) for own in table.columns)
    return pd.DataFrame(dict(enumerate(cells)), (np.delete(rows, ragged) if ragged else rows) + 1, copy=False)
