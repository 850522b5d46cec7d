"""The ways to search that `fit` offers, and the check of a user's choice."""

from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, runtime_checkable

from regimejax.engines.base import Engine
from regimejax.engines.capabilities import allows_em
from regimejax.parts.checks import whole_number
from regimejax.parts.limits import MAX_REPEATS

STEPS = 2000


@runtime_checkable
class Optimiser(Protocol):
    """One of Optax's, such as `optax.adam(0.05)`."""

    @property
    def init(self) -> Any: ...

    @property
    def update(self) -> Any: ...


class Stepping(NamedTuple):
    """An Optax optimiser, and the most steps that it may take from each start."""

    optimiser: Optimiser
    steps: int


Method: TypeAlias = Literal["lbfgs", "em"] | Stepping


def name_of(method: Method) -> str:
    return "optax" if isinstance(method, Stepping) else method


def checked_method(engine: Engine, method: Any, steps: Any, is_penalised: bool) -> Method:
    if isinstance(method, Stepping):
        return method
    if isinstance(method, Optimiser):
        if engine.spec.is_discontinuous:
            raise ValueError("a gradient cannot see the jumps at the knots; use method='lbfgs', which smooths them")
        return Stepping(method, STEPS if steps is None else whole_number(steps, "steps", 1, MAX_REPEATS))
    if not isinstance(method, str) or method not in ("lbfgs", "em"):
        raise ValueError(
            f"method must be 'lbfgs' or 'em', or an Optax optimiser such as optax.adam(0.05), not {method!r:.60}"
        )
    if steps is not None:
        raise ValueError(f"steps is for an Optax optimiser, and method={method!r} stops by itself; leave steps out")
    if method == "lbfgs":
        return "lbfgs"
    if not allows_em(engine):
        raise ValueError(
            "EM needs Markov, ChangePoint or TimeVarying transitions, and no other hidden state; use method='lbfgs'"
        )
    if is_penalised:
        raise ValueError("EM takes no penalty; use method='lbfgs' or an Optax optimiser")
    return "em"
