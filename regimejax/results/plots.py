"""Pictures. Matplotlib is imported when the first one is drawn."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from regimejax.data.calendar.labels import times_of
from regimejax.data.sample import Sample
from regimejax.results.diagnostics import autocorrelations, normal_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#F0E442")
_INK = "#222222"
_MOST_SERIES = 4
_MOST_COEFFICIENTS = 6


class Picture(NamedTuple):
    """What the main plot shows."""

    sample: Sample
    probabilities: pd.DataFrame
    paths: dict[str, Any]
    bands: Callable[[str], tuple[Any, Any]]
    prefix: str
    """Which version of the latent paths to draw."""
    kind: str
    probability_bands: tuple[pd.DataFrame, pd.DataFrame] | None = None


def _text(name: Any) -> str:
    """A user's name for a label, where dollar signs would start mathematics and an underscore would hide it."""
    return str(name).replace("$", r"\$").replace("_", "\u200b_", str(name).startswith("_"))


def _title(regime: Any) -> str:
    """A numbered regime, joint or not, is called one; a name stands alone."""
    is_number = all(part.isdigit() and len(part) < 3 for part in str(regime).split("-"))
    return f"regime {regime}" if is_number else _text(regime)


def _colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _axis(index: pd.Index) -> np.ndarray:
    points = times_of(index).points
    if isinstance(points, pd.DatetimeIndex):
        return points.tz_localize(None).to_numpy()
    return points.to_numpy() if points is not None and points.dtype.kind in "iuf" else np.arange(len(index))


def _canvas(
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


def _legend(axes: "Axes") -> None:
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


def column_of(names: tuple, series: Any) -> int:
    if series is not None and series not in names:
        raise ValueError(f"series must be one of {list(names)}, not {series!r}")
    return 0 if series is None else names.index(series)


def _shade(axes: "Axes", time: np.ndarray, where: np.ndarray, label: str, **style: Any) -> None:
    """Shade whole periods, each reaching halfway to its neighbours."""
    edges = np.concatenate([time[:1], time[:-1] + np.diff(time) / 2, time[-1:]])
    changes = np.flatnonzero(np.diff(where.astype(int), prepend=0, append=0)).reshape(-1, 2)
    if len(changes):
        spans = [(edges[first], edges[last] - edges[first]) for first, last in changes]
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), label=label, linewidth=0, **style)


def _marks(overlay: Any, index: pd.Index) -> np.ndarray:
    """An indicator on the sample's periods. A dated one may have another frequency or span."""
    if isinstance(overlay, pd.DataFrame) and overlay.shape[1] == 1:
        overlay = overlay.iloc[:, 0]
    if isinstance(overlay, pd.Series) and _axis(overlay.index).dtype.kind == _axis(index).dtype.kind == "M":
        known = pd.Series(overlay.to_numpy(dtype=float), _axis(overlay.index)).sort_index()
        overlay = known.reindex(_axis(index), method="ffill", tolerance=known.index.diff().max())
    values = np.nan_to_num(np.asarray(overlay, dtype=float))
    if values.shape != (len(index),) or not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"overlay must be zeros and ones: a dated series, or one value for each of the {len(index)} periods"
        )
    return values == 1


def _band(axes: "Axes", time: np.ndarray, name: Any, centre: Any, lower: Any, upper: Any) -> None:
    finite = np.isfinite(np.asarray(upper))
    axes.fill_between(time, lower, upper, where=finite, color=_colour(0), alpha=0.2, linewidth=0, label="95% band")
    axes.plot(time, centre, color=_colour(0), linewidth=1.1)
    axes.set_ylabel(_text(name))


def _shown(probabilities: pd.DataFrame, marks: np.ndarray | None, regime: Any) -> list[int]:
    """The positions of the regimes whose probabilities are drawn."""
    labels = list(probabilities.columns)
    if regime is not None:
        if regime not in labels:
            raise ValueError(f"regime must be one of {labels}, not {regime!r}")
        return [labels.index(regime)]
    if len(labels) != 2 or labels[1] == "break" or marks is None:
        return list(range(len(labels) == 2, len(labels)))
    return [int(probabilities.iloc[:, 1].to_numpy() @ (marks - marks.mean()) >= 0)]


def regimes(picture: Picture, overlay: Any, chosen: Any, given: Any) -> "Figure":
    sample, probabilities = picture.sample, picture.probabilities
    time = _axis(sample.index)
    marks = None if overlay is None else _marks(overlay, sample.index)
    shown = _shown(probabilities, marks, chosen)
    colours = {regime: _colour(1 if len(shown) == 1 else regime) for regime in shown}
    bands: list[tuple] = []
    for name in (name for name in ("factor", "coef") if picture.prefix + name in picture.paths):
        curve = (
            picture.paths[picture.prefix + name],
            *picture.bands(picture.prefix + name),
        )
        if curve[0].ndim == 1:
            bands.append((name, *curve))
        else:
            bands += [
                (f"coefficient:\n{column}", *(part.iloc[:, i] for part in curve))
                for i, column in enumerate(curve[0].columns[:_MOST_COEFFICIENTS])
            ]
    series = list(zip(sample.y_names, sample.data.y.T, strict=True))
    if len(series) > _MOST_SERIES:
        series = [(f"mean of {len(series)} series", pd.DataFrame(sample.data.y).mean(axis=1).to_numpy())]
    heights = [2.0 if len(series) == 1 else 1.3] * len(series) + [1.5] * len(bands) + [1.2]
    figure, panels = _canvas(
        given, len(heights), 1, (10, 0.9 + 1.25 * sum(heights)), sharex=True, height_ratios=heights
    )
    titles = [_title(label) for label in probabilities.columns]
    likeliest = probabilities.to_numpy().argmax(1)
    for axes, (name, values) in zip(panels, series, strict=False):
        axes.plot(time, values, color=_INK, linewidth=0.8)
        axes.set_ylabel(_text(name))
        for regime in shown[len(shown) > 1 or len(titles) == 1 :]:
            _shade(
                axes,
                time,
                likeliest == regime,
                f"{titles[regime]} most likely",
                color=colours[regime],
                alpha=0.22,
            )
    _legend(panels[0])
    for axes, band in zip(panels[len(series) :], bands, strict=False):
        _band(axes, time, *band)
        if "threshold" in picture.paths:
            axes.plot(
                time,
                picture.paths["threshold"],
                color=_colour(1),
                linewidth=1,
                linestyle="--",
                label="threshold",
            )
    if bands:
        _legend(panels[len(series)])
    bottom = panels[-1]
    if marks is not None:
        title = overlay.columns[0] if isinstance(overlay, pd.DataFrame) else getattr(overlay, "name", None)
        _shade(bottom, time, marks, _text(title or "overlay"), color="#999999", alpha=0.4)
    for regime in shown:
        bottom.plot(time, probabilities.iloc[:, regime], color=colours[regime], linewidth=1.1, label=titles[regime])
        if picture.probability_bands is not None:
            lower, upper = (band.iloc[:, regime] for band in picture.probability_bands)
            bottom.fill_between(
                time,
                lower,
                upper,
                color=colours[regime],
                alpha=0.25,
                linewidth=0,
                label="95% band" * (regime == shown[0]),
            )
    bottom.set(ylim=(-0.03, 1.03), ylabel=f"{picture.kind}\nprobability")
    bottom.margins(x=0.005)
    _legend(bottom)
    figure.align_ylabels(panels)
    return figure


def fan(
    recent: Sample, column: int, index: pd.Index, mean: np.ndarray, quantiles: dict[float, np.ndarray], given: Any
) -> "Figure":
    figure, (axes,) = _canvas(given, 1, 1, (9, 4))
    past, future = _axis(recent.index), _axis(index)
    if index.name == "horizon" or past.dtype.kind != future.dtype.kind:
        past, future = np.arange(1 - len(past), 1), np.arange(1, len(future) + 1)
    values = recent.data.y[:, column]
    axes.plot(past, values, color=_INK, linewidth=1)
    # The fan opens from the last observation, which also gives a one-period forecast some width.
    time, levels = np.concatenate([past[-1:], future]), sorted(quantiles)
    for low, high, tint in zip(levels[:3], levels[::-1], ("#D9EAF3", "#ADD2E6", "#73B1D5"), strict=False):
        lower, upper = (np.concatenate([values[-1:], quantiles[q]]) for q in (low, high))
        axes.fill_between(time, lower, upper, color=tint, linewidth=0, label=f"{high - low:.0%}")
    axes.plot(time, np.concatenate([values[-1:], mean]), color=_colour(0), linewidth=1.5, label="mean")
    axes.set_ylabel(_text(recent.y_names[column]))
    _legend(axes)
    return figure


def diagnostics(index: pd.Index, pit: np.ndarray, given: Any) -> "Figure":
    figure, (through, histogram, quantiles, by_lag) = _canvas(given, 2, 2, (10, 6.5))
    scores = normal_scores(pit)
    seen = np.sort(scores[~np.isnan(scores)])
    through.plot(_axis(index), scores, color=_INK, linewidth=0.6)
    through.set_title("Normal scores of the transforms", loc="left")
    histogram.hist(pit[~np.isnan(pit)], bins=10, range=(0, 1), density=True, color=_colour(0), alpha=0.6, rwidth=0.95)
    histogram.axhline(1, color=_INK, linestyle="--", linewidth=1)
    histogram.set_title("Transforms against the uniform", loc="left")
    quantiles.plot(normal_scores((np.arange(len(seen)) + 0.5) / len(seen)), seen, ".", color=_colour(0), markersize=4)
    quantiles.axline((0, 0), slope=1, color=_INK, linestyle="--", linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel="score")
    quantiles.set_title("Scores against normal quantiles", loc="left")
    lags = np.arange(1, min(20, len(seen) // 2) + 1)
    for number, (name, values) in enumerate((("scores", scores), ("squares", scores**2))):
        by_lag.bar(
            lags + 0.4 * number - 0.2,
            autocorrelations(values, len(lags)),
            0.4,
            color=_colour(number),
            label=name,
        )
    by_lag.axhspan(-1.96 / len(seen) ** 0.5, 1.96 / len(seen) ** 0.5, color="#999999", alpha=0.2, linewidth=0, zorder=0)
    by_lag.set(xlabel="lag", xticks=lags[1::2])
    by_lag.set_title("Autocorrelations", loc="left")
    _legend(by_lag)
    return figure


def switching(curves: pd.DataFrame, given: Any) -> "Figure":
    figure, (axes,) = _canvas(given, 1, 1, (7, 4))
    for number, regime in enumerate(curves):
        axes.plot(curves.index, curves[regime], color=_colour(number), label=f"from {_title(regime)}")
    axes.set(xlabel="current shock (standard deviations)", ylabel="probability of switching", ylim=(-0.02, 1.02))
    _legend(axes)
    return figure
