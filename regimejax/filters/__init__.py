"""The models' own filters and smoothers, on plain arrays.

Each is pure, takes time as the first axis, and works under `jit`, `grad`, `hessian` and `vmap`. Entry [i, j] of a
transition matrix is the move from regime i to regime j. Invalid values raise an error, except under a transformation,
where they give NaN. A probability of exactly zero is taken to be part of the structure, and has no derivative.
"""

from regimejax.filters.breaks import breaks_filter, breaks_smoother
from regimejax.filters.hamilton import hamilton_filter, hamilton_smoother, sample_paths, viterbi
from regimejax.filters.kim import kim_filter, kim_smoother
from regimejax.filters.latent import latent_factor_filter, latent_factor_smoother

__all__ = [
    "breaks_filter",
    "breaks_smoother",
    "hamilton_filter",
    "hamilton_smoother",
    "kim_filter",
    "kim_smoother",
    "latent_factor_filter",
    "latent_factor_smoother",
    "sample_paths",
    "viterbi",
]
