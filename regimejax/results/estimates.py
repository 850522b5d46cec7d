"""The half of a `Fit` that concerns its parameters."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax.data.sample import Sample
from regimejax.estimation.solution import STATUS_NAMES
from regimejax.models.base import Model
from regimejax.numerics.chains import stationary
from regimejax.parameters.declaration import Params, with_modules
from regimejax.parameters.intervals import interval_ends
from regimejax.parts.checks import probability
from regimejax.results.basis import Basis
from regimejax.results.labels import chain_index
from regimejax.results.record import Record


class Estimates:
    """Parameters with their uncertainty, and the sample that they describe.

    Attributes:
        model: The model. For the exact latent filter it has the number of nodes that the fit chose.
        params: The estimates by name, as NumPy arrays. A network is a module.
        loglikelihood: The log-likelihood at `params`, with any excluded cells missing, and without any penalty.
        converged: Whether the search ended at a regular maximum.
        warnings: All that was doubtful about the estimation. Each is a sentence, and has a stable `code`.
    """

    def __init__(self, model: Model, params: Params, sample: Sample, loglikelihood: float, record: Record) -> None:
        self.model, self.loglikelihood = model, loglikelihood
        self.converged, self.warnings = bool(record.converged), list(record.warnings)
        self._basis = Basis(model, params, sample, record)
        self.params = with_modules(self._basis.engine.declarations, params, jax.device_put)

    @property
    def nobs(self) -> int:
        """The number of periods in the likelihood, which are those with a term in `contributions`."""
        return int(self._basis.included.scored.sum())

    @property
    def nparams(self) -> int:
        """The number of freely estimated parameters."""
        return self._basis.parameter_count

    @property
    def aic(self) -> float:
        """-2 log L + 2 nparams."""
        return -2 * self.loglikelihood + 2 * self.nparams

    @property
    def bic(self) -> float:
        """-2 log L + nparams log nobs."""
        return -2 * self.loglikelihood + self.nparams * math.log(max(self.nobs, 1))

    @property
    def standard_errors(self) -> Params:
        """In the shapes of `params`. They are zero for fixed entries, and NaN where `warnings` says why.

        Those of a network are one vector, in the order of its leaves. With `covariance=None` they are all NaN.
        """
        return self._basis.parameterization.unflatten(np.sqrt(np.maximum(np.diag(self._basis.record.covariance), 0.0)))

    @property
    def on_boundary(self) -> Params:
        """Which entries lie on the edge of their range, in the shapes of `params`."""
        return self._basis.parameterization.unflatten(self._basis.record.boundary.copy())

    @property
    def covariance(self) -> pd.DataFrame:
        """The sampling covariance of the entries that `table()` lists."""
        labels, positions = self._basis.shown
        return pd.DataFrame(self._basis.record.covariance[np.ix_(positions, positions)], labels, labels)

    @property
    def starts(self) -> pd.DataFrame:
        """Where each start ended, less any penalty. A degenerate one is chosen only if all are."""
        values = self._basis.record.starts
        columns = {
            "loglikelihood": values[:, 0],
            "status": [STATUS_NAMES[int(status)] for status in values[:, 1]],
            "iterations": values[:, 2].astype(int),
            "degenerate": values[:, 3] > 0,
        }
        return pd.DataFrame(columns).rename_axis("start")

    @property
    def history(self) -> pd.Series:
        """The log-likelihood, less any penalty, at each step of EM or Optax from the best start. L-BFGS has none."""
        return pd.Series(self._basis.record.history, name="loglikelihood").rename_axis("iteration")

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's estimate, standard error, confidence interval and note.

        Intervals are formed on the log or logit scale where a parameter has limits, and so stay within them.
        """
        parameterization, record = self._basis.parameterization, self._basis.record
        values, errors = parameterization.flatten(self._basis.params), parameterization.flatten(self.standard_errors)
        lower, upper = interval_ends(parameterization, values, errors, probability(level))
        notes = np.select(
            [~parameterization.free, record.boundary, record.unidentified], ["fixed", "boundary", "unidentified"], ""
        )
        labels, positions = self._basis.shown
        columns = {"estimate": values, "std_error": errors, "lower": lower, "upper": upper, "note": notes}
        return pd.DataFrame({name: column[positions] for name, column in columns.items()}, labels)

    def _by_regime(self, name: str, function: Callable[[Float[np.ndarray, "K K"]], Any]) -> pd.Series:
        if self._basis.typical is None:
            raise ValueError(f"regimes that are not stationary, as under a factor with a unit root, have no {name}")
        engine, joint = self._basis.engine, self._basis.typical
        with np.errstate(divide="ignore"):
            if not (chains := engine.spec.transition.chains):
                return pd.Series(function(joint), self._basis.regimes, name=name)
            members = (each[:, : chain.regimes] for each, chain in zip(engine.spec.membership, chains, strict=True))
            found = np.concatenate([function(each.T @ joint @ each / each.sum(0)[:, None]) for each in members])
        return pd.Series(found, chain_index(engine, self._basis.columns), name=name)

    @property
    def durations(self) -> pd.Series:
        """The expected number of periods that each regime lasts, at the mean of z. `Independent` has them by chain."""
        return self._by_regime("expected duration", lambda moves: 1 / (moves * (1 - np.eye(len(moves)))).sum(1))

    @property
    def long_run_shares(self) -> pd.Series:
        """The share of time spent in each regime in the long run, at the mean of z."""
        return self._by_regime("long-run share", stationary)


E = TypeVar("E", bound=Estimates)


def require_estimated(fit: E) -> E:
    if not isinstance(fit, Estimates):
        raise TypeError(f"expected the result of fit(), not {type(fit).__name__}")
    basis = basis_of(fit)
    if basis.record.method == "given" or basis.record.rows != len(basis.sample.index):
        raise ValueError(
            "these parameters were not estimated on this sample, as after evaluate(), update() or apply(); call fit()"
        )
    if basis.record.penalty is not None:
        raise ValueError(
            "tests, profiles and the bootstrap need a maximum of the likelihood itself; fit without `penalty`, or "
            "give it as a prior to sample_posterior()"
        )
    return fit


def basis_of(fit: Estimates) -> Basis:
    """The library's one way into a fit."""
    return fit._basis  # noqa: SLF001
