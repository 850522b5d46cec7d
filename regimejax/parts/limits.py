"""The largest sizes that a call takes. Each is far above real use, and below what would exhaust a machine."""

MAX_LENGTH = 50_000_000
MAX_HORIZON = 1_000_000
MAX_DRAWS = 100_000_000
MAX_REPEATS = 10_000_000
"""Replications, starts, and an optimiser's steps."""
MAX_CHAINS = 10_000
MAX_WORKERS = 4096
MAX_TEST_LAGS = 1000
MAX_NUMBERS = 250_000_000
"""In one result, which then takes 2 GB."""


def check_numbers(count: int, cause: str, remedy: str) -> None:
    """Refuse a result beyond `MAX_NUMBERS`, before any of it is allocated."""
    if count > MAX_NUMBERS:
        raise ValueError(f"{cause} would take {count:,} numbers, beyond the limit of {MAX_NUMBERS:,}; {remedy}")
