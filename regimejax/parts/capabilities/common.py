"""Capabilities that any kind of part may have."""

import abc
from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxtyping import ArrayLike

from regimejax._warnings import Diagnostic, with_code
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Dims

Symmetry = Callable[[Params], Params]
"""A map of the parameters that leaves the likelihood unchanged."""


class Nested(NamedTuple):
    """A smaller model that this one contains, whose fit makes a good start. Absent parameters are passed over.

    Attributes:
        label: What the smaller model has, as in "the same model with normal errors".
        held: The values at which parameters drop out.
        tied: The axes along which parameters are equal.
        among: The regimes to which the ties apply.
        always: False if it is worth fitting only where the likelihood has shown several optima.
    """

    label: str
    held: Mapping[str, ArrayLike] = {}
    tied: Mapping[str, tuple[int, ...]] = {}
    among: slice = slice(None)
    always: bool = True


class Nesting(abc.ABC):
    """A part that contains simpler ones. A fit then also starts from their optima, and so cannot end below them."""

    @abc.abstractmethod
    def nested(self, dims: Dims) -> list[Nested]:
        """The simpler models."""


class Doubting(abc.ABC):
    """An observation or a transition with valid parameters that deserve a warning."""

    @abc.abstractmethod
    def doubts(self, params: Params) -> list[str]:
        """The warnings for a fit to pass on."""


def diagnostics_of(params: Params, *parts: object) -> list[Diagnostic]:
    return with_code("own_part", (each for part in parts if isinstance(part, Doubting) for each in part.doubts(params)))


def nested_in(dims: Dims, *parts: object) -> list[Nested]:
    return [each for part in parts if isinstance(part, Nesting) for each in part.nested(dims)]
