"""The cells of Stata and Parquet files, which hold one table with named and typed columns."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal

import pandas as pd

from regimejax.data.reading import limits
from regimejax.data.reading.grid import WORKBOOK, Row, Sheet
from regimejax.data.reading.workbook import cell_text

# Before Stata 13 a file begins with its format's number, its byte order and a one.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")
_PARQUET = b"PAR1"
_ROWS_AT_ONCE = 65_536
_MISSING = "NA"


def is_stata(content: bytes) -> bool:
    return _STATA.match(content) is not None


def is_parquet(content: bytes) -> bool:
    """A text file may begin with the same four letters, but has no zero bytes."""
    return content.startswith(_PARQUET) and b"\0" in content[:4096]


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # of text, which is not returned
            yield
    except (limits.TooLargeError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"the {kind} file is damaged or cut short ({error})") from error


def _texts(values: pd.Series | pd.Index) -> list[str]:
    """Each distinct value is converted once, so that a long text which is repeated costs its memory once."""
    codes, distinct = pd.factorize(values)
    if isinstance(distinct, pd.PeriodIndex):
        distinct = distinct.to_timestamp()
    texts = [cell_text(float(each) if isinstance(each, bool | Decimal) else each) for each in distinct.tolist()]
    texts.append(_MISSING)
    return [texts[code] for code in codes.tolist()]


def _add_rows(sheet: Sheet, frame: pd.DataFrame) -> None:
    """Add a part of the table. Any index but the count of rows comes first."""
    levels = [] if isinstance(frame.index, pd.RangeIndex) else range(frame.index.nlevels)
    columns = [*map(frame.index.get_level_values, levels), *(frame.iloc[:, at] for at in range(frame.shape[1]))]
    limits.check_grid(rows := len(sheet.rows) + len(frame), rows * len(columns))
    if not sheet.rows:
        names = [column.name if isinstance(column.name, tuple) else [column.name] for column in columns]
        sheet.rows.append(Row(0, [" ".join(filter(None, map(cell_text, name))) for name in names]))
    cells = zip(*map(_texts, columns), strict=True)
    sheet.rows += [Row(line, list(row)) for line, row in enumerate(cells, len(sheet.rows))]


def read_stata(content: bytes) -> Sheet:
    """Variables with a date's format are dates, and those with labelled values keep their numbers."""
    sheet = Sheet([], WORKBOOK, is_table=True)
    options = {"convert_categoricals": False, "chunksize": _ROWS_AT_ONCE}
    with _reading("Stata"), pd.read_stata(io.BytesIO(content), **options) as parts:
        for part in parts:
            _add_rows(sheet, part.reset_index(drop=True))
    return sheet


def read_parquet(content: bytes) -> Sheet:
    """Columns of lists and records are left out. The size is checked before anything is unpacked."""
    import pyarrow
    import pyarrow.parquet

    sheet = Sheet([], WORKBOOK, is_table=True)
    with _reading("Parquet"):
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        facts, flat = file.metadata, [each.name for each in file.schema_arrow if not pyarrow.types.is_nested(each.type)]
        limits.check_grid(facts.num_rows, facts.num_rows * len(flat))
        sizes = (facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
        limits.check_bytes(sum(sizes), "the unpacked file")
        texts = [each.path for each in file.schema if each.physical_type == "BYTE_ARRAY" and each.path in flat]
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content), read_dictionary=texts)
        _add_rows(sheet, file.read(flat, use_pandas_metadata=True).to_pandas())
    return sheet
