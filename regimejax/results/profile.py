"""A profile likelihood."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax._warnings import Diagnostic, announce, warn
from regimejax.estimation.profile import Path, Point
from regimejax.estimation.starts import effort
from regimejax.parameters.intervals import critical_value
from regimejax.parts.checks import probability
from regimejax.results import plots
from regimejax.results.diagnostics import discontinuity
from regimejax.results.estimates import Estimates, basis_of, require_estimated
from regimejax.runtime.threads import map_in_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_VALUES = 10_000


class Profile:
    """What `Fit.profile` returns.

    Attributes:
        estimate: The fit's value of the entry.
        loglikelihood: The highest log-likelihood at each value.
        warnings: Doubts, in words.
    """

    def __init__(self, name: str, path: Path, points: list[Point], is_whole: bool, warnings: list[Diagnostic]) -> None:
        self.estimate, self.warnings = path.top.value, warnings
        self._path, self._points, self._is_whole = path, points, is_whole
        index = pd.Index([point.value for point in points], name=name)
        self.loglikelihood: pd.Series = pd.Series([each.loglikelihood for each in points], index, name="loglikelihood")

    def _cutoff(self, level: float) -> float:
        return float(self.loglikelihood.max()) - critical_value(probability(level)) ** 2 / 2

    def __repr__(self) -> str:
        return f"<Profile of {self.loglikelihood.index.name} at {len(self.loglikelihood)} values>"

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The least and the greatest value that a likelihood ratio test does not reject.

        A side on which the likelihood never falls that far gets the end of the parameter's range, and a warning.
        """
        points, cutoff, found = self._points, self._cutoff(level), []
        inside = np.flatnonzero(self.loglikelihood >= cutoff)
        for side, (last, beyond) in enumerate(((inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1))):
            if 0 <= beyond < len(points):
                found.append(self._path.crossing(points[last], points[beyond], cutoff))
                continue
            reason = "the data do not bound it within its range" if self._is_whole else "pass a wider range of values"
            name, way = self.loglikelihood.index.name, ("below", "above")[side]
            warn("open_interval", f"the interval of {name} is open {way}; {reason}")
            found.append(self._path.ends[side])
        return found[0], found[1]

    def plot(self, path: str | os.PathLike | None = None, *, level: float = 0.95, axes: Any = None) -> "Figure":
        """Draw the profile, with the height above which its interval lies."""
        return plots.finish(
            plots.profile(self.loglikelihood, self.estimate, self._cutoff(level), level, axes), path, axes
        )


def _position(fit: Estimates, name: Any) -> int:
    basis = basis_of(fit)
    free = {label: i for label, i in zip(*basis.shown, strict=True) if basis.parameterization.free[i]}
    own = [label for label in free if label.partition("[")[0] == name]
    if len(own) == 1:
        return free[own[0]]
    spellings = {label.replace(", ", ","): position for label, position in free.items()} | free
    if not isinstance(name, str) or name not in spellings:
        raise ValueError(f"name must be one estimated entry, such as one of {(own or list(free))[:10]}, not {name!r}")
    return spellings[name]


def _checked_values(values: Any, ends: tuple[float, float]) -> Float[np.ndarray, " values"]:
    try:
        found = np.unique(np.asarray(values, float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    if not len(found) or not (np.isfinite(found) & (ends[0] <= found) & (found <= ends[1])).all():
        raise ValueError(f"values must be finite numbers from {ends[0]:.6g} to {ends[1]:.6g}, not {values!r:.60}")
    if len(found) > MAX_VALUES:
        raise ValueError(f"{len(found):,} values, each of which needs a fit, are beyond the limit of {MAX_VALUES:,}")
    return found


def _diagnostics(fit: Estimates, name: str, points: list[Point], given: Any) -> Iterator[Diagnostic]:
    engine, best = basis_of(fit).engine, max(points, key=lambda point: point.loglikelihood)
    if (gain := best.loglikelihood - fit.loglikelihood) > 10 * effort.same_optimum(engine):
        text = f"the log-likelihood is {gain:.2f} higher at {name} = {best.value:.4g} than at the estimate, so the fit"
        yield Diagnostic("higher_optimum", f"{text} is not the maximum; the interval is measured from that height")
    if failed := [f"{point.value:.4g}" for point in points if not point.converged]:
        text = f"the search failed at {name} = {', '.join(failed[:6])}, so the profile leaves that out"
        yield Diagnostic("incomplete_profile", text)
    yield from discontinuity(engine, "the interval is too narrow")
    if given is not None and len(lost := np.setdiff1d(given, [point.value for point in points])):
        text = f"the regimes change places at {len(lost)} of the values, such as {name} = {lost[0]:.4g}"
        yield Diagnostic("incomplete_profile", f"{text}, so the profile leaves those out")


def profile(fit: Estimates, name: str, values: Any) -> Profile:
    basis, position = basis_of(require_estimated(fit)), _position(fit, name)
    path = Path(basis.problem, basis_of(fit).params, fit.loglikelihood, position)
    name, estimate = basis.entries[position].label, path.top.value
    path.holding(estimate)  # refuses an entry that cannot be held alone
    given = None if values is None else _checked_values(values, path.ends)

    def side(sign: int) -> list[Point]:
        if given is None:
            return path.polished(path.outward(sign, basis.parameterization.flatten(fit.standard_errors)[position]))
        return path.polished(path.through(given[sign * (given - estimate) > 0][::sign].tolist()))

    below, above = map_in_threads(side, (-1, 1))
    points = [*below[::-1], path.top, *above]
    announce(found := list(_diagnostics(fit, name, points, given)))
    return Profile(name, path, [each for each in points if each.converged], given is None, found)
