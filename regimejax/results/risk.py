"""The value at risk and the expected shortfall of either tail, from a law's quantiles and the means beside them."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from regimejax._warnings import warn
from regimejax.engines.base import Engine
from regimejax.engines.predictive import DRAWS
from regimejax.parts.checks import one_of, probability

Side = Literal["lower", "upper"]
Panel = Float[np.ndarray, "T N"]
Tail = Float[np.ndarray, "3 T N"]
"""The quantile at some level, and the means below and above it."""

FEWEST_FOR_SHORTFALL = 100
"""Draws in the tail. With these, the shortfall of a t with four degrees of freedom errs by about 5%."""


def lower_level(level: float) -> float:
    """A risk measure's level, for which 0.95 means the same as 0.05."""
    return min(probability(level), 1 - level)


class Risk(NamedTuple):
    """The chance of a loss, and whether that is a fall of y or a rise."""

    level: float
    tail: Side

    @classmethod
    def of(cls, level: float, tail: Any) -> "Risk":
        return cls(lower_level(level), one_of(tail, "tail", "lower", "upper"))

    @property
    def sign(self) -> int:
        """The loss is y times this."""
        return 1 if self.tail == "upper" else -1

    @property
    def below(self) -> float:
        """The probability below the quantile that bounds the tail."""
        return 1 - self.level if self.tail == "upper" else self.level

    def value(self, tail: Callable[[float], Tail]) -> Panel:
        return 0.0 + self.sign * tail(self.below)[0]

    def shortfall(self, tail: Callable[[float], Tail]) -> Panel:
        if np.isinf(found := tail(self.below)[2 if self.tail == "upper" else 1]).any():
            text = "the expected shortfall is infinite where the tails are too heavy for a mean; use value_at_risk()"
            warn("infinite_moment", text)
        return 0.0 + self.sign * found

    def check_one_step(self, engine: Engine, is_joint: bool = False) -> None:
        """For a shortfall one period ahead, whose draws are a fixed number if it has no closed form."""
        is_exact = engine.spec.exact_horizon and (engine.spec.exact_joint or not is_joint)
        if not is_exact and (count := self.level * DRAWS) < FEWEST_FOR_SHORTFALL:
            text = f"this model's shortfall at {self.level:g} rests on about {count:.0f} draws in each period"
            warn("few_draws", f"{text}, so it is rough; use a higher level, or forecast(1, draws=...) for one period")


def scaled(tail: Callable[[float], Tail], factor: Float[np.ndarray, "#T 1"] | float, level: float) -> Tail:
    """That of a multiple of one series. A negative one swaps its sides."""
    held = tail(level) if np.any(factor > 0) else 0.0
    short = tail(1 - level)[[0, 2, 1]] if np.any(factor < 0) else 0.0
    return factor * np.where(factor > 0, held, np.where(factor < 0, short, 0.0))
