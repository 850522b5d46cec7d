"""The setting `start`: the state's law before row 0."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from regimejax.parts.catalogue import Flag
from regimejax.parts.checks import one_of
from regimejax.parts.state_space import Initial
from regimejax.parts.structure import setting

Start = Literal["stationary", "diffuse"] | tuple


def covariance_problem(matrix: Float[np.ndarray, "n n"]) -> str | None:
    variances = np.diag(matrix)
    if not np.isfinite(matrix).all():
        return "is not finite"
    sd = np.sqrt(np.where(variances == 0, 1.0, np.abs(variances)))
    scaled = matrix / np.outer(sd, sd)
    if np.abs(scaled - scaled.T).max(initial=0.0) > 1e-8:
        return "is not symmetric"
    if np.linalg.eigvalsh(scaled).min(initial=0.0) < -1e-8:
        return f"is not positive semi-definite: it has the eigenvalue {np.linalg.eigvalsh(matrix).min():.3g}"
    return None


def _nested(values: Any) -> Any:
    return tuple(map(_nested, values)) if isinstance(values, list) else values


def _as_start(value: Any, *named: str) -> Any:
    if isinstance(value, str):
        return one_of(value, "start, unless it is a pair (mean, covariance),", *named)
    try:
        mean, covariance = (np.asarray(each, float) for each in value)
    except (TypeError, ValueError):
        mean = covariance = np.full((), np.nan)
    is_square = covariance.ndim == 0 or covariance.shape == (len(covariance),) * 2
    if mean.ndim > 1 or not is_square or not np.isfinite(mean).all():
        raise ValueError(
            f"start must be one of {list(named)} or a pair (mean, covariance): a vector and a matrix, either of which "
            f"may be one number for all entries; not {value!r:.60}"
        )
    if problem := covariance_problem(np.atleast_2d(covariance)):
        raise ValueError(f"the covariance of start {problem}")
    return _nested(mean.tolist()), _nested(covariance.tolist())


def start_setting(*named: str, flag: Flag | None = None) -> Any:
    """The first of the named starts is the default."""
    return setting(named[0], _as_start, *named, flag=flag)


def initial_of(start: Start, size: int, extra: int = 0) -> Initial:
    """For a state of `size`, which the model follows with `extra` entries that nothing carries over."""
    if isinstance(start, str):
        return Initial(diffuse=size if start == "diffuse" else 0)
    mean, covariance = map(np.array, start)
    if mean.shape not in ((), (size,)) or covariance.shape not in ((), (size, size)):
        raise ValueError(
            f"start has a mean of shape {mean.shape} and a covariance of shape {covariance.shape}, but the state has "
            f"{size} entries"
        )
    covariance = covariance if covariance.ndim else covariance * np.eye(size)
    return Initial(np.pad(mean + np.zeros(size), (0, extra)), np.pad(covariance, (0, extra)))
