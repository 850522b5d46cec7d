"""Stata and Parquet files, which hold one table with named and typed columns."""

import io

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from regimejax.data.calendar.labels import times_of
from regimejax.data.reading import limits
from regimejax.data.reading.cells import cell_text
from regimejax.data.reading.grid import WORKBOOK, Row, Sheet


def _cells(values: pd.Series | pd.Index) -> pd.api.extensions.ExtensionArray:
    """Numbers and timestamps as they are, and the rest as text."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.array.to_timestamp()
    if values.dtype.kind == "M" or (values.dtype.kind in "iu" and not values.hasnans):
        return values.array
    if values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values) in ("boolean", "decimal"):
        return values.array.astype(float, copy=False)
    codes, distinct = (levels := pd.Categorical(values)).codes, levels.categories
    if distinct.dtype.kind in "biufM":
        return _cells(pd.Series(distinct).reindex(codes))
    texts = pa.array(distinct if distinct.inferred_type == "string" else map(cell_text, distinct), pa.string())
    # A long text that is stored once must not fill the memory when it is repeated.
    texts = pc.utf8_slice_codeunits(pc.utf8_trim_whitespace(texts), 0, limits.MAX_BYTES // (len(codes) + 1))
    return pd.arrays.ArrowExtensionArray(texts.take(pa.array(codes, mask=codes < 0)).fill_null("NA"))


def _counts_rows(level: pd.Index) -> bool:
    """Whether an index is the numbers that pandas gave the rows, which a filter leaves with gaps."""
    signs = isinstance(level, pd.RangeIndex), level.name is None and level.dtype.kind in "iu"
    return all(signs) or (any(signs) and not times_of(level[:: len(level) // 1000 + 1]).is_dated)


def _sheet(frame: pd.DataFrame) -> Sheet:
    limits.check_grid(len(frame), frame.size)
    *levels, last = map(frame.index.get_level_values, range(frame.index.nlevels))
    columns = [*levels, *([] if _counts_rows(last) else [last]), *(each for _, each in frame.items())]
    names = [column.name if isinstance(column.name, tuple) else [column.name] for column in columns]
    header = Row(0, [" ".join(filter(None, map(cell_text, name))) for name in names])
    bulk = pd.DataFrame(dict(enumerate(map(_cells, columns))), range(1, len(frame) + 1), copy=False)
    return Sheet([header], WORKBOOK, bulk=bulk, is_typed=True)


@limits.opening("Stata file")
def read_stata(content: bytes) -> Sheet:
    """Variables with a date's format are dates, and those with labelled values keep their numbers."""
    with pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True) as file:
        return _sheet(file.read(limits.MAX_ROWS + 1).reset_index(drop=True))


@limits.opening("Parquet file")
def read_parquet(content: bytes) -> Sheet:
    """Columns of lists and records are left out. The size is checked before anything is unpacked."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    facts, flat = file.metadata, [each.name for each in file.schema_arrow if not pa.types.is_nested(each.type)]
    limits.check_grid(facts.num_rows, facts.num_rows * len(flat))
    sizes = (facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
    limits.check_bytes(sum(sizes), "the unpacked file")
    texts = [each.path for each in file.schema if each.physical_type == "BYTE_ARRAY" and each.path in flat]
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content), read_dictionary=texts)
    return _sheet(file.read(flat, use_pandas_metadata=True).to_pandas(date_as_object=False, split_blocks=True))
