"""The part of a `Fit` that traces shocks through an autoregression."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax._warnings import announce, warn
from regimejax.parts.checks import probability, whole_number
from regimejax.parts.limits import MAX_DRAWS, check_numbers
from regimejax.results import plots
from regimejax.results.estimates import Estimates
from regimejax.results.labels import listed, own_labels
from regimejax.results.responses.draws import Draws, parameter_draws
from regimejax.results.responses.identification import Matrix, unmixed, weak_shocks
from regimejax.results.responses.paths import BOUNDLESS, Identification, Question, Responses, dynamics, responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 1000


class Responding(Estimates):
    def _unmixed(self) -> tuple[Matrix, Float[np.ndarray, " N"]]:
        factors = dynamics(self._basis, self._basis.params, True)[1]
        announce(weak_shocks(self._basis, factors))
        return unmixed(factors)

    def _responses(self, question: Question) -> Responses:
        if question.by_volatility:
            self._unmixed()
        with np.errstate(over="ignore", invalid="ignore"):
            found = responses(self._basis, self._basis.params, question)
        if not np.abs(found).max() < 1e150:
            raise ValueError("a regime is explosive, and its responses overflow; ask for a shorter horizon")
        return found

    def _laid_out(self, values: Responses) -> pd.DataFrame:
        names, regimes = list(self._basis.sample.y_names), own_labels(self._basis.engine, self._basis.columns)
        return pd.DataFrame(
            values.reshape(-1, len(names) ** 2),
            pd.MultiIndex.from_product([regimes, range(values.shape[1])], names=["regime", "horizon"]),
            pd.MultiIndex.from_product([names, names], names=["impulse", "response"]),
        )

    def impulse_responses(
        self,
        horizon: int = 20,
        orthogonal: bool = True,
        *,
        identification: Identification = "cholesky",
        switching: bool = False,
        cumulative: bool = False,
    ) -> pd.DataFrame:
        """The responses to a shock that falls in each regime, by (regime, horizon) and (impulse, response).

        Args:
            horizon: The last period after the shock.
            orthogonal: Whether shocks are uncorrelated and of one standard deviation in their regime. Otherwise each
                moves one series by one.
            identification: "cholesky" follows the order of y's columns. "heteroskedasticity" finds the shocks whose
                impact is the same in two regimes but for their size, and names each after a series that it moves.
            switching: If False, the regime lasts. If True, these are the expected responses as it moves on, at the
                mean of any z.
            cumulative: Whether to sum the responses up to each horizon, which for growth rates gives the levels'.
        """
        return self._laid_out(self._responses(Question(horizon, orthogonal, identification, switching, cumulative)))

    def variance_decomposition(self, horizon: int = 20, identification: Identification = "cholesky") -> pd.DataFrame:
        """Each shock's share of each series' forecast error variance while a regime lasts, laid out as the responses.

        Horizon 0 is the period of the shock, and so the error of a forecast one period ahead.
        """
        variances = np.cumsum(self._responses(Question(horizon, True, identification, False)) ** 2, axis=1)
        return self._laid_out(variances / variances.sum(2, keepdims=True))

    def relative_variances(self) -> pd.Series:
        """For the shocks that heteroskedasticity identifies, each one's variance in regime 1 over that in regime 0."""
        shocks = pd.Index(list(self._basis.sample.y_names), name="impulse")
        return pd.Series(self._unmixed()[1], shocks, name="relative variance")

    def _draws(self, centre: Responses, source: Any, count: int, seed: int) -> Draws:
        found = None if source is None else parameter_draws(self._basis, source, count, seed)
        count, size = count if found is None else len(found.values), centre.size + len(self._basis.record.fixed)
        check_numbers(count * size, f"{count:,} draws of these responses", "lower `horizon`, or use fewer draws")
        return found or parameter_draws(self._basis, None, count, seed)

    def _check_withheld(self, draws: Draws, question: Question, centre: Responses) -> None:
        basis = self._basis
        withheld = basis.parameterization.unflatten(draws.withheld)
        for name, entries in withheld.items():
            if entries.any() and np.allclose(
                responses(basis, self._basis.params | {name: 1.01 * self._basis.params[name]}, question),
                centre,
                1e-9,
                0.0,
            ):
                withheld[name] = np.zeros_like(entries)
        if (matter := basis.parameterization.flatten(withheld)).any():
            names = listed(basis.entries, matter)
            warn("no_standard_error", f"{names} have no standard errors, so these bands may be too narrow")

    def _bands(
        self, question: Question, centre: Responses, level: float, draws: Draws
    ) -> Float[np.ndarray, "2 K horizon impulse response"]:
        basis, half = self._basis, 0.5 * probability(level)
        if (needed := round(1 / (0.5 - half)) - 1) > len(draws.values):
            warn(
                "few_draws", f"a band at {level:g} needs {needed} draws, and with {len(draws.values)} it is too narrow"
            )
        self._check_withheld(draws, question, centre)
        drawn = [
            responses(basis, basis.parameterization.unflatten(each), question, centre[0, 0].T) for each in draws.values
        ]
        bands = np.quantile(drawn, [0.5 - half, 0.5 + half], axis=0, method="weibull")
        if (is_infinite := np.abs(bands) > BOUNDLESS).any():
            warn("infinite_moment", "df may be at most 2, so these bands are infinite; use orthogonal=False")
        return np.where(is_infinite, np.copysign(np.inf, bands), bands)

    def response_bands(
        self,
        horizon: int = 20,
        orthogonal: bool = True,
        *,
        identification: Identification = "cholesky",
        switching: bool = False,
        cumulative: bool = False,
        level: float = 0.95,
        source: Any = None,
        draws: int = _DRAWS,
        seed: int = 0,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper band of each impulse response: its quantiles over draws of the parameters.

        Args:
            horizon, orthogonal, identification, switching, cumulative: As in `impulse_responses`.
            level: The coverage of each interval on its own.
            source: This fit's `bootstrap`, or a posterior of its model and data. By default the parameters are drawn
                from the estimates' covariance.
            draws, seed: How many are then drawn, and from which seed.
        """
        question = Question(horizon, orthogonal, identification, switching, cumulative)
        centre = self._responses(question)
        found = self._draws(centre, source, whole_number(draws, "draws", 2, MAX_DRAWS), seed)
        lower, upper = self._bands(question, centre, level, found)
        return self._laid_out(lower), self._laid_out(upper)

    def plot_responses(
        self,
        horizon: int = 20,
        path: str | os.PathLike | None = None,
        *,
        orthogonal: bool = True,
        identification: Identification = "cholesky",
        switching: bool = False,
        cumulative: bool = False,
        level: float | None = 0.95,
        source: Any = None,
        impulse: Any = None,
        axes: Any = None,
    ) -> "Figure":
        """Draw each regime's impulse responses and bands, in a row for each series and a column for each shock.

        Args:
            horizon, orthogonal, identification, switching, cumulative, source: As in `response_bands`.
            path: A file to save the picture in.
            level: That of the bands. None leaves them out, as do parameters that were not estimated.
            impulse: The one shock to show.
            axes: Your own Matplotlib axes, one for each panel.
        """
        basis, question = self._basis, Question(horizon, orthogonal, identification, switching, cumulative)
        names, centre, bands = basis.sample.y_names, self._responses(question), None
        shown = range(len(names)) if impulse is None else [plots.column_of(names, impulse, "impulse")]
        if level is not None and (source is not None or basis.record.method != "given"):
            bands = self._bands(question, centre, level, self._draws(centre, source, _DRAWS, 0))
        regimes = own_labels(basis.engine, basis.columns)
        return plots.finish(plots.responses(centre, bands, regimes, names, shown, axes), path, axes)
