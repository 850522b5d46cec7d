"""The package's warning category."""

import warnings
from collections.abc import Iterable


class FitWarning(UserWarning):
    """A result is doubtful: it did not converge, lies on a boundary, or is poorly approximated."""


def announce(messages: Iterable[str], stacklevel: int = 3) -> None:
    """Raise each as a warning. By default it points at the caller of the function that calls this."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=stacklevel)
