"""A sample from the posterior of a model's parameters."""

import functools
import importlib
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from regimejax._warnings import Diagnostic, warn
from regimejax.data.sample import Sample
from regimejax.engines import launch
from regimejax.engines.base import Engine
from regimejax.engines.conditioning import contributions_of_draws
from regimejax.engines.resampling import kept_rows, simulate_like
from regimejax.estimation.bayes.draws import Chains, Convergence
from regimejax.estimation.problem import Problem
from regimejax.models.base import Model
from regimejax.numerics.streams import Stream, key_of
from regimejax.parameters.declaration import Params
from regimejax.parameters.fixed import fixed_pattern
from regimejax.parts.checks import probability, whole_number
from regimejax.parts.data import Data
from regimejax.parts.limits import MAX_DRAWS, check_numbers
from regimejax.results import exporting, plots
from regimejax.results.bands import path_bands
from regimejax.results.evaluation import Evaluation, averaged
from regimejax.results.forecast import Forecast
from regimejax.results.forecasting import DRAWS, forecast
from regimejax.results.labels import Columns, Labelled, by_regime, entries, labelled_paths, with_chains
from regimejax.results.storage import formats
from regimejax.results.tables.text import Block, Summary
from regimejax.runtime.batches import over_rows
from regimejax.runtime.programs import program

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_THINNED = 400  # the draws behind averaged paths and forecasts


def require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"this needs {package}; install the extra regimejax[bayes], as with pip install '.[bayes]' in a clone"
        ) from error


@program(0, 1, 2)
def _samples(
    engine: Engine, kept: int, stream: Stream, draws: Params, data: Data, seed: int, numbers: Int[Array, " draws"]
) -> Float[Array, "draws T N"]:
    return jax.vmap(lambda params, n: simulate_like(engine, kept, params, key_of(stream, seed, n), data)[0])(
        draws, numbers
    )


class Posterior:
    """What `sample_posterior` returns.

    Attributes:
        model: The model.
        samples: The draws of each parameter, with the shape (chains, draws, ...).
        priors: Each parameter's prior, in words.
        divergences: The number of divergent transitions among the draws.
        warnings: Signs that the draws cannot be trusted, as in a `Fit`.
    """

    def __init__(
        self,
        model: Model,
        sample: Sample,
        problem: Problem,
        run: Chains,
        given: Mapping[str, Any] | None,
        priors: dict[str, str],
        notes: list[Diagnostic],
        ordered: str | None = None,
    ) -> None:
        self.model, self.priors, self._ordered, self._columns = model, priors, ordered, Columns.of(sample)
        self._sample, self._problem, self._engine = sample, problem, problem.engine
        self._run, self._given, self._notes = run, given, notes
        self.samples = problem.parameterization.unflatten(run.values)
        self.divergences = int(run.diverging.sum())
        # The only probability of a chain with one regime is free in name alone.
        moves = problem.parameterization.flatten(
            {slot.name: slot.free & (len(slot.owners) > 0) for slot in problem.parameterization.slots}
        )
        self._shown = [entry for entry in entries(self._engine, self._columns) if entry.shown and moves[entry.position]]
        self._convergence = Convergence.of(run.values[..., [entry.position for entry in self._shown]])
        self.warnings = [*self._of_chains(), *notes]

    def _of_chains(self) -> Iterator[Diagnostic]:
        run, labels = self._run, np.array([entry.label for entry in self._shown], object)
        if poor := ", ".join(labels[~(self._convergence.r_hat <= 1.01)][:6]):
            yield Diagnostic(
                "r_hat", f"R-hat exceeds 1.01 for {poor}, so the chains disagree; use more warmup and draws"
            )
        if poor := ", ".join(labels[~(np.minimum(*self._convergence[1:]) >= 100 * len(run.values))][:6]):
            text = f"the effective sample size is under 100 a chain for {poor}; use more draws"
            yield Diagnostic("low_effective_sample_size", text)
        if run.diverging.mean() > 0.01:
            text = f"{run.diverging.mean():.1%} of the transitions diverged; raise target_accept or tighten the priors"
            yield Diagnostic("divergences", text)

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
        blocks = [Block((), facts), Block.of(table, of_parameters=True), Block((), priors)]
        return Summary(f"Posterior of {self.model}", blocks, self.warnings)

    def _spread(self, count: int) -> Float[np.ndarray, "count P"]:
        """Draws taken evenly from all chains."""
        values = self._run.values.reshape(-1, self._run.values.shape[-1])
        return values[np.linspace(0, len(values) - 1, count).round().astype(int)]

    def _thinned(self, sample: Sample, most: int = _THINNED) -> Iterator[Evaluation]:
        draws = self._spread(min(most, _THINNED, self._run.diverging.size))
        self._engine.check_current()
        return (Evaluation(self.model, self._problem.parameterization.unflatten(values), sample) for values in draws)

    @functools.cached_property
    def _averages(self) -> tuple[Float[np.ndarray, "draws T K"], Float[np.ndarray, "T K"], dict[str, Any]]:
        """Every thinned draw's smoothed probabilities, the mean filtered ones, and the mean paths."""
        smoothed = []

        def paths(each: Evaluation) -> dict[str, Any]:
            smoothed.append(each.probabilities)
            return each.smoothed.paths | {"filtered": each.smoothed.filtered}

        means = averaged(map(paths, self._thinned(self._sample)))
        return np.stack(smoothed), means.pop("filtered"), means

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
        smoothed, filtered, paths = self._averages
        paths = with_chains(
            self._engine, paths, chain_probabilities=smoothed.mean(0), filtered_chain_probabilities=filtered
        )
        return labelled_paths(paths, self._sample.index, self._engine, self._columns)

    def bands(self, path: str = "smoothed", level: float = 0.95) -> tuple[Labelled, Labelled]:
        """Lower and upper bands: quantiles over the draws for "smoothed", and as in `Fit.bands` for other paths."""
        if path != "smoothed":
            draws = [self._problem.parameterization.unflatten(row) for row in self._spread(_THINNED)]
            return path_bands(self._engine, draws, self._sample, self.paths, path, level)
        half = 0.5 * probability(level)
        ends = np.quantile(self._averages[0], [0.5 - half, 0.5 + half], axis=0)
        lower, upper = (by_regime(end, self._sample.index, self._engine, self._columns) for end in ends)
        return lower, upper

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        overlay: Any = None,
        regime: Any = None,
        axes: Any = None,
        turns: Any = None,
    ) -> "Figure":
        """Draw what `Fit.plot` does, averaged over the draws."""
        picture = plots.Picture(self._sample, self.smoothed, self.paths, self.bands, "", "posterior", self.bands())
        picture = picture._replace(shades_first=self._engine.spec.shades_first, turns=turns)
        return plots.finish(plots.regimes(picture, overlay, regime, axes), path, axes)

    def forecast(
        self, horizon: int, x: Any = None, z: Any = None, *, draws: int = DRAWS, seed: int = 0, group: Any = None
    ) -> Forecast:
        """The mixture of the draws' forecasts, which allows for uncertain parameters. See `Fit.forecast`."""
        sample, draws = self._sample.sequence(group), whole_number(draws, "draws", 2, MAX_DRAWS)
        return forecast(lambda: self._thinned(sample, draws), horizon, x, z, draws, seed)

    def _checked(self, draws: int) -> int:
        """A number of whole samples."""
        draws, cells = whole_number(draws, "draws", 1, MAX_DRAWS), self._sample.data.y.size
        check_numbers(draws * cells, f"{draws:,} samples of {cells:,} values", "ask for fewer draws")
        return draws

    def _simulate(
        self, values: Float[np.ndarray, "count P"], stream: Stream, seed: int
    ) -> Float[np.ndarray, "count T ..."]:
        data, count, unflatten = self._sample.included.data, len(values), self._problem.parameterization.unflatten
        kept, padded = kept_rows(self._engine, data), self._problem.data
        y = over_rows(
            lambda numbers: _samples(self._engine, kept, stream, unflatten(values[numbers]), padded, seed, numbers),
            np.arange(count),
        )[:, : data.length]
        if lost := int((~np.isfinite(y) & ~np.isnan(data.y)).any((1, 2)).sum()):
            message = f"{lost} of {count} samples overflowed, as their parameters are explosive; tighten the priors"
            warn("explosive", message)
        return y[..., 0] if y.shape[-1] == 1 else y

    def posterior_predictive(self, draws: int = 200, seed: int = 0) -> Float[np.ndarray, "draws T *N"]:
        """Whole samples, each from one posterior draw, with the observed covariates, gaps and first lags."""
        return self._simulate(self._spread(self._checked(draws)), "posterior predictive", seed)

    def prior_predictive(self, draws: int = 200, seed: int = 0) -> Float[np.ndarray, "draws T *N"]:
        """The same from the priors, cut to the parameters' ranges as they are for sampling."""
        from regimejax.estimation.bayes.sites import prior_draws

        if self._given is None:
            raise ValueError("a saved posterior does not hold your own priors; use numpyro_model() with them instead")
        problem, given = self._problem, dict(self._given)
        values = over_rows(
            lambda numbers: prior_draws(
                problem.engine, problem.parameterization, problem.constants, given, seed, numbers
            ),
            np.arange(self._checked(draws)),
        )
        params = problem.parameterization.unflatten(values)
        if outside := [name for name, value in params.items() if np.isnan(value).any()]:
            raise ValueError(f"the priors of {outside} have next to no mass in their parameters' ranges; move them")
        return self._simulate(values, "prior predictive", seed)

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws and their data to a file that `load` reads. It holds priors of your own only in words."""
        fixed = self._problem.parameterization.flatten(fixed_pattern(self._engine.declarations, self._problem.fixed))
        first = self._problem.parameterization.unflatten(self._run.values[0, 0])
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
        self._checked(run.diverging.size)
        pointwise, scored = over_rows(
            lambda rows: contributions_of_draws(self._engine, problem.parameterization.unflatten(rows), problem.data),
            run.values.reshape(-1, run.values.shape[-1]),
        )
        by_period = {
            "log_likelihood": pointwise[:, : data.length].reshape(*shape, -1),
            "posterior_predictive": self.posterior_predictive(run.diverging.size).reshape(*shape, *data.y.shape),
        }
        stats = dict(zip(("diverging", "n_steps", "acceptance_rate", "energy"), run[1:], strict=True))
        free = {slot.name: self.samples[slot.name] for slot in self._problem.parameterization.slots if slot.free.any()}
        return exporting.to_arviz(
            arviz, self._engine, self._sample.included, scored.all(0)[: data.length], free, by_period, stats
        )
