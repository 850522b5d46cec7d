"""The finite filter as a tree of matrix products, whose depth is log T instead of T.

It does S times the arithmetic of the scan, so it pays only where many periods run at once, on an accelerator.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from regimejax.kernels.finite import Forward, Kernel
from regimejax.numerics.arrays import finite_max, log_sum


def _matrices(kernel: Kernel) -> tuple[Float[Array, "T S S"], Float[Array, " T"]]:
    """Each period's log kernel from state to state, with its largest entry taken out."""
    regimes, states, _ = kernel.edge.shape
    total = kernel.total()
    shift = finite_max(total, (0, 1))
    source, target = np.indices((states, states))
    width = states // regimes
    follows = target % width == source // regimes
    matrices = jnp.moveaxis(total - shift, -1, 0)[:, target // width, source]
    return jnp.where(follows, matrices, -jnp.inf), shift[0, 0]


def _product(left: Float[Array, "n S S"], right: Float[Array, "n S S"]) -> Float[Array, "n S S"]:
    return log_sum(left[..., None] + right[:, None], 2)


def loglikelihood(kernel: Kernel) -> Float[Array, ""]:
    """The same number as `finite.loglikelihood`."""
    matrices, shifts = _matrices(kernel)
    while len(matrices) > 1:
        paired = len(matrices) // 2 * 2
        matrices = jnp.concatenate([_product(matrices[:paired:2], matrices[1:paired:2]), matrices[paired:]])
    return log_sum(kernel.start[:, None] + matrices[0], (0, 1)) + shifts.sum()


def forward(kernel: Kernel) -> Forward:
    """The same result as `finite.forward`."""
    matrices, shifts = _matrices(kernel)
    joint = log_sum(kernel.start[:, None] + lax.associative_scan(_product, matrices), 1)
    sums = log_sum(joint, 1)
    after = (joint - sums[:, None]).T
    before = jnp.concatenate([kernel.start[:, None], after[:, :-1]], axis=1)
    return Forward(jnp.diff(sums, prepend=0.0) + shifts, before, after[:, -1])


def smooth(kernel: Kernel) -> tuple[Forward, Float[Array, "K S T"]]:
    """The same result as `finite.smooth`: the derivative with respect to an edge is its probability."""
    whole = Kernel(kernel.start, kernel.total(), jnp.zeros_like(kernel.node))
    return forward(kernel), jax.grad(loglikelihood)(whole).edge
