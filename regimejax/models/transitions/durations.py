"""Regimes whose chance of ending depends on their age."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from regimejax.models.settings import INITIAL, regimes_setting
from regimejax.numerics.survival import log_chances_of_count
from regimejax.parameters.constraints import Ratio
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parameters.guess import Guess
from regimejax.parts.capabilities.common import Nested, Nesting
from regimejax.parts.catalogue import Flag, offered
from regimejax.parts.checks import one_of, whole_number
from regimejax.parts.data import Dims
from regimejax.parts.spells import LogChances, Spells
from regimejax.parts.structure import setting
from regimejax.parts.transition import TransitionTraits

MAX_CAP = 5000

_CAP = Flag("the age from which the chance of leaving a regime stays the same", metavar="N")
_LAW = Flag("the law of a spell's length, less one")


def _cap_setting(least: int) -> Any:
    return setting(check=lambda value: whole_number(value, "cap", least, MAX_CAP), flag=_CAP, show="cap={}".format)


@offered("duration")
class DurationDependent(Spells, Nesting):
    """A regime of age d goes on with the chance logistic(stay_intercept + stay_slope d), as in Durland and McCurdy.

    A negative slope makes old spells likelier to end, and a slope of zero is `Markov`.

    Args:
        regimes: The number of regimes.
        cap: The age from which that chance stays the same. A spell's first period has age 1.
    """

    regimes: int = regimes_setting(2, default=dataclasses.MISSING)
    cap: int = _cap_setting(2)

    def declare_hazards(self) -> Sequence[Declaration]:
        shape, unit = (self.regimes,), self.cap**-0.5

        def intercept(guess: Guess, params: Params) -> Any:
            stay = np.diag(guess.transition)
            return np.log(stay / (1 - stay)) - params["stay_slope"] * np.minimum(0.5 / (1 - stay), self.cap)

        def slope(guess: Guess, _: Params) -> Any:
            return guess.jitter(unit, shape)

        return (
            Declaration("stay_intercept", shape, ("regime",), intercept, origin=lambda *_: 2.0),
            Declaration("stay_slope", shape, ("regime",), slope, unit=lambda _: unit),
        )

    def log_chances(self, params: Params) -> tuple[LogChances, LogChances]:
        odds = params["stay_intercept"][:, None] + params["stay_slope"][:, None] * jnp.arange(1, self.cap + 1)
        return jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds)

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("no duration dependence", {"stay_slope": 0.0})]


@offered("semi-markov")
class SemiMarkov(Spells, Nesting):
    """Each spell draws its length L, whose mean is the regime's `length`.

    L - 1 is negative binomial, with the mean m = length - 1 and the variance m + m^2 / size. A `size` over one makes
    old spells likelier to end, and a size of one is `Markov`. The sample's last spell is left unfinished.

    Args:
        regimes: The number of regimes.
        cap: The age beyond which the law's tail is geometric. A fit warns if doubling it would matter.
        law: "negative-binomial", or "poisson", which has no `size`.
        initial: "stationary", over the ages too, or "fresh", which opens a spell at row 0 in each regime equally.
    """

    regimes: int = regimes_setting(2, default=dataclasses.MISSING)
    cap: int = _cap_setting(2)
    law: Literal["negative-binomial", "poisson"] = setting(
        "negative-binomial", one_of, "law", "negative-binomial", "poisson", flag=_LAW
    )
    initial: Literal["stationary", "fresh"] = setting(
        "stationary", one_of, "initial", "stationary", "fresh", flag=INITIAL
    )

    @property
    def traits(self) -> TransitionTraits:
        return dataclasses.replace(super().traits, gives_first_regime=self.initial == "fresh")

    def declare_hazards(self) -> Sequence[Declaration]:
        shape = (self.regimes,)

        def length(guess: Guess, _: Params) -> Any:
            return 1 / (1 - np.diag(guess.transition))

        def size(guess: Guess, _: Params) -> Any:
            return np.exp(guess.jitter(1.0, shape))

        found = [Declaration("length", shape, ("regime",), length, Ratio(10.0, 1e4, above=1.0))]
        if self.law != "poisson":
            found.append(Declaration("size", shape, ("regime",), size, Ratio(1.0, 1e3)))
        return found

    def log_chances(self, params: Params) -> tuple[LogChances, LogChances]:
        return log_chances_of_count(params["length"] - 1, None if self.law == "poisson" else params["size"], self.cap)

    def nested(self, dims: Dims) -> list[Nested]:
        return [Nested("no duration dependence", {"size": 1.0})]
