"""A fitted model."""

import dataclasses
import functools
import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Shaped

from regimejax._warnings import Diagnostic, announce
from regimejax.data.checks import check_sample
from regimejax.data.later import extend, extend_groups, like, revised_rows
from regimejax.data.outlier import with_since
from regimejax.data.sample import Sample
from regimejax.engines import launch
from regimejax.engines.capabilities import FiniteState, check_later_rows, check_values_on
from regimejax.engines.conditioning import Given, conditioned, impossible_row
from regimejax.engines.outputs import State, continued
from regimejax.models.base import Model, engine_of
from regimejax.parameters.declaration import Params
from regimejax.parts.checks import whole_number
from regimejax.parts.factor import shock_labels
from regimejax.parts.limits import MAX_DRAWS, MAX_TEST_LAGS, check_numbers
from regimejax.results import diagnostics, dynamics, plots, residual_tests
from regimejax.results.bands import path_bands
from regimejax.results.classification import Rule, checked_rule, classified
from regimejax.results.estimates import basis_of
from regimejax.results.forecast import Forecast
from regimejax.results.forecasting import DRAWS, forecast
from regimejax.results.labels import Labelled, by_regime, labelled_paths, with_chains
from regimejax.results.predicting import Predicting
from regimejax.results.profile import Profile, profile
from regimejax.results.record import Record
from regimejax.results.responses import Responding
from regimejax.results.spells import Ageing
from regimejax.results.storage import formats
from regimejax.results.summary import summarize
from regimejax.results.tables.text import Summary
from regimejax.runtime.settings import check_usable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Responding, Predicting, Ageing):
    """What `fit`, `evaluate` and `load` return. Everything that runs over time keeps the index of y.

    `params` holds the estimates by name, and `table()` and `summary()` show them. The latent paths that the
    model has, listed in `paths`, are also attributes, such as `fit.factor`.
    """

    def __repr__(self) -> str:
        count = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"<Fit of {self.model}: log-likelihood {self.loglikelihood:.3f}, {self.nobs} observations{count}>"

    def __reduce__(self) -> tuple:
        basis = self._basis
        return Fit, (basis.model, basis.params, basis.sample, self.loglikelihood, basis.record)

    def __getattr__(self, name: str) -> Labelled:
        if not name.startswith("_") and not hasattr(type(self), name) and name in self.paths:
            return self.paths[name]
        return object.__getattribute__(self, name)

    def _by_regime_over_time(self, values: Any) -> pd.DataFrame:
        return by_regime(values, self._basis.sample.index, self._basis.engine, self._basis.columns)

    @property
    def predicted(self) -> pd.DataFrame:
        """Each regime's probability given the rows before each period."""
        return self._by_regime_over_time(self._basis.filtered.predicted)

    @property
    def filtered(self) -> pd.DataFrame:
        """Each regime's probability given the rows up to each period."""
        return self._by_regime_over_time(self._basis.filtered.filtered)

    @property
    def smoothed(self) -> pd.DataFrame:
        """Each regime's probability given the whole sample."""
        return self._by_regime_over_time(self._basis.smoothed.smoothed)

    @property
    def contributions(self) -> pd.Series:
        """Each period's term in the log-likelihood, which is zero if it is missing, excluded or not scored.

        A `known` regime adds its own log probability, in such a period too.
        """
        return pd.Series(
            np.array(self._basis.included.filtered.contributions), self._basis.sample.index, name="loglikelihood"
        )

    @property
    def state(self) -> State:
        """The filter's state after the last row, for `model.filter` and `model.simulate` to continue from."""
        if self._basis.sample.data.sequences is not None:
            raise ValueError("each sequence has its own state; use fit.sequence(group).state")
        check_usable()
        return jax.device_put(self._basis.filtered.state)

    @property
    def regimes(self) -> pd.Series:
        """The regime with the highest smoothed probability in each period."""
        return self.smoothed.idxmax(axis=1).rename("regime")

    def shock_shares(self) -> Labelled:
        """Each shock's share of the variance of the latent variable that sets the regime, which is its `rho` squared.

        "own" is the rest. If `rho` depends on the previous regime, there is a column for each.
        """
        return dynamics.shock_shares(self._basis)

    def classify(self, by: Rule = "smoothed") -> pd.Series:
        """Each period's regime, by the highest "smoothed", "filtered" or "predicted" probability.

        Under a `LatentFactor`, "factor" and "filtered_factor" ask instead whether that path reaches the threshold.
        """
        index, rule = self._basis.sample.index, checked_rule(self._basis.engine, by, "by")
        return pd.Series(self._named(classified(self._basis.smoothed, rule)[: len(index)]), index, name="regime")

    def profile(self, name: str, values: Any = None) -> Profile:
        """The highest log-likelihood at each value of one entry, with the others estimated anew.

        Its interval can be trusted where a standard error cannot, as for a parameter that is hardly identified.

        Args:
            name: A label from `table()`, such as "persistence" or "sigma[1]".
            values: Where to hold it. By default they run outward until the likelihood has clearly fallen.
        """
        return profile(self, name, values)

    @functools.cached_property
    def paths(self) -> dict[str, Labelled]:
        """The model's latent paths by name. They are smoothed unless the name begins with `filtered_`."""
        basis, found = self._basis, self._basis.smoothed
        paths = with_chains(
            basis.engine, found.paths, chain_probabilities=found.smoothed, filtered_chain_probabilities=found.filtered
        )
        return labelled_paths(paths, basis.sample.index, basis.engine, basis.columns)

    def bands(self, path: str, level: float = 0.95) -> tuple[Labelled, Labelled]:
        """The lower and upper band of a path such as "factor" or "coef": its quantiles in each period.

        They take the parameters as known. Those of "coef" are simulated, with up to 20,000 draws.
        """
        return path_bands(self._basis.engine, [self._basis.params], self._basis.sample, self.paths, path, level)

    def summary(self, level: float = 0.95) -> Summary:
        """The estimates and all else worth knowing, as text that a notebook shows as tables."""
        return summarize(self, level)

    def _on(self, sample: Sample, is_own: Any) -> "Fit":
        """The same estimates on other rows, of which `is_own` marks those that were this fit's."""
        basis = self._basis
        result = evaluated(basis.model, basis.params, sample, basis.record)
        shared, total = residual_tests.overlap(basis)
        shared = min(shared, int((basis_of(result).included.scored & is_own).sum()))
        basis_of(result).record = dataclasses.replace(basis.record, rows=0, overlap=(shared, total))
        return result

    def sequence(self, group: Any) -> "Fit":
        """After a fit with `groups`, the same parameters on one group's rows alone."""
        self._basis.sample.span_of(group)
        return self._on(self._basis.sample.sequence(group), True)

    def apply(self, y: Any, x: Any = None, z: Any = None, *, groups: Any = None) -> "Fit":
        """The same estimates, with their standard errors, on other data: a revised vintage, or another market.

        Columns are matched by name, or else taken in order. Nothing is estimated, excluded or known.
        """
        sample = like(self._basis.sample, y, x, z, groups)
        result = self._on(sample, revised_rows(self._basis.sample.included, sample))
        kept = [each for each in self.warnings if each.code not in diagnostics.OF_THE_DATA]
        new = [each for each in diagnostics.of_parameters(basis_of(result), result.loglikelihood) if each not in kept]
        announce(new)
        return with_warnings(result, kept + new)

    def forecast(
        self, horizon: int, x: Any = None, z: Any = None, *, draws: int = DRAWS, seed: int = 0, group: Any = None
    ) -> Forecast:
        """The distribution of the next `horizon` periods, taking the parameters as known.

        `x` and `z` need a row for each of them. What has no closed form is simulated with `draws` paths. After a fit
        with `groups`, `group` names the sequence to continue.
        """
        basis = self._basis
        if group is not None or basis.sample.data.sequences is not None:
            basis = basis_of(self.sequence(group))
        return forecast(lambda: [basis], horizon, x, z, draws, seed)

    def update(self, y: Any, x: Any = None, z: Any = None, *, groups: Any = None) -> "Fit":
        """A fit over the old rows and these new ones, with the same parameters. Only the new rows are filtered.

        After a fit with `groups`, give one label, or say as in `fit` which sequence each new row belongs to. A known
        label continues its sequence, and any other begins one. All the rows are then filtered again.
        """
        basis = self._basis
        if groups is not None or basis.sample.data.sequences is not None:
            return self._on(extend_groups(basis.sample, y, x, z, groups), True)
        sample, rows = extend(basis.sample, y, x, z)
        sample, since = with_since(sample, basis.engine.spec.outlier), basis.sample.data.since
        is_as_counted = since is None or np.array_equal(since, np.asarray(sample.data.since)[: len(since)])
        # An exclusion makes two filters, and the first rows may move the start of a recursion.
        if sample.excluded is None and is_as_counted and basis.counted.sum() >= basis.engine.spec.lookahead:
            check_sample(basis.engine, sample)
            check_later_rows(basis.engine, basis.params, basis.sample.data, rows)
            new = conditioned(basis.engine, ("filter",), basis.params, rows, Given(basis.filtered.state)).regimes
            if not np.isfinite(new.loglikelihood):
                raise ValueError("the new rows are impossible at the fitted parameters; check them, or fit again")
            result = Fit(basis.model, basis.params, sample, self.loglikelihood + float(new.loglikelihood), basis.record)
            basis_of(result).filtered = continued(basis.filtered, new, rows.length)
            return result
        return evaluated(basis.model, basis.params, sample, basis.record)

    def _require_finite_state(self) -> None:
        if not isinstance(self._basis.engine, FiniteState):
            raise ValueError("whole regime paths need a model with a finite state; use fit.regimes or fit.smoothed")

    def _named(self, regimes: Any) -> Shaped[np.ndarray, "..."]:
        return np.array(self._basis.regimes.tolist())[np.asarray(regimes)]

    def most_likely_path(self) -> pd.Series:
        """The single most probable sequence of regimes, by Viterbi's algorithm."""
        self._require_finite_state()
        path = launch.most_likely_path(self._basis.engine, self._basis.params, self._basis.sample.data.padded())
        return pd.Series(self._named(path[: len(self._basis.sample.index)]), self._basis.sample.index, name="regime")

    def sample_paths(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Sequences of regimes drawn from their distribution given the sample, one in each column."""
        self._require_finite_state()
        draws, rows = whole_number(draws, "draws", 1, MAX_DRAWS), self._basis.sample.data.length
        check_numbers(draws * rows, f"{draws:,} paths of {rows:,} periods", "lower `draws`")
        paths = dynamics.sample_paths(self._basis, draws, seed)
        return pd.DataFrame(self._named(paths).T, self._basis.sample.index).rename_axis(columns="draw")

    def episodes(self, path: pd.Series | None = None) -> pd.DataFrame:
        """The unbroken spells in `path` (by default `regimes`): their dates, lengths and mean probabilities."""
        return dynamics.episodes(
            self.regimes if path is None else path, self.smoothed, self._basis.sample.data.position
        )

    def diagnostics(self, lags: int = 10) -> pd.DataFrame:
        """Tests of normality and serial correlation in the transforms, mapped to the normal scale.

        The p-values allow for the parameters that were estimated. Excluded cells are left out.
        """
        lags, rows = whole_number(lags, "lags", 1, MAX_TEST_LAGS), self._basis.sample.data.length
        check_numbers(lags * rows, f"{lags:,} lags of {rows:,} periods", "lower `lags`")
        return residual_tests.of_fit(self._basis, lags)

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        overlay: Any = None,
        regime: Any = None,
        smoothed: bool = True,
        axes: Any = None,
        turns: Any = None,
    ) -> "Figure":
        """Draw the series with shaded regimes, any latent paths with bands, and the regime probabilities.

        A model whose variance follows a recursion also gets a panel of `volatility`. Independent chains each get a
        panel of probabilities, and a `Multifractal` has its components there instead.

        Args:
            path: A file to save the picture in. The figure is then closed, unless it is yours.
            overlay: A series of zeros and ones, such as recessions, to mark beside the probabilities.
            regime: The one regime to show. Of two, the default is the one that an overlay matches, or else regime 1,
                or for a `DynamicFactor` or `TrendCycle` the low one.
            smoothed: If False, show what was known at each date instead.
            axes: Your own Matplotlib axes, one for each panel: the series, any volatility and paths, and the
                probabilities. With one fewer, the volatility is left out. A single one gets only the probabilities.
            turns: A table from `turning_points`, whose starts and ends to mark. True applies its default rule to the
                probabilities that are drawn.
        """
        if smoothed:
            picture = plots.Picture(self._basis.sample, self.smoothed, self.paths, self.bands, "", "smoothed")
        else:
            picture = plots.Picture(self._basis.sample, self.filtered, self.paths, self.bands, "filtered_", "filtered")
        picture = picture._replace(shades_first=self._basis.engine.spec.shades_first, turns=turns)
        if self._basis.engine.spec.recursive or "components" in self.paths:
            picture = picture._replace(volatility=np.sqrt(self._basis.one_step.variance))
        return plots.finish(plots.regimes(picture, overlay, regime, axes), path, axes)

    def plot_diagnostics(
        self, path: str | os.PathLike | None = None, *, series: Any = None, axes: Any = None
    ) -> "Figure":
        """Draw one series' transforms: through time, as a histogram, against normal quantiles, and by lag."""
        column = plots.column_of(self._basis.sample.y_names, series)
        pit = self._basis.included.one_step.transform[:, column]
        return plots.finish(plots.diagnostics(self._basis.sample, pit, axes), path, axes)

    def plot_switching(
        self, path: str | os.PathLike | None = None, *, series: Any = None, axes: Any = None
    ) -> "Figure":
        """Draw the probability of leaving each regime against the current shock, at the mean of z.

        `series` chooses the shock: a column of y, or in a state space model a label such as "e1".
        """
        spec = self._basis.engine.spec
        is_by_series = spec.has_residuals or not spec.shock_driven
        column = plots.column_of(self._basis.sample.y_names if is_by_series else shock_labels(spec.shocks), series)
        return plots.finish(plots.switching(dynamics.switching_curve(self._basis, column), axes), path, axes)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its data to a file that `load` reads. An earlier file is replaced only when done."""
        formats.write(path, as_stored(self))


def evaluated(model: Model, params: Params, sample: Sample, record: Record) -> Fit:
    """A fit at known parameters, once the sample has been shown to be possible under them."""
    engine = engine_of(model, sample.data.dims)
    sample = with_since(sample, engine.spec.outlier)
    data = sample.included.data.padded()
    check_sample(engine, sample)
    check_values_on(engine, params, sample.data)
    if not np.isfinite(value := float(launch.loglikelihood(engine, params, data))):
        raise ValueError(
            f"the log-likelihood at these parameters is {value}, so these rows are impossible: they cannot have "
            f"produced this sample{impossible_row(engine, params, data)}"
        )
    return Fit(model, params, sample, value, record)


def with_warnings(fit: Fit, warnings: list[Diagnostic]) -> Fit:
    """For a fit that is still being made."""
    fit.warnings, basis_of(fit).record = warnings, dataclasses.replace(basis_of(fit).record, warnings=tuple(warnings))
    return fit


def as_stored(fit: Fit) -> formats.Stored:
    basis = basis_of(fit)
    return formats.Stored(fit.model, basis.params, basis.sample, fit.loglikelihood, basis.record)
