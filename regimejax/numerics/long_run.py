"""The long-run covariance of a series, by Andrews and Monahan's prewhitened quadratic spectral estimator.

Many series are done at once. Each holds its own number of `rows`, and zeros after them.
"""

import numpy as np
from jaxtyping import Float, Int

_LARGEST_ROOT = 0.97  # their limit, which keeps the recolouring finite


def _pairs(
    values: Float[np.ndarray, "B q n"], rows: Int[np.ndarray, " B"]
) -> tuple[Float[np.ndarray, "B q n-1"], Float[np.ndarray, "B q n-1"]]:
    """Each value that has one before it, and that one."""
    return values[..., 1:], values[..., :-1] * (np.arange(1, values.shape[-1]) < rows[:, None, None])


def _bandwidth(values: Float[np.ndarray, "B q n"], rows: Int[np.ndarray, " B"]) -> Float[np.ndarray, " B"]:
    """Andrews's choice, from an AR(1) fitted to each of the q."""
    now, before = _pairs(values, rows)
    slope = np.clip(np.vecdot(now, before) / np.vecdot(before, before), -_LARGEST_ROOT, _LARGEST_ROOT)
    weight = ((now - slope[..., None] * before) ** 2).sum(-1) ** 2 / (1 - slope) ** 4
    return 1.3221 * (rows * (weight * 4 * slope**2 / (1 - slope) ** 4).sum(-1) / weight.sum(-1)) ** 0.2


def _kernel_sum(values: Float[np.ndarray, "B q n"], rows: Int[np.ndarray, " B"]) -> Float[np.ndarray, "B q q"]:
    """The sum over all pairs of periods of their products, weighted by their distance."""
    from scipy.fft import next_fast_len

    length = values.shape[-1]
    angles = 1.2 * np.pi * np.arange(1, length) / np.maximum(_bandwidth(values, rows), 1e-9)[:, None, None]
    weights = np.insert(3 * (np.sin(angles) / angles - np.cos(angles)) / angles**2, 0, 0.5, axis=-1)
    size = next_fast_len(2 * length, real=True)
    one_sided = values @ np.fft.irfft(np.fft.rfft(weights, size) * np.fft.rfft(values, size), size)[..., :length].mT
    return one_sided + one_sided.mT


def long_run_covariance(values: Float[np.ndarray, "B q n"], rows: Int[np.ndarray, " B"]) -> Float[np.ndarray, "B q q"]:
    """Of q series that have mean zero, such as the regressors times their residuals."""
    size, (now, before) = values.shape[1], _pairs(values, rows)
    slopes = np.linalg.pinv(before @ before.mT, rtol=1e-13, hermitian=True) @ (before @ now.mT)
    root = np.abs(np.linalg.eigvals(slopes)).max(-1)
    slopes *= (_LARGEST_ROOT / np.maximum(root, _LARGEST_ROOT))[:, None, None]
    recolour = np.linalg.inv(np.eye(size) - slopes)
    whitened = _kernel_sum(now - slopes.mT @ before, rows - 1)
    return recolour.mT @ whitened @ recolour / (rows - 1 - size)[:, None, None]
