"""The result of a test."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from regimejax.hypotheses import mixtures
from regimejax.parts.checks import probability


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The result of a test.

    Attributes:
        name: The test.
        statistic: Its statistic.
        p_value: The chance of one as extreme under the null hypothesis.
        distribution: Where the p-value comes from, in words.
        df: The number of restrictions, if the distribution is chi-squared or a mixture of them.
        draws: The bootstrapped statistics, if it is bootstrapped.
    """

    name: str
    statistic: float
    p_value: float
    distribution: str
    df: int | None = None
    draws: Float[np.ndarray, " replications"] | None = None
    _critical: Callable[[float], float] = dataclasses.field(default=float, compare=False)

    def critical_value(self, size: float = 0.05) -> float:
        """The value beyond which a test of this size rejects."""
        return self._critical(probability(size, "size"))

    def __repr__(self) -> str:
        return f"{self.name}: statistic {self.statistic:.4g}, p-value {self.p_value:.4g} ({self.distribution})"


def asymptotic(name: str, statistic: float, interior: int, boundary: int) -> Verdict:
    critical = functools.partial(mixtures.critical_value, interior=interior, boundary=boundary)
    p_value, text = mixtures.p_value(statistic, interior, boundary), mixtures.describe(interior, boundary)
    return Verdict(name, statistic, p_value, text, interior + boundary, None, critical)


def _bootstrap_critical(draws: Float[np.ndarray, " replications"], size: float) -> float:
    rank = int(np.ceil((1 - size) * (len(draws) + 1) - 1e-9))
    return float(np.append(np.sort(draws), np.inf)[rank - 1])


def bootstrapped(name: str, statistic: float, draws: Float[np.ndarray, " replications"], why: str = "") -> Verdict:
    p_value = float((1 + np.sum(draws >= statistic - 1e-9)) / (1 + len(draws)))
    text = f"bootstrap of {len(draws)} samples{f', because {why}' if why else ''}"
    return Verdict(name, statistic, p_value, text, None, draws, functools.partial(_bootstrap_critical, draws))
