"""The smaller pictures, each of which is one function."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from regimejax.data.sample import Sample
from regimejax.numerics.serial import autocorrelations
from regimejax.results.plots.canvas import (
    canvas,
    entitle,
    escaped,
    label_axes,
    legend,
    regime_title,
    space_dates,
    time_axis,
)
from regimejax.results.plots.style import area, colour, ink, line, setting, weight
from regimejax.results.residual_tests import normal_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fan(
    recent: Sample,
    column: int,
    index: pd.Index,
    mean: Float[np.ndarray, " T"],
    quantiles: dict[float, Float[np.ndarray, " T"]],
    given: Any,
) -> "Figure":
    from matplotlib.colors import to_rgb

    figure, (axes,) = canvas(given, 1, 1, (9, 4))
    past, future = time_axis(recent.index), time_axis(index)
    if index.name == "horizon" or past.dtype.kind != future.dtype.kind:
        past, future = np.arange(1 - len(past), 1), np.arange(1, len(future) + 1)
    values = recent.data.y[:, column]
    axes.plot(past, values, color=ink(), linewidth=weight(1))
    # The fan opens from the last observation, which also gives a one-period forecast some width.
    time, levels = np.concatenate([past[-1:], future]), sorted(quantiles)
    for low, high, share in zip(levels[:3], levels[::-1], (0.15, 0.32, 0.55), strict=False):
        tint = share * np.array(to_rgb(colour(0))) + (1 - share) * np.array(to_rgb(axes.get_facecolor()))
        lower, upper = (np.concatenate([values[-1:], quantiles[q]]) for q in (low, high))
        axes.fill_between(time, lower, upper, color=tint, linewidth=0, label=escaped(f"{high - low:.0%}"))
    axes.plot(time, np.concatenate([values[-1:], mean]), color=colour(0), linewidth=weight(1.5), label="mean")
    label_axes(axes, y=recent.y_names[column])
    space_dates(axes)
    legend(axes)
    return figure


def diagnostics(sample: Sample, pit: Float[np.ndarray, " T"], given: Any) -> "Figure":
    figure, (through, histogram, quantiles, by_lag) = canvas(given, 2, 2, (10, 6.5))
    scores = normal_scores(pit)
    seen = np.sort(scores[~np.isnan(scores)])
    through.plot(time_axis(sample.end_to_end().index), scores, color=ink(), linewidth=weight(0.6))
    entitle(through, "Normal scores")
    space_dates(through)
    histogram.hist(pit[~np.isnan(pit)], bins=10, range=(0, 1), density=True, color=colour(0), alpha=0.6, rwidth=0.95)
    histogram.axhline(1, color=ink(), linestyle="--", linewidth=weight(1))
    entitle(histogram, "Transforms")
    quantiles.plot(
        normal_scores((np.arange(len(seen)) + 0.5) / len(seen)),
        seen,
        ".",
        color=colour(0),
        markersize=setting("lines.markersize") * 2 / 3,
    )
    quantiles.axline((0, 0), slope=1, color=ink(), linestyle="--", linewidth=weight(1))
    quantiles.set(xlabel="normal quantile", ylabel="score")
    entitle(quantiles, "Normal Q-Q plot")
    lags = np.arange(1, min(20, len(seen) // 2) + 1)
    for number, (name, values) in enumerate((("scores", scores), ("squares", scores**2))):
        heights = autocorrelations(values, len(lags), sample.data.position)
        by_lag.bar(lags + 0.4 * number - 0.2, heights, 0.4, color=colour(number), alpha=1 - 0.5 * number, label=name)
    by_lag.axhspan(-1.96 / len(seen) ** 0.5, 1.96 / len(seen) ** 0.5, color="#999999", alpha=0.2, linewidth=0, zorder=0)
    label_axes(by_lag, "lag", "correlation")
    by_lag.locator_params(axis="x", integer=True)
    legend(by_lag)
    return figure


def switching(curves: pd.DataFrame, given: Any) -> "Figure":
    figure, (axes,) = canvas(given, 1, 1, (7, 4))
    for number, regime in enumerate(curves):
        axes.plot(curves.index, curves[regime], **line(number), label=f"from {regime_title(regime)}")
    label_axes(axes, "current shock (standard deviations)", "probability of switching")
    axes.set_ylim(-0.02, 1.02)
    legend(axes)
    return figure


def hazard(table: pd.DataFrame, given: Any) -> "Figure":
    figure, (axes,) = canvas(given, 1, 1, (7, 4))
    for number, regime in enumerate(table):
        axes.plot(table[regime], **line(number), marker="." * (len(table) <= 40), label=regime_title(regime))
    label_axes(axes, "age of the spell (periods)", "probability that it ends")
    axes.set_ylim(0, None)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    legend(axes)
    return figure


def breaks(
    series: pd.Series, fitted: list[Float[np.ndarray, " rows"]], rows: Int[np.ndarray, "m 3"], level: float, given: Any
) -> "Figure":
    """`fitted` has each regime's values, and `rows` each break's lower end, date and upper end."""
    figure, (axes,) = canvas(given, 1, 1, (9, 4))
    time, start = time_axis(series.index), 0
    axes.plot(time, series.to_numpy(), color=ink(), alpha=0.6, linewidth=weight(0.7))
    for number, values in enumerate(fitted):
        axes.plot(time[start : start + len(values)], values, color=colour(0), label=None if number else "fitted")
        start += len(values)
    for number, (lower, date, upper) in enumerate(time[rows]):
        axes.axvline(date, **line(1, 1), label=None if number else "break")
        name = None if number else escaped(f"{100 * level:g}% interval")
        axes.axvspan(lower, upper, color=colour(1), alpha=0.15, linewidth=0, label=name)
    label_axes(axes, y=series.name)
    space_dates(axes)
    legend(axes)
    return figure


def profile(curve: pd.Series, estimate: float, cutoff: float, level: float, given: Any) -> "Figure":
    figure, (axes,) = canvas(given, 1, 1, (7, 4))
    axes.plot(curve.index, curve.to_numpy(), color=colour(0), marker=".")
    axes.axvline(estimate, color=ink(), linewidth=weight(1), label="estimate")
    axes.axhline(cutoff, **line(1, 1), label=escaped(f"{100 * level:g}% interval lies above"))
    axes.set(xlabel=escaped(curve.index.name), ylabel="log-likelihood")
    legend(axes)
    return figure


def breaches(
    series: pd.Series, quantiles: dict[str, Float[np.ndarray, " T"]], level: float, sign: int, given: Any
) -> "Figure":
    """A series, and by forecaster the quantile that it should pass with a probability of `level`, toward `sign`."""
    figure, (axes,) = canvas(given, 1, 1, (10, 4))
    time, values = time_axis(series.index), series.to_numpy()
    axes.plot(time, values, color="#999999", linewidth=weight(0.6))
    for number, (name, quantile) in enumerate(quantiles.items()):
        lone, beyond = len(quantiles) == 1, sign * (values - quantile) > 0
        title = f"{'minus ' * (sign < 0)}the {100 * level:g}% value at risk" if lone else name
        axes.plot(time, quantile, **line(number, 1), label=escaped(title))
        expected = level * np.isfinite(values - quantile).sum()
        count = f"{beyond.sum()} breach{'' if beyond.sum() == 1 else 'es'}, {expected:.3g} expected"
        marker = "ox+sd^"[number % 6]
        size = setting("lines.markersize") * 2 / 3
        axes.plot(time[beyond], values[beyond], marker, color=colour(number + lone), markersize=size, label=count)
    label_axes(axes, y=series.name)
    space_dates(axes)
    legend(axes)
    return figure


def responses(
    values: Float[np.ndarray, "K horizon N N"],
    bands: Float[np.ndarray, "2 K horizon N N"] | None,
    regimes: tuple,
    names: tuple,
    impulses: Sequence[int],
    given: Any,
) -> "Figure":
    """`values`, and each end of `bands`, are by regime, horizon, impulse and response."""
    size = (1.5 + 2.8 * len(impulses), 1 + 2 * len(names))
    figure, panels = canvas(given, len(names), len(impulses), size, sharex=True)
    time = np.arange(values.shape[1])
    for axes, (response, impulse) in zip(panels, itertools.product(range(len(names)), impulses), strict=True):
        axes.axhline(0, color=ink(), linewidth=weight(0.6))
        for k, regime in enumerate(regimes):
            marker = "o" if len(time) == 1 else None
            axes.plot(time, values[k, :, impulse, response], **line(k), marker=marker, label=regime_title(regime))
            if bands is not None:
                axes.fill_between(time, *bands[:, k, :, impulse, response], **area(colour(k), 0.18, k))
        axes.locator_params(axis="x", integer=True)
    for axes in panels[-len(impulses) :]:
        axes.set_xlabel("periods")
    for axes, impulse in zip(panels, impulses, strict=False):
        entitle(axes, f"shock to {names[impulse]}")
    for axes, name in zip(panels[:: len(impulses)], names, strict=True):
        label_axes(axes, y=name)
    if given is None:
        legend(panels[0], over_all=True)
    else:
        panels[len(impulses) - 1].legend(frameon=False, fontsize="small")
    return figure
