"""What all pictures share: their axes, colours and labels."""

import os
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from regimejax.data.calendar.labels import times_of
from regimejax.results.plots.style import is_set, setting
from regimejax.results.tables import latex

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CHARACTER = 0.55 / 72  # the width of a usual one in inches, for each point of its size
_LEAST_PANEL = 8.0 / 72  # the height of one in inches, likewise


def escaped(name: Any) -> str:
    """Text for a label, where dollar signs would start mathematics and an underscore would hide it."""
    if setting("text.usetex"):
        return latex.escaped(str(name))
    text = str(name).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def wrapped(text: Any, inches: float) -> str:
    """Escaped, in lines of about this length."""
    most = max(int(inches / (_CHARACTER * setting("font.size"))), 10)
    lines = (part for each in str(text).splitlines() for part in textwrap.wrap(each, most, break_long_words=False))
    return "\n".join(map(escaped, lines))


def extent(axes: "Axes") -> tuple[float, float]:
    """The width and height in inches of its share of the figure, labels included."""
    place = axes.get_subplotspec()
    if place is None:
        return axes.bbox.width / axes.figure.dpi, axes.bbox.height / axes.figure.dpi
    (width, height), grid = np.divide(axes.figure.bbox.size, axes.figure.dpi), place.get_gridspec()
    across, down = (
        np.array(each) / np.array(each).sum() for each in (grid.get_width_ratios(), grid.get_height_ratios())
    )
    return width * across[place.colspan].sum(), height * down[place.rowspan].sum()


def entitle(axes: "Axes", text: str) -> None:
    axes.set_title(wrapped(text, 0.8 * extent(axes)[0]), loc="left", size="medium")


def label_axes(axes: "Axes", x: Any = None, y: Any = None) -> None:
    width, height = extent(axes)
    if x is not None:
        axes.set_xlabel(wrapped(x, 0.85 * width))
    if y is not None:
        axes.set_ylabel(wrapped(y, 0.8 * height))


def regime_title(regime: Any) -> str:
    """A numbered regime, joint or not, is called one; a name stands alone."""
    is_number = all(part.isdigit() and len(part) < 3 for part in str(regime).split("-"))
    return f"regime {regime}" if is_number else escaped(regime)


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
    figure = new_figure(size, rows)
    return figure, opened(list(figure.subplots(rows, columns, squeeze=False, **options).flat))


def new_figure(size: tuple[float, float], rows: float) -> "Figure":
    """A style's own width is kept. The height then follows from our proportions, with room for each row of panels."""
    import matplotlib.pyplot as plt

    if is_set("figure.figsize"):
        width, height = setting("figure.figsize")
        least = (rows + 0.5) * _LEAST_PANEL * setting("font.size")
        size = (width, height if rows == 1 else max(width * size[1] / size[0], least))
    return plt.figure(figsize=size, layout="constrained")


def opened(panels: list["Axes"]) -> list["Axes"]:
    """Without a frame at the top and right, unless a style has chosen the look."""
    for axes in () if is_set("axes.prop_cycle") else panels:
        axes.spines[["top", "right"]].set_visible(False)
    return panels


def space_dates(axes: "Axes") -> None:
    """If it has dates, no more of them than there is room for."""
    from matplotlib import dates

    if isinstance(axes.xaxis.get_major_locator(), dates.AutoDateLocator):
        most = int(np.clip(extent(axes)[0] / (9 * _CHARACTER * setting("font.size")), 4, 11))
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=most // 3 + 1, maxticks=most + 1))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def legend(axes: "Axes", over_all: bool = False) -> None:
    """Above the panel or over the whole figure, in as many columns as fit."""
    from matplotlib.font_manager import FontProperties

    handles, labels = axes.get_legend_handles_labels()
    if not labels:
        return
    size = setting("legend.fontsize") if is_set("legend.fontsize") else "small"
    inches = axes.figure.bbox.width / axes.figure.dpi if over_all else extent(axes)[0]
    room = 0.88 * inches / (_CHARACTER * FontProperties(size=size).get_size_in_points())

    def fits(columns: int) -> bool:
        return sum(each.max() + 6 for each in np.array_split(np.array(list(map(len, labels))), columns)) <= room

    columns = next(filter(fits, range(len(labels), 1, -1)), 1)
    look = {"ncols": columns, "frameon": False, "fontsize": size, "columnspacing": 1.0, "handletextpad": 0.5}
    if over_all:
        axes.figure.legend(handles, labels, loc="outside upper right", **look)
    else:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, labelspacing=0.2, **look)


def finish(figure: "Figure", path: str | os.PathLike | None, given: Any) -> "Figure":
    """Save the figure if asked. One of our own is then closed, so that a loop does not pile them up in pyplot."""
    if path is not None:
        try:
            figure.savefig(path, dpi=None if is_set("savefig.dpi") or is_set("figure.dpi") else 120)
        finally:
            if given is None:
                import matplotlib.pyplot as plt

                plt.close(figure)
    return figure


def column_of(names: tuple, series: Any, argument: str = "series") -> int:
    if series is not None and series not in names:
        raise ValueError(f"{argument} must be one of {list(names)}, not {series!r}")
    return 0 if series is None else names.index(series)
