"""The two error laws that the engines themselves need: the normal and Student's t."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from regimejax.numerics.arrays import namespace
from regimejax.numerics.special import log_normal_pdf, log_student_pdf, normal_cdf, student_cdf
from regimejax.parameters.constraints import DegreesOfFreedom
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parts.capabilities.common import Nested, Nesting
from regimejax.parts.catalogue import offered
from regimejax.parts.data import Dims
from regimejax.parts.errors import ErrorLaw, Errors, Values


class Symmetric(ErrorLaw):
    """One of our own symmetric laws. Their densities need no check, and also work on NumPy's arrays."""

    @property
    def is_symmetric(self) -> bool:
        return True

    def doubts(self, shape: Params) -> list[str]:
        return []


@offered("normal")
class Normal(Symmetric):
    """The standard normal."""

    def log_density(self, shape: Params, errors: Values) -> Values:
        return log_normal_pdf(errors)

    def draw(self, shape: Params, key: PRNGKeyArray, size: tuple[int, ...]) -> Values:
        return jax.random.normal(key, size)

    def variance(self, shape: Params) -> Float[ArrayLike, "..."]:
        return 1.0

    def below(self, shape: Params, limit: Values) -> tuple[Values, Values]:
        return normal_cdf(limit), -jnp.exp(log_normal_pdf(limit))

    def downside(self, shape: Params) -> tuple[Float[Any, "#K"], Float[Any, "#K"]]:
        return -1 / math.sqrt(2 * math.pi), 0.5


@offered("t")
class StudentT(Symmetric, Nesting):
    """Student's t with `df` degrees of freedom and a scale of one."""

    def declare(self, regimes: int, needs_variance: bool) -> Sequence[Declaration]:
        def start(guess: Guess, _: Params) -> Float[np.ndarray, " K"]:
            return 8 * np.exp(guess.jitter(0.4, (regimes,)))

        tails = DegreesOfFreedom(2.0, 2.05) if needs_variance else DegreesOfFreedom(0.0, 1.05)
        return [Declaration("df", (regimes,), ("regime",), start, tails)]

    def log_density(self, shape: Params, errors: Values) -> Values:
        return log_student_pdf(errors**2, shape["df"], shape["df"])

    def draw(self, shape: Params, key: PRNGKeyArray, size: tuple[int, ...]) -> Values:
        return jax.random.t(key, shape["df"], size)

    def variance(self, shape: Params) -> Float[ArrayLike, "..."]:
        df, xp = shape["df"], namespace(shape)
        return xp.where(df > 2, df / xp.where(df > 2, df - 2, 1.0), np.inf)

    def downside(self, shape: Params) -> tuple[Float[Any, "#K"], Float[Any, "#K"]]:
        df, xp = shape["df"], namespace(shape)
        return -xp.sqrt(df * (df - 2)) / (df - 1) * xp.exp(log_student_pdf(0 * df, df, df)), 0.5

    def below(self, shape: Params, limit: Values) -> tuple[Values, Values]:
        df, density = shape["df"], jnp.exp(self.log_density(shape, limit))
        return student_cdf(limit, df), jnp.where(df > 1, -(df + limit**2) / (df - 1) * density, -jnp.inf)

    def least_df(self, shape: Params) -> float:
        return namespace(shape).min(shape["df"])

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("normal errors", {"df": np.inf})]


NORMAL = Errors(Normal(), {})
