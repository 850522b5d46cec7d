"""What all pictures share: their axes, colours and labels."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from regimejax.data.calendar.labels import times_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#F0E442")
INK = "#222222"


def escaped(name: Any) -> str:
    """A user's name for a label, where dollar signs would start mathematics and an underscore would hide it."""
    text = str(name).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def regime_title(regime: Any) -> str:
    """A numbered regime, joint or not, is called one; a name stands alone."""
    is_number = all(part.isdigit() and len(part) < 3 for part in str(regime).split("-"))
    return f"regime {regime}" if is_number else escaped(regime)


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def time_axis(index: pd.Index) -> Shaped[np.ndarray, " T"]:
    points = times_of(index).points
    if isinstance(points, pd.DatetimeIndex):
        return points.tz_localize(None).to_numpy()
    return points.to_numpy() if points is not None and points.dtype.kind in "iuf" else np.arange(len(index))


def canvas(
    given: Any, rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple["Figure", list["Axes"]]:
    """The user's axes, one for each panel, or else those of a new figure."""
    from matplotlib.axes import Axes

    if given is not None:
        panels = list(np.ravel(given))
        if len(panels) != rows * columns or not all(isinstance(each, Axes) for each in panels):
            raise ValueError(
                f"this plot has {rows * columns} panel(s), so axes must be as many Matplotlib axes, "
                f"as from plt.subplots({rows}, {columns})[1]"
            )
        return panels[0].figure.figure, panels
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat)


def legend(axes: "Axes") -> None:
    count = len(axes.get_legend_handles_labels()[0])
    if count:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=min(count, 9),
            frameon=False,
            fontsize=9,
            borderaxespad=0,
        )


def finish(figure: "Figure", path: str | os.PathLike | None, given: Any) -> "Figure":
    """Save the figure if asked. One of our own is then closed, so that a loop does not pile them up in pyplot."""
    if path is not None:
        try:
            figure.savefig(path, dpi=120)
        finally:
            if given is None:
                import matplotlib.pyplot as plt

                plt.close(figure)
    return figure


def column_of(names: tuple, series: Any, argument: str = "series") -> int:
    if series is not None and series not in names:
        raise ValueError(f"{argument} must be one of {list(names)}, not {series!r}")
    return 0 if series is None else names.index(series)
