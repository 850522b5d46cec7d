"""Kim's filter, for a linear system whose matrices switch."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from regimejax.engines.systems import first_belief, largest_loadings
from regimejax.filters.arguments import Chain, as_array, finite, holds, launched, refuse, shaped, table
from regimejax.filters.hamilton import HamiltonFiltered
from regimejax.kernels import diffuse, kim
from regimejax.kernels.finite import smooth
from regimejax.kernels.kim import Belief, Sample, System
from regimejax.kernels.kim_smoother import chain_of, state_laws
from regimejax.numerics.arrays import is_traced, namespace, safe_log
from regimejax.numerics.matrices import is_covariance
from regimejax.parameters.constraints import Breaches
from regimejax.parameters.validity import nan_unless
from regimejax.parts.checks import one_of
from regimejax.parts.state_space import Initial
from regimejax.runtime.programs import program

Start = Literal["stationary", "diffuse"] | tuple[Float[ArrayLike, " n"], Float[ArrayLike, "n n"]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KimFiltered(HamiltonFiltered):
    """All that `HamiltonFiltered` has, with the state's `filtered_mean` and `filtered_covariance` over all regimes.

    After a diffuse start, an entry that is still unknown has an infinite variance.
    """

    filtered_mean: Float[Array, "T n"]
    filtered_covariance: Float[Array, "T n n"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KimSmoothed(KimFiltered):
    """All that `KimFiltered` and `HamiltonSmoothed` have, with `smoothed_mean` and `smoothed_covariance`."""

    smoothed: Float[Array, "T K"]
    pairs: Float[Array, "T-1 K K"]
    smoothed_mean: Float[Array, "T n"]
    smoothed_covariance: Float[Array, "T n n"]


class _Inputs(NamedTuple):
    y: Float[Any, "T N"]
    system: System
    chain: Chain
    given: tuple[Float[Any, " n"], Float[Any, "n n"]] | None
    """The state's law before row 0."""

    def breaches(self) -> Breaches:
        yield (abs(self.y) == np.inf).any(), "y holds an infinity; correct it, or mark it as missing with NaN"
        yield from (finite(name, values) for name, values in self.system._asdict().items())
        yield (self.system.noise < 0).any(), "noise holds variances, which cannot be negative"
        rule, shocks = "must be symmetric and positive semi-definite", self.system.shocks
        yield ~is_covariance(namespace(shocks).moveaxis(shocks, -1, 0)).all(), f"shocks {rule}"
        if self.given is not None:
            yield finite("the mean of start", self.given[0])
            yield ~is_covariance(self.given[1]), f"the covariance of start {rule}"


def _checked(y: Any, matrices: tuple, transition: Any, initial: Any, start: Any) -> _Inputs:
    y = as_array(y, "y")
    y = table(y[:, None] if y.ndim == 1 else y, "y", "N", "series")
    (length, series), (regimes, size) = y.shape, (as_array(transition, "transition"), as_array(matrices[1], "dynamics"))
    regimes, size = ((1, *each.shape)[-1] for each in (regimes, size))
    shapes = ((size,), (size, size), (size, size), (series,), (series, size), (series,))
    reason, found = f"for {regimes} regimes, a state of {size}, {series} series and {length} periods", []
    for name, values, own in zip(System._fields, matrices, shapes, strict=True):
        array = shaped(values, name, [own, (regimes, *own), (length, regimes, *own), (length, 1, *own)], reason)
        found.append(namespace(array).moveaxis(array[(None,) * (2 + len(own) - array.ndim)], 0, -1))
    given = None
    if isinstance(start, str) or not isinstance(start, tuple | list) or len(start) != 2:
        one_of(start, "start, unless it is a pair (mean, covariance),", "stationary", "diffuse")
    else:
        mean, covariance = start
        given = (
            shaped(mean, "the mean of start", shapes[:1], reason),
            shaped(covariance, "the covariance of start", shapes[1:2], reason),
        )
    inputs = _Inputs(y, System(*found), Chain.of(transition, initial, length, regimes, "the input"), given)
    if not is_traced(inputs):
        refuse(inputs.breaches())
    return inputs


def _overall(shares: Float[Array, "T K"], mean: Array, covariance: Array, is_unknown: Bool[Array, "T n"]) -> tuple:
    mean, covariance = kim.merged(shares, mean, covariance)
    return mean, jnp.where(is_unknown[..., None] & np.eye(mean.shape[1], dtype=bool), jnp.inf, covariance)


def _prepared(kind: str, inputs: _Inputs) -> tuple[Initial, Belief, Sample]:
    y, system, chain, given = inputs
    (length, size), moves = (len(y), system.constant.shape[1]), chain.matrices.T
    if chain.initial is not None:  # the regime before row 0 is then row 0's
        moves = jnp.where(np.arange(length) == 0, np.eye(len(moves))[..., None], moves)
    initial, seen = Initial(*given) if given else Initial(diffuse=size * (kind == "diffuse")), ~jnp.isnan(y.T)
    if kind == "traced":  # a root would keep more digits of a vague start, but has no derivative at a singular one
        laws = (jnp.broadcast_to(each, (len(moves), *each.shape)) for each in given or ())
        belief = Belief(safe_log(chain.first), *laws)
    else:
        belief = first_belief(initial, safe_log(chain.first), system)
    reach = largest_loadings(system) if initial.diffuse else None
    return (
        initial,
        belief,
        Sample(system, safe_log(moves), jnp.where(seen, y.T, 0.0), seen, jnp.ones(length, bool), reach),
    )


@program(0, 1)
def _kim(smoothing: bool, kind: str, inputs: _Inputs) -> KimFiltered:
    initial, start, sample = _prepared(kind, inputs)

    def contributions(scores: kim.Scores) -> Float[Array, " T"]:
        return jnp.where(kim.is_scored(sample, scores, initial.diffuse, 0), scores.contributions, 0.0)

    scores, beliefs = kim.forward(start, sample)
    after = kim.before_and_after(beliefs)[1]
    filtered, is_unknown = jnp.exp(after.log_shares), jnp.zeros(after.mean[:, 0].shape, bool)
    if after.unknown is not None:
        is_unknown = diffuse.entries(after.unknown).any(1)
    found = KimFiltered(
        contributions(kim.scores(start, sample)).sum(),
        contributions(scores),
        jnp.exp(kim.log_predicted(beliefs, sample)).T,
        filtered,
        *_overall(filtered, after.mean, after.whole_covariance, is_unknown),
    )
    if smoothing:
        edges = smooth(chain_of(beliefs, sample))[1]
        smoothed, laws = edges.sum(1).T, state_laws(beliefs, sample, edges, initial.is_stationary)
        mean, covariance = _overall(smoothed, *laws)
        found = KimSmoothed(
            **vars(found), smoothed=smoothed, pairs=edges.T[1:], smoothed_mean=mean, smoothed_covariance=covariance
        )
    return nan_unless(holds(inputs) & holds(inputs.chain), found)


def _run(smoothing: bool, y: Any, matrices: tuple, transition: Any, initial: Any, start: Any) -> Any:
    inputs = _checked(y, matrices, transition, initial, start)
    kind = start if inputs.given is None else "traced" if is_traced(inputs.given) else "given"
    found = launched(_kim, smoothing, kind, inputs)
    if kind == "stationary" and not is_traced(found) and np.isnan(found.loglikelihood):
        raise ValueError(
            "dynamics has a unit or explosive root, so the state has no stationary start; use start='diffuse' or a "
            "pair (mean, covariance)"
        )
    return found


def kim_filter(
    y: Float[ArrayLike, "T *N"],
    constant: Float[ArrayLike, "... n"],
    dynamics: Float[ArrayLike, "... n n"],
    shocks: Float[ArrayLike, "... n n"],
    level: Float[ArrayLike, "... N"],
    loadings: Float[ArrayLike, "... N n"],
    noise: Float[ArrayLike, "... N"],
    transition: Float[ArrayLike, "*T K K"],
    initial: Float[ArrayLike, " K"] | None = None,
    *,
    start: Start = "stationary",
) -> KimFiltered:
    """Kim's filter, for a hidden state x_t and a hidden regime that chooses the matrices.

    x_t = constant + dynamics x_{t-1} + N(0, shocks), and y_t = level + loadings x_t + N(0, diag(noise)). Each of those
    six has the shape below if all regimes share it, a first axis (K,) if it switches, and first axes (T, K) or (T, 1)
    if it moves with time.

    Args:
        y: With the shape (T, N), or (T,) for one series. NaN marks a missing cell.
        constant, dynamics, shocks: With the shapes (n,), (n, n) and (n, n). `shocks` may be singular.
        level, loadings, noise: With the shapes (N,), (N, n) and (N,). `noise` holds variances, which may be zero.
            Errors that are correlated belong in the state.
        transition, initial: As in `hamilton_filter`.
        start: The state's law before row 0: "stationary" in each regime, "diffuse", or a pair (mean, covariance).
            The rows that go to learn a diffuse state contribute nothing.
    """
    return _run(False, y, (constant, dynamics, shocks, level, loadings, noise), transition, initial, start)


def kim_smoother(
    y: Float[ArrayLike, "T *N"],
    constant: Float[ArrayLike, "... n"],
    dynamics: Float[ArrayLike, "... n n"],
    shocks: Float[ArrayLike, "... n n"],
    level: Float[ArrayLike, "... N"],
    loadings: Float[ArrayLike, "... N n"],
    noise: Float[ArrayLike, "... N"],
    transition: Float[ArrayLike, "*T K K"],
    initial: Float[ArrayLike, " K"] | None = None,
    *,
    start: Start = "stationary",
) -> KimSmoothed:
    """What `kim_filter` returns, with the regimes' probabilities and the state's moments given all the rows."""
    return _run(True, y, (constant, dynamics, shocks, level, loadings, noise), transition, initial, start)
