"""The weights of a variance recursion, whose ranges depend on one another and on the law of the errors."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from regimejax.numerics.arrays import namespace
from regimejax.parameters.constraints import Breaches, Constraint, Held, Marks, Values, angle_of, nearest_quarter

Column = Float[Any, "#K 1"]
Named = Mapping[str, Any]

LARGEST = 20.0
"""How far a search takes a weight that stationarity does not limit."""

_CAP = 1 - 1e-5
_KNEE = 0.5


def as_column(values: Any) -> Column:
    return namespace(values).reshape(values, (-1, 1))


def not_stationary(persistence: str, total: Any) -> str:
    return (
        f"{persistence} must be below one in each regime, but is {total}; lower them, or allow it with start='sample'"
    )


@dataclasses.dataclass(frozen=True, eq=False)
class WeightRule:
    """What the weights must meet together in each regime. None is negative, unless `signed` says so.

    Attributes:
        names: The weights, in the order in which they are placed.
        costs: From the parameters in `needs` to what each weight is multiplied by in the persistence, which must
            be below one. None sets no such limit.
        persistence: That sum in words.
        signed: Whether `gamma` is added to `alpha`, and so may be as low as minus that.
    """

    names: tuple[str, ...]
    costs: Callable[[Named], Named] | None = None
    needs: tuple[str, ...] = ()
    persistence: str = ""
    signed: bool = False

    def ends(self, name: str, lows: Named, highs: Named, known: Named) -> tuple[Column, Column]:
        """The range of one weight, given the least and the most that each of the others can still be.

        Without costs it has no upper end.
        """
        costs = {} if self.costs is None else {each: as_column(cost) for each, cost in self.costs(known).items()}
        xp, low = namespace(dict(lows), dict(highs), dict(known), costs), np.zeros((1, 1))
        if self.signed and name == "alpha":
            low = xp.maximum(-highs["gamma"], 0.0)
        elif self.signed and name == "gamma":
            low = -highs["alpha"]
        if not costs:
            return low, low + np.inf
        high = (1 - sum(costs[each] * lows[each] for each in self.names if each != name)) / costs[name]
        if self.signed and name == "alpha":
            # Even the lowest gamma leaves alpha's weight on rises. Stopping at one keeps a shared gamma possible.
            high = xp.minimum(high, xp.minimum((1 - lows["beta"]) / (1 - costs["gamma"]), low + 1))
        return low, high

    def searched(self, low: Column, high: Column) -> tuple[Column, Column]:
        """The part of that range to which a search keeps."""
        return low, low + (LARGEST if self.costs is None else _CAP * (high - low))

    def breaches(self, values: Named, place: str = "") -> Iterator[tuple[Bool[Any, ""], Callable[[], str]]]:
        """Whether the values break each rule whatever the absent ones and the NaN entries turn out to be, and how."""
        xp = namespace(dict(values))
        if self.signed and "alpha" in values and "gamma" in values:
            on_falls = xp.ravel(values["alpha"]) + values["gamma"]
            yield (on_falls < -1e-12).any(), lambda: f"{place}alpha + gamma cannot be negative, but is {on_falls}"
        if self.costs is None or (xp is np and any(np.isnan(values.get(name, np.nan)).any() for name in self.needs)):
            return
        given = {name: xp.ravel(values.get(name, np.nan)) for name in self.names}
        least = {name: xp.nan_to_num(value) for name, value in given.items()}
        if self.signed:
            least["alpha"] = xp.where(xp.isnan(given["alpha"]), xp.maximum(-least["gamma"], 0.0), given["alpha"])
            least["gamma"] = xp.where(xp.isnan(given["gamma"]), -least["alpha"], given["gamma"])
        total = sum(xp.asarray(cost) * least[name] for name, cost in self.costs(values).items())
        yield xp.any(total >= 1), lambda: not_stationary(place + self.persistence, total)


@dataclasses.dataclass(frozen=True, eq=False)
class Weight(Constraint):
    """One of a rule's weights. Its range comes in `held`, and it moves on the scale of asinh."""

    rule: WeightRule
    name: str

    @property
    def partners(self) -> tuple[str, ...]:
        return tuple(each for each in self.rule.names if each != self.name)

    @property
    def is_regular_at_limits(self) -> bool:
        return self.name != "beta"

    @property
    def _is_signed(self) -> bool:
        return self.rule.signed and self.name == "gamma"

    def forward(self, u: Values, held: Held) -> Values:
        xp = namespace(u, held)
        a, b = xp.arcsinh(held.low / _KNEE), xp.arcsinh(held.high / _KNEE)
        return held.low + _KNEE * (xp.sinh(a + (b - a) * xp.sin(u) ** 2) - xp.sinh(a))

    def inverse(self, value: Values, held: Held) -> Values:
        xp = namespace(value, held)
        a, v, b = (xp.arcsinh(each / _KNEE) for each in (held.low, value, held.high))
        return angle_of((v - a) / xp.where(b > a, b - a, 1.0))

    def nearest_edge(self, u: Values, marks: Marks) -> Values:
        return nearest_quarter(u)

    def breaches(self, value: Values) -> Breaches:
        if not self._is_signed:
            yield (value < 0).any(), "cannot be negative"

    def limits(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        return -np.inf if self._is_signed else 0.0, 1.0 if self.name == "beta" else np.inf
