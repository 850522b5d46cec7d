"""A fitted model."""

import functools
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from regimejax.data.checks import check_sample
from regimejax.data.later import extend
from regimejax.estimation.curvature import scores
from regimejax.models.base import compiled, smooth
from regimejax.models.inputs import whole_number
from regimejax.models.outputs import Smoothed
from regimejax.results import diagnostics, dynamics, plots, storage
from regimejax.results.bands import path_bands
from regimejax.results.estimates import Estimates
from regimejax.results.estimation_effect import Estimation
from regimejax.results.forecast import Forecast
from regimejax.results.forecasting import DRAWS, forecast
from regimejax.results.labels import by_regime, by_series, labelled_paths
from regimejax.results.summary import Summary, summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Forward(NamedTuple):
    """The filter's run over exactly the sample's rows."""

    state: Any
    contributions: np.ndarray
    predicted: np.ndarray
    filtered: np.ndarray


class Fit(Estimates):
    """What `fit`, `evaluate` and `load` return. Everything that runs over time keeps the index of y.

    `params` holds the estimates by name, and `table()` and `summary()` show them. The latent paths that the
    model has, listed in `paths`, are also attributes, such as `fit.factor`.
    """

    def __repr__(self) -> str:
        doubts = f", {len(self.warnings)} warning(s)" * bool(self.warnings)
        return f"<Fit of {self.model}: log-likelihood {self.loglikelihood:.3f}, {self.nobs} observations{doubts}>"

    def __reduce__(self) -> tuple:
        return Fit, (self.model, self.params, self._sample, self.loglikelihood, self._record)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and not hasattr(type(self), name) and name in self.paths:
            return self.paths[name]
        return object.__getattribute__(self, name)

    @functools.cached_property
    def _smoothed(self) -> Smoothed:
        return smooth(self._engine, self.params, self._sample.data)

    @functools.cached_property
    def _forward(self) -> _Forward:
        """`update` sets this, so that it never has to smooth."""
        found = self._smoothed._first(len(self._sample.index))
        return _Forward(found.state, *map(np.asarray, (found.contributions, found.predicted, found.filtered)))

    def _from_filter(self, name: str) -> np.ndarray:
        return getattr(self._forward, name).copy()

    @property
    def predicted(self) -> pd.DataFrame:
        """Each regime's probability given the rows before each period."""
        return by_regime(self._from_filter("predicted"), self._sample.index, self._engine, self._columns)

    @property
    def filtered(self) -> pd.DataFrame:
        """Each regime's probability given the rows up to each period."""
        return by_regime(self._from_filter("filtered"), self._sample.index, self._engine, self._columns)

    @property
    def smoothed(self) -> pd.DataFrame:
        """Each regime's probability given the whole sample."""
        return by_regime(np.asarray(self._smoothed.smoothed), self._sample.index, self._engine, self._columns)

    @property
    def contributions(self) -> pd.Series:
        """Each period's term in the log-likelihood."""
        return pd.Series(self._from_filter("contributions"), self._sample.index, name="loglikelihood")

    @property
    def state(self) -> Any:
        """The filter's state after the last row, for `model.filter` and `model.simulate` to continue from."""
        return jax.device_put(self._forward.state)

    @property
    def regimes(self) -> pd.Series:
        """The regime with the highest smoothed probability in each period."""
        return self.smoothed.idxmax(axis=1).rename("regime")

    @functools.cached_property
    def paths(self) -> dict[str, Any]:
        """The model's latent paths by name. They are smoothed unless the name begins with `filtered_`."""
        return labelled_paths(self._smoothed.paths, self._sample.index, self._engine, self._columns)

    def bands(self, path: str, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper band of a path such as "factor" or "coef": its quantiles in each period.

        They take the parameters as known. Those of "coef" are simulated, with up to 20,000 draws.
        """
        return path_bands(self._engine, [self.params], self._sample, self.paths, path, level)

    def summary(self, level: float = 0.95) -> Summary:
        """The estimates and all else worth knowing, as text that a notebook shows as tables."""
        return summarize(self, level)

    def forecast(self, horizon: int, x: Any = None, z: Any = None, *, draws: int = DRAWS, seed: int = 0) -> Forecast:
        """The distribution of the next `horizon` periods, taking the parameters as known.

        `x` and `z` need a row for each of them. What has no closed form is simulated with `draws` paths.
        """
        return forecast(self, horizon, x, z, draws, seed)

    def update(self, y: Any, x: Any = None, z: Any = None) -> "Fit":
        """A fit over the old rows and these new ones, with the same parameters. Only the new rows are filtered."""
        sample, rows = extend(self._sample, y, x, z)
        check_sample(self._engine, sample)
        padded = self._engine.padded(rows)
        new = compiled("filter")(self._engine, self.params, padded, self._forward.state)._first(rows.length)
        if not np.isfinite(new.loglikelihood):
            raise ValueError("the new rows are impossible at the fitted parameters; check them, or fit again")
        result = Fit(self.model, self.params, sample, self.loglikelihood + float(new.loglikelihood), self._record)
        joined = (np.concatenate([getattr(self._forward, name), getattr(new, name)]) for name in _Forward._fields[1:])
        result._forward = _Forward(new.state, *joined)
        return result

    def _require_finite_state(self) -> None:
        if not self._engine.finite_state:
            raise ValueError("whole regime paths need a model with a finite state; use fit.regimes or fit.smoothed")

    def _named(self, regimes: Any) -> np.ndarray:
        return np.array(self._regimes.tolist())[np.asarray(regimes)]

    def most_likely_path(self) -> pd.Series:
        """The single most probable sequence of regimes, by Viterbi's algorithm."""
        self._require_finite_state()
        path = compiled("most_likely_path")(self._engine, self.params, self._sample.data.padded())
        return pd.Series(self._named(path[: len(self._sample.index)]), self._sample.index, name="regime")

    def sample_paths(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Sequences of regimes drawn from their distribution given the sample, one in each column."""
        self._require_finite_state()
        paths = dynamics.sample_paths(self, whole_number(draws, "draws", 1), seed)
        return pd.DataFrame(self._named(paths).T, self._sample.index).rename_axis(columns="draw")

    def episodes(self, path: pd.Series | None = None) -> pd.DataFrame:
        """The unbroken spells in `path` (by default `regimes`): their dates, lengths and mean probabilities."""
        return dynamics.episodes(self.regimes if path is None else path, self.smoothed)

    def impulse_responses(self, horizon: int = 20, orthogonal: bool = True) -> pd.DataFrame:
        """The responses to a shock for as long as each regime lasts, by (regime, horizon) and (impulse, response).

        Orthogonal shocks have one standard deviation and follow the order of y's columns; others have size one.
        """
        return dynamics.impulse_responses(self, whole_number(horizon, "horizon", 0), orthogonal)

    @functools.cached_property
    def _one_step(self) -> diagnostics.OneStep:
        return diagnostics.one_step(self._engine, self.params, self._sample.data)

    def _by_series(self, values: np.ndarray) -> Any:
        return by_series(values.copy(), self._sample.index, self._sample.y_names)

    @property
    def predictions(self) -> Any:
        """The mean of each period given the rows before it. It is NaN where lags or x are missing."""
        return self._by_series(self._one_step.mean)

    @property
    def prediction_variance(self) -> Any:
        """The variance of each period given the rows before it."""
        return self._by_series(self._one_step.variance)

    @property
    def residuals(self) -> Any:
        """y less `predictions`."""
        return self._by_series(self._sample.data.y - self._one_step.mean)

    @property
    def pit(self) -> Any:
        """Probability integral transforms: each value's rank in its own predictive distribution.

        Under the model they are independent and uniform.
        """
        return self._by_series(self._one_step.pit)

    def diagnostics(self, lags: int = 10) -> pd.DataFrame:
        """Tests of normality and serial correlation in the transforms, mapped to the normal scale.

        The p-values allow for the parameters that were estimated.
        """
        lags, estimation = whole_number(lags, "lags", 1), None
        if self.nparams:
            problem = self._problem
            vector = problem.layout.pack(self.params, problem.frame, inward=False)
            found = scores(problem.engine, problem.layout, vector, problem.frame, problem.data)
            share = self._counted[: self._record.rows].sum() / self.nobs
            estimation = Estimation.of(problem.layout, found.T[: problem.rows], share, problem.engine.dims.y)
        return diagnostics.tests(self._one_step.pit, self._sample.y_names, lags, estimation)

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        overlay: Any = None,
        regime: Any = None,
        smoothed: bool = True,
        axes: Any = None,
    ) -> "Figure":
        """Draw the series with shaded regimes, any latent paths with bands, and the regime probabilities.

        Args:
            path: A file to save the picture in. The figure is then closed, unless it is yours.
            overlay: A series of zeros and ones, such as recessions, to mark beside the probabilities.
            regime: The one regime to show. Of two, the default is regime 1, or the one that an overlay matches.
            smoothed: If False, show what was known at each date instead.
            axes: Your own Matplotlib axes, one for each panel: the series, any paths, and the probabilities.
        """
        shown = (
            (self.smoothed, self.paths, self.bands, "", "smoothed")
            if smoothed
            else (self.filtered, self.paths, self.bands, "filtered_", "filtered")
        )
        picture = plots.Picture(self._sample, *shown)
        return plots.finish(plots.regimes(picture, overlay, regime, axes), path, axes)

    def plot_diagnostics(
        self, path: str | os.PathLike | None = None, *, series: Any = None, axes: Any = None
    ) -> "Figure":
        """Draw one series' transforms: through time, as a histogram, against normal quantiles, and by lag."""
        column = plots.column_of(self._sample.y_names, series)
        return plots.finish(plots.diagnostics(self._sample.index, self._one_step.pit[:, column], axes), path, axes)

    def plot_switching(
        self, path: str | os.PathLike | None = None, *, series: Any = None, axes: Any = None
    ) -> "Figure":
        """Draw the probability of leaving each regime against the current shock, at the mean of z."""
        column = plots.column_of(self._sample.y_names, series)
        return plots.finish(plots.switching(dynamics.switching_curve(self, column), axes), path, axes)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its data to a file that `load` reads. An earlier file is replaced only when done."""
        storage.write(path, storage.Stored(self.model, self.params, self._sample, self.loglikelihood, self._record))
