"""The few sizes to which arrays are padded, so that calls of similar sizes share compiled code."""

_CELLS_AT_ONCE = 1 << 20


def rounded_rows(rows: int, runs_long: bool = False) -> int:
    """One of four sizes in each octave, which wastes at most a fifth of the work.

    In the middle range a growing sample would compile for longer than it runs, so there are two, unless it is
    known that the program `runs_long`.
    """
    sizes = 2 if 512 < rows <= 4096 and not runs_long else 4
    step = max((1 << (rows - 1).bit_length()) // (2 * sizes), 32)
    return -(-rows // step) * step


def rounded_horizon(periods: int) -> int:
    return max(1 << (periods - 1).bit_length(), 4) if periods <= 32 else rounded_rows(periods)


def draws_at_once(cells: int, most: int = 4096) -> int:
    """The size of the batches in which draws of so many numbers each are simulated, however many are wanted."""
    return min(1 << max(_CELLS_AT_ONCE // cells, 1).bit_length() - 1, most)


def rounded_count(count: int) -> int:
    """One of eight sizes in each octave."""
    step = max((1 << (count - 1).bit_length()) // 16, 1)
    return -(-count // step) * step
