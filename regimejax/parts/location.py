"""Observations that are a mean plus a scaled error, and those whose shock can move the regimes."""

import abc
import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from regimejax.numerics import logarithm
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Dims
from regimejax.parts.errors import Errors
from regimejax.parts.laws import NORMAL
from regimejax.parts.observation import Density, Observation
from regimejax.parts.rows import Rows


@dataclasses.dataclass(frozen=True, kw_only=True)
class Located(Density):
    """The density of a `LocationScale` observation. For one series, `single_series` builds it.

    Attributes:
        mean: Each series' mean.
        scale: What multiplies its error.
        errors: The law of that error, with parameters that broadcast against the mean.
        shock: Under `Feedback`, the mean of the standard normal shocks given the row, or zero if it is missing.
        shock_variance: Their variance given the row, which is one if it is missing.
    """

    mean: Float[Array, "H N T"]
    scale: Float[Array, "H N #T"]
    errors: Errors = NORMAL
    shock: Float[Array, "D H T"] | None = None
    shock_variance: Float[Array, "#H T"] | None = None


class LocationScale(Observation):
    """An observation in which each series is mean + scale x error.

    It gets exact predictions, quantiles and transforms, the wild bootstrap, and its `draw`.
    """

    @abc.abstractmethod
    def density(self, params: Params, rows: Rows) -> Located:
        """The density of each row given those before it, with its mean and scale."""

    def noise(self, params: Params, key: PRNGKeyArray, dims: Dims, length: int) -> Float[Array, "n T"]:
        """All the random numbers behind a simulation, with any shocks first. By default, a normal for each series."""
        return jax.random.normal(key, (dims.y, length))

    def emit(self, params: Params, density: Located, noise: Float[Array, "n T"]) -> Float[Array, "H N T"]:
        """y from those numbers. By default, mean + scale x noise."""
        return density.mean + density.scale * noise

    def draw(self, params: Params, rows: Rows, key: PRNGKeyArray) -> Float[Array, "H N T"]:
        """A draw from each row's density, by `noise` and `emit`."""
        noise = self.noise(params, key, Dims(len(rows.seen), rows.columns, 0), rows.length)
        return self.emit(params, self.density(params, rows), noise)


class Feedback(LocationScale):
    """An observation with a standard normal shock, which an endogenous transition can respond to."""

    def refuses_feedback(self, contemporaneous: bool) -> str | None:
        """Why its settings rule out a response in the same period, or in a later one, if they do."""
        return None

    def unexplained(self, params: Params) -> float:
        """The least variance that the shock keeps once a whole row is seen. By default, none."""
        return 0.0


def single_series(
    rows: Rows,
    mean: Float[Array, "H #T"],
    scale: Float[Array, "H #T"],
    errors: Errors = NORMAL,
    carry: PyTree[Array] = None,
) -> Located:
    """The density of one series that is mean + scale x error. The errors' parameters have the shape (H, 1)."""
    shock = rows.residuals(mean) * (1 / scale)
    return Located(
        errors.log_density(shock) - logarithm.log(scale),
        carry,
        mean=jnp.broadcast_to(mean, shock.shape)[:, None],
        scale=scale[:, None],
        errors=Errors(errors.law, {name: value[:, None] for name, value in errors.shape.items()}),
        shock=shock[None],
        shock_variance=1.0 - rows.seen,
    )
