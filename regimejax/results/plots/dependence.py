"""The picture of each regime's correlations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from regimejax.data.sample import Sample
from regimejax.results.plots.canvas import INK, canvas, colour, escaped, legend, regime_title, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PAIRS = 6
_MOST_PRINTED = 8
_MOST_NAMED = 40


def _heat_map(axes: "Axes", matrix: Float[np.ndarray, "N N"], names: list[str]) -> Any:
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    ticks = range(len(names)) if len(names) <= _MOST_NAMED else []
    size = 9 if len(names) <= _MOST_PRINTED else 5
    axes.set_xticks(ticks, names[: len(ticks)], rotation=90, size=size)
    axes.set_yticks(ticks, names[: len(ticks)], size=size)
    for (row, column), value in np.ndenumerate(matrix) if len(names) <= _MOST_PRINTED else ():
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", size=8, c="white" if abs(value) > 0.6 else INK)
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
        figure, _ = canvas(None, 1, 1, (max(9, 3.2 * count), 7))
        figure.clear()
        panels = list(figure.subplot_mosaic([[*map(str, range(count))], ["path"] * count]).values())  # type: ignore[list-item]
        panels[-1].spines[["top", "right"]].set_visible(False)
    else:
        figure, panels = canvas(given, 1, count + 1, (0, 0))
    for axes, regime, matrix in zip(panels, regimes, np.nanmean(matrices, 0), strict=False):
        image = _heat_map(axes, matrix, names)
        axes.set_title(regime_title(regime), loc="left")
    figure.colorbar(image, ax=panels[:-1], shrink=0.8)
    rows, columns = np.triu_indices(len(names), 1)
    paths, time = np.einsum("tk,tkp->pt", probabilities, matrices[..., rows, columns]), time_axis(sample.index)
    if len(paths) > _MOST_PAIRS:
        panels[-1].plot(time, paths.mean(0), color=colour(0), linewidth=1, label="mean of all pairs")
    for number, path in enumerate(paths if len(paths) <= _MOST_PAIRS else ()):
        pair = f"{names[rows[number]]}, {names[columns[number]]}"
        panels[-1].plot(time, path, color=colour(number), linewidth=0.8, label=pair)
    panels[-1].set_ylabel("correlation")
    legend(panels[-1])
    return figure
