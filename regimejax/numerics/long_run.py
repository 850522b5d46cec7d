"""The long-run covariance of a series, by Andrews and Monahan's prewhitened quadratic spectral estimator."""

import numpy as np
from jaxtyping import Float

_LARGEST_ROOT = 0.97  # their limit, which keeps the recolouring finite


def _bandwidth(values: Float[np.ndarray, "n q"]) -> float:
    """Andrews's choice, from an AR(1) fitted to each column."""
    now, before = values[1:], values[:-1]
    slope = np.clip((now * before).sum(0) / (before**2).sum(0), -_LARGEST_ROOT, _LARGEST_ROOT)
    weight = ((now - slope * before) ** 2).mean(0) ** 2 / (1 - slope) ** 4
    return 1.3221 * float(len(values) * (weight * 4 * slope**2 / (1 - slope) ** 4).sum() / weight.sum()) ** 0.2


def _kernel_sum(values: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "q q"]:
    """The sum over all pairs of periods of their products, weighted by their distance."""
    rows = len(values)
    angles = 1.2 * np.pi * np.arange(1, rows) / max(_bandwidth(values), 1e-9)
    weights = 3 * (np.sin(angles) / angles - np.cos(angles)) / angles**2
    size = 1 << (2 * rows).bit_length()
    spectrum = np.fft.rfft(np.append(0.5, weights), size)[:, None] * np.fft.rfft(values, size, axis=0)
    one_sided = values.T @ np.fft.irfft(spectrum, size, axis=0)[:rows]
    return one_sided + one_sided.T


def long_run_covariance(values: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "q q"]:
    """Of columns that have mean zero, such as the q regressors times their residuals."""
    size = values.shape[1]
    slopes = np.linalg.lstsq(values[:-1], values[1:])[0]
    if (root := np.abs(np.linalg.eigvals(slopes)).max()) > _LARGEST_ROOT:
        slopes *= _LARGEST_ROOT / root
    whitened = values[1:] - values[:-1] @ slopes
    recolour = np.linalg.inv(np.eye(size) - slopes)
    return recolour.T @ _kernel_sum(whitened) @ recolour / (len(whitened) - size)
