"""The picture of each regime's correlations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from regimejax.data.sample import Sample
from regimejax.results.plots.canvas import (
    canvas,
    escaped,
    extent,
    legend,
    new_figure,
    opened,
    regime_title,
    space_dates,
    time_axis,
)
from regimejax.results.plots.style import colour, is_set, line, setting, weight

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PAIRS = 6
_MOST_PRINTED = 8
_MOST_NAMED = 40


def _heat_map(axes: "Axes", matrix: Float[np.ndarray, "N N"], names: list[str]) -> Any:
    image = axes.imshow(matrix, cmap=None if is_set("image.cmap") else "RdBu_r", vmin=-1, vmax=1)
    axes.grid(False)
    cell = 0.55 * 72 * min(extent(axes)) / len(names)  # in points
    ticks = range(len(names)) if len(names) <= _MOST_NAMED else []
    size = min(0.85 * setting("font.size"), max(cell, 4))
    axes.set_xticks(ticks, names[: len(ticks)], rotation=90, size=size)
    axes.set_yticks(ticks, names[: len(ticks)], size=size)
    for (row, column), value in np.ndenumerate(matrix) if len(names) <= _MOST_PRINTED else ():
        shade = "white" if np.dot(image.to_rgba(value)[:3], (0.3, 0.59, 0.11)) < 0.5 else "black"
        text = f"{value:.2f}".replace("0.", ".") if row != column else "1"
        axes.text(column, row, text, ha="center", va="center", size=min(size, cell / 1.7), color=shade)
    return image


def correlations(
    matrices: Float[np.ndarray, "T K N N"],
    probabilities: Float[np.ndarray, "T K"],
    regimes: Sequence[Any],
    sample: Sample,
    given: Any,
) -> "Figure":
    """Where a regime's correlations change with time, its map shows their mean."""
    count, names = len(regimes), list(map(escaped, sample.y_names))
    if given is None:
        figure = new_figure((max(9, 3.2 * count), 7), 3)
        panels = list(figure.subplot_mosaic([[*map(str, range(count))], ["path"] * count]).values())  # type: ignore[list-item]
        opened(panels[-1:])
    else:
        figure, panels = canvas(given, 1, count + 1, (0, 0))
    for axes, regime, matrix in zip(panels, regimes, np.nanmean(matrices, 0), strict=False):
        image = _heat_map(axes, matrix, names)
        axes.set_title(regime_title(regime), loc="left")
    if len(names) > _MOST_PRINTED:
        figure.colorbar(image, ax=panels[:-1], shrink=0.8)
    rows, columns = np.triu_indices(len(names), 1)
    paths, time = np.einsum("tk,tkp->pt", probabilities, matrices[..., rows, columns]), time_axis(sample.index)
    if len(paths) > _MOST_PAIRS:
        panels[-1].plot(time, paths.mean(0), color=colour(0), linewidth=weight(1), label="mean of all pairs")
    for number, path in enumerate(paths if len(paths) <= _MOST_PAIRS else ()):
        pair = f"{names[rows[number]]}, {names[columns[number]]}"
        panels[-1].plot(time, path, **line(number, 0.8), label=pair)
    panels[-1].set_ylabel("correlation")
    space_dates(panels[-1])
    legend(panels[-1])
    return figure
