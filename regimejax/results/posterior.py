"""A sample from the posterior of a model's parameters."""

import functools
import importlib
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int

from regimejax._warnings import FitWarning
from regimejax.data.sample import Sample
from regimejax.engines import launch, sequences
from regimejax.engines.base import Engine, check_cells, padded_for_paths
from regimejax.engines.capabilities import least_df
from regimejax.engines.resampling import kept_rows, simulate_like
from regimejax.estimation.bayes.draws import Chains, Convergence
from regimejax.estimation.problem import Problem
from regimejax.models.base import Model
from regimejax.parameters.declaration import Params
from regimejax.parameters.layout import fixed_pattern
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Data
from regimejax.results import exporting, plots
from regimejax.results.bands import path_bands
from regimejax.results.estimates import probability
from regimejax.results.forecast import Forecast
from regimejax.results.forecasting import DRAWS, future_of, unpublished, warn_of_approximations
from regimejax.results.labels import Columns, Labelled, by_regime, entries, labelled_paths
from regimejax.results.outcomes import Outcomes, finite
from regimejax.results.storage import formats
from regimejax.results.summary import Block, Summary
from regimejax.runtime.batches import over_rows
from regimejax.runtime.programs import program
from regimejax.runtime.sizes import rounded_horizon

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_THINNED = 400  # the draws behind averaged paths and forecasts
_PATHS_A_DRAW = 50


def require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"this needs {package}; install the extra regimejax[bayes], as with pip install '.[bayes]' in a clone"
        ) from error


@program(0)
def _contributions(engine: Engine, draws: Params, data: Data) -> Float[Array, "draws T"]:
    return lax.map(lambda params: sequences.filter(engine, params, data).contributions, draws)


@program(0)
def _futures(
    engine: Engine, draws: Params, past: Data, future: Data, seed: int, numbers: Int[Array, " draws"]
) -> tuple[Float[Array, "draws paths T N"], Int[Array, "draws paths T"]]:
    def one(inputs: tuple[Params, Array]) -> tuple[Array, Array]:
        state = engine.filter(inputs[0], past, None).state
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), inputs[1]), _PATHS_A_DRAW)
        drawn = jax.vmap(lambda key: engine.simulate(inputs[0], key, future, state, True))(keys)
        return drawn.y, drawn.states

    return lax.map(one, (draws, numbers))


@program(0, 1)
def _samples(
    engine: Engine, kept: int, draws: Params, data: Data, seed: int, numbers: Int[Array, " draws"]
) -> Float[Array, "draws T N"]:
    def one(params: Params, number: Array) -> Array:
        return simulate_like(engine, kept, params, jax.random.fold_in(jax.random.key(seed), number), data)[0]

    return jax.vmap(one)(draws, numbers)


class Posterior:
    """What `sample_posterior` returns.

    Attributes:
        model: The model.
        samples: The draws of each parameter, with the shape (chains, draws, ...).
        priors: Each parameter's prior, in words.
        divergences: The number of divergent transitions among the draws.
        warnings: Signs that the draws cannot be trusted, in words.
    """

    def __init__(
        self,
        model: Model,
        sample: Sample,
        problem: Problem,
        run: Chains,
        given: Mapping[str, Any] | None,
        priors: dict[str, str],
        notes: list[str],
        ordered: str | None = None,
    ) -> None:
        self.model, self.priors, self._ordered, self._columns = model, priors, ordered, Columns.of(sample)
        self._sample, self._problem, self._engine, self._run, self._given = (
            sample,
            problem,
            problem.engine,
            run,
            given,
        )
        self.samples = problem.layout.unflatten(run.values)
        self.divergences = int(run.diverging.sum())
        # The only probability of a chain with one regime is free in name alone.
        moves = problem.layout.flatten({slot.name: slot.free & (len(slot.owners) > 0) for slot in problem.layout.slots})
        self._shown = [entry for entry in entries(self._engine, self._columns) if entry.shown and moves[entry.position]]
        self._convergence = Convergence.of(run.values[..., [entry.position for entry in self._shown]])
        table = self.table()
        self.warnings: list[str] = []
        if len(poor := table.index[~(table["r_hat"] <= 1.01)]):
            self.warnings.append(
                f"R-hat exceeds 1.01 for {', '.join(poor[:6])}, so the chains disagree; use more warmup and draws"
            )
        if len(poor := table.index[~(np.minimum(*self._convergence[1:]) >= 100 * len(run.values))]):
            self.warnings.append(
                f"the effective sample size is under 100 a chain for {', '.join(poor[:6])}; use more draws"
            )
        if run.diverging.mean() > 0.01:
            self.warnings.append(
                f"{run.diverging.mean():.1%} of the transitions diverged; raise target_accept or tighten the priors"
            )
        self.warnings += notes
        self._notes = notes

    def __reduce__(self) -> tuple:
        parts = (self._problem, self._run, self._given, self.priors, self._notes, self._ordered)
        return Posterior, (self.model, self._sample, *parts)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each free parameter's mean, standard deviation, central interval, effective sample size and R-hat."""
        values = self._run.values[..., [entry.position for entry in self._shown]]
        half = 0.5 * probability(level)
        lower, upper = np.quantile(values, [0.5 - half, 0.5 + half], axis=(0, 1))
        columns = {
            "mean": values.mean((0, 1)),
            "sd": values.std((0, 1)),
            "lower": lower,
            "upper": upper,
            "ess": self._convergence.ess,
            "r_hat": self._convergence.r_hat,
        }
        return pd.DataFrame(columns, pd.Index([entry.label for entry in self._shown], name="parameter"))

    def summary(self, level: float = 0.95) -> Summary:
        """The table, the divergences and the priors."""
        table = self.table(level).rename(
            columns={"lower": f"{50 - 50 * level:.4g}%", "upper": f"{50 + 50 * level:.4g}%", "r_hat": "R-hat"}
        )
        table["ess"] = table["ess"].map("{:.0f}".format)
        facts = [
            ("Draws", "{} chains of {}".format(*self._run.diverging.shape)),
            ("Divergences", str(self.divergences)),
        ]
        if self._ordered:
            facts.append(("Regimes", self._ordered))
        priors = [(f"Prior of {name}", text) for name, text in self.priors.items()]
        return Summary(
            f"Posterior of {self.model}",
            [Block((), facts), Block.of(table), Block((), priors)],
            self.warnings,
        )

    def _spread(self, count: int) -> Float[np.ndarray, "count P"]:
        """Draws taken evenly from all chains."""
        values = self._run.values.reshape(-1, self._run.values.shape[-1])
        return values[np.linspace(0, len(values) - 1, count).round().astype(int)]

    @functools.cached_property
    def _averages(
        self,
    ) -> tuple[Float[np.ndarray, "draws T K"], Float[np.ndarray, "T K"], dict[str, Float[np.ndarray, "T ..."]]]:
        """Every thinned draw's smoothed probabilities, the mean filtered ones, and the mean paths."""
        draws, rows = self._spread(min(_THINNED, self._run.diverging.size)), len(self._sample.index)
        smoothed = []
        sums: dict[str, Any] = {}
        squares: dict[str, Any] = {}
        for values in draws:
            result = launch.smooth_sample(self._engine, self._problem.layout.unflatten(values), self._sample.data)
            smoothed.append(np.asarray(result.smoothed)[:rows])
            for name, path in (result.paths | {"filtered": result.filtered}).items():
                sums[name] = sums.get(name, 0.0) + np.asarray(path) / len(draws)
                squares[name] = squares.get(name, 0.0) + np.asarray(path) ** 2 / len(draws)
        for name in [name for name in sums if f"{name}_sd" in sums]:
            # The law of total variance adds the spread between draws to that within them.
            sums[f"{name}_sd"] = np.sqrt(squares[f"{name}_sd"] + np.maximum(squares[name] - sums[name] ** 2, 0.0))
        return np.stack(smoothed), sums.pop("filtered"), sums

    @property
    def smoothed(self) -> pd.DataFrame:
        """Each regime's posterior probability."""
        return by_regime(self._averages[0].mean(0), self._sample.index, self._engine, self._columns)

    @property
    def filtered(self) -> pd.DataFrame:
        """The filtered probabilities, averaged over the draws."""
        return by_regime(self._averages[1], self._sample.index, self._engine, self._columns)

    @functools.cached_property
    def paths(self) -> dict[str, Labelled]:
        """The posterior means of the model's latent paths. Their `_sd` includes parameter uncertainty."""
        return labelled_paths(self._averages[2], self._sample.index, self._engine, self._columns)

    def bands(self, path: str = "smoothed", level: float = 0.95) -> tuple[Labelled, Labelled]:
        """Lower and upper bands: quantiles over the draws for "smoothed", and as in `Fit.bands` for other paths."""
        if path != "smoothed":
            draws = [self._problem.layout.unflatten(row) for row in self._spread(_THINNED)]
            return path_bands(self._engine, draws, self._sample, self.paths, path, level)
        half = 0.5 * probability(level)
        lower, upper = np.quantile(self._averages[0], [0.5 - half, 0.5 + half], axis=0)
        return by_regime(lower, self._sample.index, self._engine, self._columns), by_regime(
            upper, self._sample.index, self._engine, self._columns
        )

    def plot(
        self, path: str | os.PathLike | None = None, *, overlay: Any = None, regime: Any = None, axes: Any = None
    ) -> "Figure":
        """Draw what `Fit.plot` does, averaged over the draws."""
        picture = plots.Picture(self._sample, self.smoothed, self.paths, self.bands, "", "posterior", self.bands())
        picture = picture._replace(shades_first=self._engine.chain.shades_first)
        return plots.finish(plots.regimes(picture, overlay, regime, axes), path, axes)

    def forecast(
        self, horizon: int, x: Any = None, z: Any = None, *, draws: int = DRAWS, seed: int = 0, group: Any = None
    ) -> Forecast:
        """A simulated forecast whose spread includes the uncertainty about the parameters. See `Fit.forecast`."""
        sample = self._sample.sequence(group)
        future = future_of(sample, self._engine, horizon, x, z)
        count = -(-whole_number(draws, "draws", 2) // _PATHS_A_DRAW)
        check_cells(draws * future.data.y.size, f"{draws:,} draws of {horizon:,} periods", "lower `draws`")
        values, unflatten = self._spread(max(count, min(draws, _THINNED))), self._problem.layout.unflatten
        past = padded_for_paths(self._engine, future.origin(sample))
        ahead, each = future.data.padded(rounded_horizon(future.data.length)), -(-draws // len(values))

        def launch(numbers: np.ndarray) -> tuple:
            found = _futures(self._engine, unflatten(values[numbers]), past, ahead, seed, numbers)
            return tuple(a[:, :each, future.gap : future.data.length] for a in found)

        y, states = (a.reshape(-1, *a.shape[2:]) for a in over_rows(launch, np.arange(len(values)), 20))
        params = unflatten(values)
        shares = np.stack([(states == regime).mean(0) for regime in range(self._engine.regimes)], axis=1)
        outcomes = Outcomes(lambda: finite(y), least_df(self._engine, params, future.data.length)[future.gap :])
        mean, variance = outcomes.moments()
        typical = {name: values.mean(0) for name, values in params.items()}
        warn_of_approximations(self._engine, typical, future.origin(sample), variance)
        nowcast = None
        if "nowcast" in (self.paths if self._engine.filtering.knows_holes else ()):
            rows = slice(None) if group is None else self._sample.span_of(group)
            nowcast = unpublished(sample, self._engine, {"nowcast": self._averages[2]["nowcast"][rows]})
        return Forecast(
            sample,
            mean,
            variance,
            by_regime(shares, future.index, self._engine, self._columns),
            {},
            outcomes.tail,
            ("probabilities", "moments", "quantiles"),
            outcomes,
            nowcast,
        )

    def _simulate(self, values: Float[np.ndarray, "count P"], seed: int) -> Float[np.ndarray, "count T ..."]:
        data, count, unflatten = self._sample.data, len(values), self._problem.layout.unflatten
        kept, padded = kept_rows(self._engine, data), self._problem.data
        y = over_rows(
            lambda numbers: _samples(self._engine, kept, unflatten(values[numbers]), padded, seed, numbers),
            np.arange(count),
        )[:, : data.length]
        if lost := int((~np.isfinite(y) & ~np.isnan(data.y)).any((1, 2)).sum()):
            message = f"{lost} of {count} samples overflowed, as their parameters are explosive; tighten the priors"
            warnings.warn(message, FitWarning, stacklevel=3)
        return y[..., 0] if y.shape[-1] == 1 else y

    def posterior_predictive(self, draws: int = 200, seed: int = 0) -> Float[np.ndarray, "draws T *N"]:
        """Whole samples, each from one posterior draw, with the observed covariates, gaps and first lags."""
        return self._simulate(self._spread(whole_number(draws, "draws", 1)), seed)

    def prior_predictive(self, draws: int = 200, seed: int = 0) -> Float[np.ndarray, "draws T *N"]:
        """The same from the priors, cut to the parameters' ranges as they are for sampling."""
        from regimejax.estimation.bayes.sites import prior_draws

        if self._given is None:
            raise ValueError("a saved posterior does not hold your own priors; use numpyro_model() with them instead")
        problem, given = self._problem, dict(self._given)
        values = over_rows(
            lambda numbers: prior_draws(problem.engine, problem.layout, problem.frame, given, seed, numbers),
            np.arange(whole_number(draws, "draws", 1)),
        )
        params = problem.layout.unflatten(values)
        if outside := [name for name, value in params.items() if np.isnan(value).any()]:
            raise ValueError(f"the priors of {outside} have next to no mass in their parameters' ranges; move them")
        return self._simulate(values, seed)

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws and their data to a file that `load` reads. It holds priors of your own only in words."""
        fixed = self._problem.layout.flatten(fixed_pattern(self._engine.declarations, self._problem.fixed))
        first = self._problem.layout.unflatten(self._run.values[0, 0])
        value = float(launch.loglikelihood(self._engine, first, self._problem.data))
        facts = (self.priors, self._given != {}, self._notes, self._ordered)
        formats.write_posterior(
            path, formats.StoredPosterior(self.model, self._sample, fixed, self._run, value, *facts)
        )

    def to_arviz(self) -> Any:
        """The draws, the sampler's statistics, the data, a predictive sample for each draw, and each period's
        log-likelihood. Only the periods that enter the likelihood are kept.

        The result is an `InferenceData` under ArviZ 0.x and an xarray `DataTree` under 1.x.
        """
        arviz, run, shape = require("arviz"), self._run, self._run.diverging.shape
        data, problem = self._sample.data, self._problem
        pointwise = over_rows(
            lambda rows: _contributions(self._engine, problem.layout.unflatten(rows), problem.data),
            run.values.reshape(-1, run.values.shape[-1]),
        )
        by_period = {
            "log_likelihood": pointwise[:, : data.length].reshape(*shape, -1),
            "posterior_predictive": self.posterior_predictive(run.diverging.size).reshape(*shape, *data.y.shape),
        }
        stats = {
            "diverging": run.diverging,
            "n_steps": run.steps,
            "acceptance_rate": run.acceptance,
            "energy": run.energy,
        }
        free = {slot.name: self.samples[slot.name] for slot in self._problem.layout.slots if slot.free.any()}
        return exporting.to_arviz(arviz, self._engine, self._sample, free, by_period, stats)
