"""One model, fitted apart to many series."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from regimejax._warnings import warn
from regimejax.data.columns import by_name, own_rows, without_blank_end
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit, as_stored
from regimejax.results.forecast import Forecast
from regimejax.results.forecasting import DRAWS
from regimejax.results.risk import Side
from regimejax.results.storage import formats

Result = TypeVar("Result")

_MOST_NAMED = 5


class NotFitted(KeyError, ValueError):
    """The series is known, and has no result."""

    def __str__(self) -> str:
        return str(self.args[0])


def some_of(names: Iterable[Any]) -> str:
    listed = [repr(name) for name in names]
    return ", ".join(listed[:_MOST_NAMED]) + (f" and {len(listed) - _MOST_NAMED} more" * (len(listed) > _MOST_NAMED))


class _BySeries(Mapping[Any, Result]):
    """A result for each series, or the reason why it has none. As a mapping it holds those that have one."""

    def __init__(self, results: dict[Any, Result | str]) -> None:
        self._results = results
        self._good = {name: each for name, each in results.items() if not isinstance(each, str)}
        self.failures = {name: each for name, each in results.items() if isinstance(each, str)}

    def __getitem__(self, name: Any) -> Result:
        if name in self.failures:
            raise NotFitted(f"{name!r} has no result: {self.failures[name]}")
        if name not in self._good:
            raise KeyError(f"there is no series {name!r}; the names are {some_of(self._results)}")
        return self._good[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._good)

    def __len__(self) -> int:
        return len(self._good)

    @property
    def _names(self) -> pd.Index:
        return pd.Index(list(self._results), name="series", tupleize_cols=False)

    def _side_by_side(self, function: Callable[[Any], pd.DataFrame | pd.Series]) -> pd.DataFrame:
        """Each series' values by its name, on the union of their dates. One that failed has only NaN."""
        if not self._good:
            raise ValueError("no series has a result; see .failures")
        parts = {name: function(name) for name in self._good}
        longest = max(parts.values(), key=len)
        index = longest.index
        for part in parts.values():
            if not index[len(index) - len(part) :].equals(part.index):
                index = index.union(part.index, sort=False if pd.api.types.is_string_dtype(index.dtype) else None)
        blank = longest * np.nan
        joined = pd.concat([parts.get(name, blank).reindex(index) for name in self._results], axis=1)
        if longest.ndim == 1:
            return joined.set_axis(self._names, axis=1)
        names = self._names.repeat([parts.get(name, blank).shape[1] for name in self._results])
        heads = pd.MultiIndex.from_arrays([names, joined.columns], names=["series", longest.columns.name])
        return joined.set_axis(heads, axis=1)


class Forecasts(_BySeries[Forecast]):
    """What `Fits.forecast` returns. `forecasts[name]` is one series' `Forecast`, and the rest has a column for each.

    Attributes:
        failures: For each series that has no forecast, why.
    """

    @property
    def probabilities(self) -> pd.DataFrame:
        """Each regime's probability, with the columns (series, regime)."""
        return self._side_by_side(lambda name: self[name].probabilities)

    @property
    def mean(self) -> pd.DataFrame:
        """The mean of each future period."""
        return self._side_by_side(lambda name: self[name].mean)

    @property
    def variance(self) -> pd.DataFrame:
        """Its variance."""
        return self._side_by_side(lambda name: self[name].variance)

    def quantile(self, level: float) -> pd.DataFrame:
        """As in `Forecast`."""
        return self._side_by_side(lambda name: self[name].quantile(level))

    def value_at_risk(self, level: float = 0.05, tail: Side = "lower") -> pd.DataFrame:
        """As in `Forecast`."""
        return self._side_by_side(lambda name: self[name].value_at_risk(level, tail))

    def expected_shortfall(self, level: float = 0.05, tail: Side = "lower") -> pd.DataFrame:
        """As in `Forecast`."""
        return self._side_by_side(lambda name: self[name].expected_shortfall(level, tail))


class Fits(_BySeries[Fit]):
    """What `fit_many` returns. `fits[name]` is that series' `Fit`, over the rows from its first value to its last.

    Iterating gives the names of the series that were fitted.

    Attributes:
        failures: For each of the others, why it could not be.
    """

    def __init__(self, results: dict[Any, Fit | str]) -> None:
        """Each fit runs on to the last row that was given, which is where forecasts and updates begin."""
        super().__init__(results)
        self._trimmed: dict[Any, Fit] = {}

    def __repr__(self) -> str:
        doubtful = sum(bool(each.warnings) for each in self._good.values())
        return f"<Fits of {len(self._results)} series: {len(self.failures)} failed, {doubtful} with warnings>"

    def __getitem__(self, name: Any) -> Fit:
        if name not in self._trimmed:
            fit = super().__getitem__(name)
            basis = basis_of(fit)
            if (sample := without_blank_end(basis.sample)) is not basis.sample:
                fit = Fit(basis.model, basis.params, sample, fit.loglikelihood, basis.record)
            self._trimmed[name] = fit
        return self._trimmed[name]

    def _row(self, name: Any) -> dict[str, Any]:
        if name in self.failures:
            return {"loglikelihood": np.nan, "converged": False, "warnings": self.failures[name], "nobs": 0}
        fit = self[name]
        basis = basis_of(fit)
        facts = {"converged": fit.converged, "warnings": "; ".join(fit.warnings), "nobs": fit.nobs}
        values = np.concatenate([basis.params[d.name].ravel() for d in basis.engine.declarations])
        estimates = {entry.label: values[entry.position] for entry in basis.entries if entry.shown}
        last = zip(basis.regimes, basis.filtered.filtered[-1], strict=True)
        return {"loglikelihood": fit.loglikelihood} | facts | estimates | {f"filtered[{k}]": p for k, p in last}

    def table(self) -> pd.DataFrame:
        """A row for each series: its likelihood, any warnings as one text, its estimates, and each regime's filtered
        probability at its last value. In the row of a series that failed, `warnings` says why."""
        return pd.DataFrame(list(map(self._row, self._results)), self._names)

    def _over_time(self, kind: str) -> pd.DataFrame:
        return self._side_by_side(
            lambda name: getattr(self[name], kind).reindex(basis_of(self._good[name]).sample.index)
        )

    @property
    def filtered(self) -> pd.DataFrame:
        """As in `Fit`, with the columns (series, regime). It is NaN before a series starts and after it ends."""
        return self._over_time("filtered")

    @property
    def smoothed(self) -> pd.DataFrame:
        """Likewise, given each series' whole sample."""
        return self._over_time("smoothed")

    def _each(self, function: Callable[[Any, Fit], Result], verb: str) -> dict[Any, Result | str]:
        """A refusal of every series is the caller's mistake, and is raised. One of a few stops no other."""
        found: dict[Any, Any] = dict(self._results)
        refusals = {}
        for name, fit in self._good.items():
            try:
                found[name] = function(name, fit)
            except ValueError as error:
                found[name], refusals[name] = str(error), error
        if refusals and len(refusals) == len(self._good):
            raise next(iter(refusals.values()))
        if refusals:
            warn("failed_fits", f"{len(refusals)} series could not be {verb} ({some_of(refusals)}); see .failures")
        return found

    def forecast(self, horizon: int, x: Any = None, z: Any = None, *, draws: int = DRAWS, seed: int = 0) -> Forecasts:
        """Every series' `Fit.forecast` for the periods after the last row, even if its own values ended earlier.

        `x` and `z` are common to all, or dicts by series.
        """

        def one(name: Any, fit: Fit) -> Forecast:
            return fit.forecast(horizon, own_rows(x, "x", name), own_rows(z, "z", name), draws=draws, seed=seed)

        return Forecasts(self._each(one, "forecast"))

    def update(self, rows: Any, x: Any = None, z: Any = None) -> "Fits":
        """Every series' `Fit.update`, from new rows in the form of `ys`, or from one row as a Series by name.

        A series that a table of new rows lacks is missing in them, and one that a dict lacks stays as it is.
        """
        if isinstance(rows, pd.Series):
            rows = rows.to_frame().T.infer_objects() if rows.name is not None else rows.to_dict()
        new = by_name(rows, "rows")
        if isinstance(rows, np.ndarray) and len(new) == len(self._results):
            new = dict(zip(self._results, new.values(), strict=True))
        if unknown := [name for name in new if name not in self._results]:
            raise ValueError(f"rows has the series {some_of(unknown)}, but the names are {some_of(self._results)}")
        blank = None if isinstance(rows, Mapping) else pd.Series(np.nan, pd.Series(next(iter(new.values()))).index)

        def one(name: Any, fit: Fit) -> Fit:
            values = new.get(name, blank)
            if values is None:
                return fit
            return fit.update(values, own_rows(x, "x", name, values), own_rows(z, "z", name, values))

        return Fits(self._each(one, "updated"))

    def save(self, path: str | os.PathLike) -> None:
        """Write all the fits, their data and the failures to one file that `load` reads."""
        formats.write_many(path, self._results | {name: as_stored(each) for name, each in self._good.items()})
