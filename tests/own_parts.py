"""Parts as a user would write them, against `regimejax.parts` alone."""

import pathlib
import re

import jax
import jax.numpy as jnp
from jax.scipy import special, stats

import regimejax as rj
from regimejax import parts

_PAGE = pathlib.Path(__file__).parent.parent / "docs" / "writing-a-model.md"
MANUALS_TEXT = re.search(r"^```python\n(.*?)^```", _PAGE.read_text(), flags=re.M | re.S)[1]


def defined_by(text):
    """The class `Laplace`, as a program with this text defines it."""
    namespace = {"__name__": __name__}
    exec(text, namespace)
    return namespace["Laplace"]


Laplace = defined_by(MANUALS_TEXT)


class BareCounts(parts.Observation):
    """The least that an observation can give."""

    def declare(self, dims, regimes):
        return [rj.Parameter("rate", [2.0 + 3 * k for k in range(regimes)], "positive")]

    def density(self, params, rows):
        return parts.Density(stats.poisson.logpmf(rows.y, params["rate"][:, None]))

    def draw(self, params, rows, key):
        return jax.random.poisson(key, params["rate"][:, None], (rows.regimes, rows.length))


class Counts(BareCounts, parts.Marginals):
    def moments(self, params, rows):
        rate = jnp.broadcast_to(params["rate"][:, None], (rows.regimes, rows.length))
        return rate, rate

    def below(self, params, rows, limit):
        rate = params["rate"][:, None]
        return stats.poisson.cdf(jnp.floor(limit), rate), rate * stats.poisson.cdf(jnp.floor(limit) - 1, rate)


class LocalLevel(parts.LocationScale, parts.Recursive):
    """Each regime runs its own Kalman filter for a random walk seen through noise."""

    traits = parts.ObservationTraits(recursive=True)

    def declare(self, dims, regimes):
        return [parts.declare_scale("noise", regimes), parts.declare_scale("drift", regimes)]

    def start(self, params):
        return jnp.zeros_like(params["noise"]), jnp.full_like(params["noise"], 10.0)

    def density(self, params, rows):
        def step(belief, period):
            (level, variance), (y, seen) = belief, period
            total = variance + params["noise"] ** 2
            gain = seen * variance / total
            return (level + gain * (y - level), (1 - gain) * variance + params["drift"] ** 2), (level, total)

        (mean, variance), carry = rows.scan(step, (rows.y[0], rows.seen[0]))
        return parts.single_series(rows, mean, jnp.sqrt(variance), carry=carry)


class Sticky(parts.Transition):
    """One chance of staying, and equal chances of going anywhere else."""

    regimes: int = 2

    @property
    def traits(self):
        return parts.TransitionTraits(regimes=self.regimes)

    def declare(self, dims):
        return [rj.Parameter("stay", 0.8, "probability")]

    def log_moves(self, params, context):
        stays = jnp.arange(self.regimes)[:, None, None] == context.past[0]
        return jnp.log(jnp.where(stays, params["stay"], (1 - params["stay"]) / (self.regimes - 1)))


class OwnStudent(parts.ErrorLaw):
    """Student's t, with its variance and tails left to the defaults."""

    def declare(self, regimes, needs_variance):
        return [parts.for_each_regime(rj.Parameter("df", 8.0, (2.1, 100.0)), regimes)]

    def log_density(self, shape, errors):
        df = shape["df"]
        constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - jnp.log(df * jnp.pi) / 2
        return constant - (df + 1) / 2 * jnp.log1p(errors**2 / df)

    def draw(self, shape, key, size):
        return jax.random.t(key, shape["df"], size)


class Leverage(parts.Volatility):
    """A variance that answers only to bad news."""

    def declare(self, regimes, law):
        own = [rj.Parameter("base", 0.3, "positive"), rj.Parameter("fear", 0.2, (0.0, 0.6))]
        return [parts.for_each_regime(each, regimes) for each in (*own, rj.Parameter("memory", 0.4, (0.0, 0.7)))]

    def long_run_variance(self, params):
        return params["base"] / (1 - params["fear"] / 2 - params["memory"])

    def advance(self, params, carry, news):
        bad = jnp.where(news.seen, news.residual < 0, 0.5)
        return params["base"] + params["fear"] * bad * news.square + params["memory"] * carry
