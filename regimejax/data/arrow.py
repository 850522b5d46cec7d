"""What the readers of numbers and of dates both need from Arrow."""

import pyarrow as pa
import pyarrow.compute as pc


def only_where(cells: pa.Array, kept: pa.Array) -> pa.Array:
    """The cells, with a null for each that is not kept.

    In Arrow 17 at least, `if_else(kept, cells, None)` garbles the last texts of an array that is a slice of another.
    """
    return cells.filter(pc.if_else(kept, True, None), null_selection_behavior="emit_null")
