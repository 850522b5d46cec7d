"""A portfolio's weights: given as numbers, or found by a rule from a forecast's mean and covariance."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax.numerics.matrices import outer

Weights = Float[np.ndarray, " N"]
Matrix = Float[np.ndarray, "N N"]
Rule = Callable[[Float[np.ndarray, " N"], Matrix], Weights]


def _minimum_variance(covariance: Matrix, long_only: bool) -> Weights:
    """The least of w' V w / 2 - sum(w) has the same direction as the least variance at a sum of one."""
    from scipy.optimize import nnls

    if not np.isfinite(covariance).all():
        raise ValueError("the forecast's variance is infinite, so none is least; bound `df` above 2, or give weights")
    deviations = np.sqrt(np.diag(covariance))
    factor = np.linalg.cholesky(covariance / outer(deviations, deviations) + 1e-13 * np.eye(len(covariance)))
    target = np.linalg.solve(factor, deviations.min() / deviations)
    found = (nnls(factor.T, target)[0] if long_only else np.linalg.solve(factor.T, target)) / deviations
    return found / found.sum()


_RULES: dict[str, Rule] = {
    "minimum-variance": lambda _, covariance: _minimum_variance(covariance, long_only=False),
    "long-minimum-variance": lambda _, covariance: _minimum_variance(covariance, long_only=True),
}


def as_weights(given: Any, names: tuple, may_be_zero: bool = False) -> Weights:
    if isinstance(given, str):
        if given != "equal":
            raise ValueError(f"weights by name must be one of {['equal', *_RULES]}, not {given!r:.60}")
        return np.full(len(names), 1 / len(names))
    if isinstance(given, Mapping | pd.Series):
        by_name = dict(given)
        if unknown := [name for name in by_name if name not in names]:
            raise ValueError(f"weights name {unknown}, but the series are {list(names)}")
        given = [by_name.get(name, 0.0) for name in names]
    try:
        weights = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (len(names),) or not np.isfinite(weights).all() or not (may_be_zero or weights.any()):
        raise ValueError(
            f"weights must be a finite number for each of {list(names)}, {'' if may_be_zero else 'not all zero, '}as "
            f"a list or by name; not {given!r:.60}"
        )
    return weights


def as_rule(given: Any, names: tuple, may_be_zero: bool = False) -> Rule | None:
    """None if the weights do not depend on the forecast. A user's function gets copies, under the series' names."""
    if isinstance(given, str) or not callable(given):
        return _RULES.get(given) if isinstance(given, str) else None
    labels = pd.Index(list(names))

    def rule(mean: Float[np.ndarray, " N"], covariance: Matrix) -> Weights:
        found = given(pd.Series(mean.copy(), labels), pd.DataFrame(covariance.copy(), labels, labels))
        return as_weights(found, names, may_be_zero)

    return rule
