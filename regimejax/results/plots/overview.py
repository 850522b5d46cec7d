"""The main picture: the series with shaded regimes, latent paths with bands, and the probabilities."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from regimejax.data.sample import Sample
from regimejax.results.plots.canvas import (
    canvas,
    escaped,
    label_axes,
    legend,
    regime_title,
    space_dates,
    time_axis,
)
from regimejax.results.plots.style import area, colour, ink, line, setting, weight
from regimejax.results.turning_points import turning_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BANDED = ("factor", "latent_factor", "cycle", "coef", "latent_state")
_MOST_SERIES = 4
_MOST_COEFFICIENTS = 6
_MOST_NAMED = 20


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
    volatility: Float[np.ndarray, "T ..."] | None = None
    shades_first: bool = False
    turns: Any = None
    """A table from `turning_points`, or True for those of the probabilities that are drawn."""


def _shade(
    axes: "Axes", time: Shaped[np.ndarray, " T"], where: Bool[np.ndarray, " T"], label: str, **style: Any
) -> None:
    """Shade whole periods, each reaching halfway to its neighbours."""
    edges = np.concatenate([time[:1], time[:-1] + np.diff(time) / 2, time[-1:]])
    changes = np.flatnonzero(np.diff(where.astype(int), prepend=0, append=0)).reshape(-1, 2)
    if len(changes):
        spans = [(edges[first], edges[last] - edges[first]) for first, last in changes]
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), label=label, **style)


def _marks(overlay: Any, index: pd.Index) -> Bool[np.ndarray, " T"]:
    """An indicator on the sample's periods. A dated one may have another frequency or span."""
    if isinstance(overlay, pd.DataFrame) and overlay.shape[1] == 1:
        overlay = overlay.iloc[:, 0]
    if isinstance(overlay, pd.Series) and time_axis(overlay.index).dtype.kind == time_axis(index).dtype.kind == "M":
        known = pd.Series(overlay.to_numpy(dtype=float), time_axis(overlay.index)).sort_index()
        overlay = known.reindex(time_axis(index), method="ffill", tolerance=known.index.diff().max())
    values = np.nan_to_num(np.asarray(overlay, dtype=float))
    if values.shape != (len(index),) or not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"overlay must be zeros and ones: a dated series, or one value for each of the {len(index)} periods"
        )
    return values == 1


def _band(axes: "Axes", time: Shaped[np.ndarray, " T"], name: Any, centre: Any, lower: Any, upper: Any) -> None:
    finite = np.isfinite(np.asarray(upper))
    axes.fill_between(
        time, lower, upper, where=finite, color=colour(0), alpha=0.2, linewidth=0, label=escaped("95% band")
    )
    axes.plot(time, centre, color=colour(0), linewidth=weight(1.1))
    label_axes(axes, y=name)


def _shown(probabilities: pd.DataFrame, marks: Bool[np.ndarray, " T"] | None, regime: Any) -> list[int]:
    """The positions of the regimes whose probabilities are drawn."""
    labels = list(probabilities.columns)
    if regime is not None:
        if regime not in labels:
            raise ValueError(f"regime must be one of {labels}, not {regime!r}")
        return [labels.index(regime)]
    if len(labels) != 2 or labels[1] == "break" or marks is None:
        return [1] if len(labels) == 2 else list(range(len(labels)))
    return [int(probabilities.iloc[:, 1].to_numpy() @ (marks - marks.mean()) >= 0)]


def _name_sequences(panels: list["Axes"], sample: Sample) -> None:
    starts = [rows.start for rows in sample.data.spans()]
    if len(starts) <= _MOST_NAMED:
        panels[-1].set_xticks(starts, [escaped(sample.index[row][0]) for row in starts], ha="left")
        for axes in panels:
            for row in starts[1:]:
                axes.axvline(row - 0.5, color=ink(), linewidth=weight(0.5))


class _Probabilities(NamedTuple):
    """One panel of them."""

    title: str
    table: pd.DataFrame
    shown: list[int]
    bands: tuple[pd.DataFrame, pd.DataFrame] | None
    first_colour: int = 1

    def colour(self, regime: int) -> Any:
        return colour(self.first_colour if len(self.shown) == 1 else regime)


def _probabilities(picture: Picture, marks: Bool[np.ndarray, " T"] | None, chosen: Any) -> list[_Probabilities]:
    """A panel for the regimes, or one for each independent chain unless a joint regime was chosen."""
    joint, chains = picture.probabilities, picture.paths.get(f"{picture.prefix}chain_probabilities")
    if chains is None or chosen is not None:
        if picture.shades_first and chosen is None and marks is None and joint.shape[1] == 2:
            chosen = joint.columns[0]
        return [_Probabilities(picture.kind, joint, _shown(joint, marks, chosen), picture.probability_bands)]
    tables = {name: chains.loc[:, chains.columns.get_level_values(0) == name] for name in chains.columns.unique(0)}
    return [
        _Probabilities(
            f"{escaped(name)}:\n{picture.kind}", own := table.droplevel(0, 1), _shown(own, marks, None), None, n
        )
        for n, (name, table) in enumerate(tables.items(), 1)
    ]


def _draw_probabilities(axes: "Axes", time: Shaped[np.ndarray, " T"], panel: _Probabilities) -> None:
    for number, regime in enumerate(panel.shown):
        own, title = panel.colour(regime), regime_title(panel.table.columns[regime])
        axes.plot(time, panel.table.iloc[:, regime], **line(number, 1.1) | {"color": own}, label=title)
        if panel.bands is not None:
            lower, upper = (band.iloc[:, regime] for band in panel.bands)
            label = escaped("95% band") if regime == panel.shown[0] else ""
            axes.fill_between(time, lower, upper, color=own, alpha=0.25, linewidth=0, label=label)
    axes.set(ylim=(-0.03, 1.03), ylabel=f"{panel.title}\nprobability")


def _draw_turns(axes: "Axes", picture: Picture, panel: _Probabilities | None) -> None:
    turns = picture.turns
    if picture.sample.data.sequences is not None:
        raise ValueError("turns can be marked on one sequence only; plot fit.sequence(group)")
    if turns is True and panel is not None:
        turns = turning_points(panel.table.iloc[:, panel.shown[0]])
    if not isinstance(turns, pd.DataFrame) or not {"start", "end"} <= set(turns):
        raise ValueError("turns must be a table from turning_points(), or True where probabilities are drawn")
    for name, marker in (("start", "v"), ("end", "^")):
        rows = picture.sample.index.get_indexer(turns[name].dropna())
        if len(rows) and (rows < 0).all():
            raise ValueError("the dates in turns are not labels of y; find them from probabilities with y's index")
        time = time_axis(picture.sample.index)[rows[rows >= 0]]
        axes.plot(
            time,
            np.full(len(time), 0.5),
            marker,
            color=ink(),
            markersize=setting("lines.markersize") * 5 / 6,
            label=name,
        )


def _draw_components(axes: "Axes", time: Shaped[np.ndarray, " T"], components: pd.DataFrame) -> None:
    """Each has a strip of its own, in which it runs from zero to two."""
    for number, path in components.items():
        axes.fill_between(time, number, number + 0.7 * (path - 1), color=colour(0), linewidth=weight(0.3))
    axes.set_yticks(components.columns)
    label_axes(axes, y="component (1 is slowest)")


def regimes(picture: Picture, overlay: Any, chosen: Any, given: Any) -> "Figure":
    sample = picture.sample
    index = sample.end_to_end().index
    time, marks = time_axis(index), None if overlay is None else _marks(overlay, index)
    components = picture.paths.get(f"{picture.prefix}components") if chosen is None else None
    lower = _probabilities(picture, marks, chosen) if components is None else []
    bands: list[tuple] = []
    for name in (name for name in _BANDED if picture.prefix + name in picture.paths):
        curve = (
            picture.paths[picture.prefix + name],
            *picture.bands(picture.prefix + name),
        )
        if curve[0].ndim == 1:
            bands.append((name, *curve))
        else:
            bands += [
                (f"{'coefficient' if name == 'coef' else 'state'}:\n{column}", *(part.iloc[:, i] for part in curve))
                for i, column in enumerate(curve[0].columns[:_MOST_COEFFICIENTS])
            ]
    series = list(zip(sample.y_names, sample.data.y.T, strict=True))
    if len(series) > _MOST_SERIES:
        series = [(f"mean of {len(series)} series", pd.DataFrame(sample.data.y).mean(axis=1).to_numpy())]
    if given is not None and np.size(given) == 1 == len(lower):
        series, bands, picture = [], [], picture._replace(volatility=None)
    heights = [2.0 if len(series) == 1 else 1.3] * len(series) + [1.5] * len(bands) + [1.2] * len(lower)
    heights += [] if components is None else [max(1.2, 0.3 * components.shape[1])]
    has_volatility = picture.volatility is not None and (given is None or np.size(given) != len(heights))
    if has_volatility:
        heights.insert(len(series), 1.3)
    figure, panels = canvas(given, len(heights), 1, (10, 0.9 + 1.25 * sum(heights)), sharex=True, height_ratios=heights)
    for axes, (name, values) in zip(panels, series, strict=False):
        axes.plot(time, values, color=ink(), linewidth=weight(0.8))
        label_axes(axes, y=name)
        for panel in lower[:1]:
            likeliest, labels = panel.table.to_numpy().argmax(1), panel.table.columns
            # Among several regimes, or as the only one, the first is the blank background.
            shaded = panel.shown[1:] if len(panel.shown) > 1 or len(labels) == 1 else panel.shown
            for number, regime in enumerate(shaded):
                title = f"{regime_title(labels[regime])} most likely"
                _shade(axes, time, likeliest == regime, title, **area(panel.colour(regime), 0.22, number))
    if series:
        legend(panels[0])
    if has_volatility:
        panels[len(series)].plot(time, np.asarray(picture.volatility), color=colour(0), linewidth=weight(0.9))
        panels[len(series)].set(ylabel="conditional\nvolatility", ylim=(0, None))
    for_bands = panels[len(series) + has_volatility :]
    for axes, band in zip(for_bands, bands, strict=False):
        _band(axes, time, *band)
        if "threshold" in picture.paths and band[0] == (
            "latent_factor" if "latent_factor" in picture.paths else "factor"
        ):
            axes.plot(
                time,
                picture.paths["threshold"],
                color=colour(1),
                linewidth=weight(1),
                linestyle="--",
                label="threshold",
            )
            legend(axes)
    if bands:
        legend(for_bands[0])
    for axes, panel in itertools.zip_longest(for_bands[len(bands) :], lower):
        if marks is not None:
            marked = overlay.columns[0] if isinstance(overlay, pd.DataFrame) else getattr(overlay, "name", None)
            _shade(axes, time, marks, escaped(marked or "overlay"), **area("#999999", 0.4))
        if panel is None:
            _draw_components(axes, time, components)
        else:
            _draw_probabilities(axes, time, panel)
        if picture.turns is not None and picture.turns is not False:
            _draw_turns(axes, picture, panel)
        space_dates(axes)
        legend(axes)
    for axes in panels:
        axes.margins(x=0.005)
    if sample.data.sequences is not None:
        _name_sequences(panels, sample)
    figure.align_ylabels(panels)
    return figure
