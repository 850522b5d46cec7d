"""The Wald test."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from regimejax.parameters.declaration import Params, as_values
from regimejax.results.doubts import JUMPS
from regimejax.results.fit import Fit
from regimejax.results.fitting import announce
from regimejax.results.labels import entries
from regimejax.studies import nulls
from regimejax.studies.premises import caveats, require_estimated
from regimejax.studies.verdict import Verdict, asymptotic

_MOST_STEPS = 80
_LONGEST_TURN = 0.3  # of a coordinate that folds
_EDGE = "the null puts a parameter on the edge of its range, or beyond it"


class _Restrictions:
    """A function of all P entries that is zero under the null."""

    def __init__(self, fit: Fit, given: Mapping[str, Any] | Callable[[Params], Any]) -> None:
        self._problem = fit._problem
        self._given = given if callable(given) else _targets(fit, given)

    def _call(self, params: Params) -> Any:
        assert callable(self._given)
        return jnp.ravel(jnp.asarray(self._given(params)))

    def gaps(self, values: Float[np.ndarray, " P"]) -> Float[np.ndarray, " m"]:
        if not callable(self._given):
            return (values - self._given)[~np.isnan(self._given)]
        return np.asarray(self._call(jax.device_put(self._problem.layout.unflatten(values))))

    def jacobian(self, values: Float[np.ndarray, " P"]) -> Float[np.ndarray, "m P"]:
        if not callable(self._given):
            return np.eye(len(values))[~np.isnan(self._given)]
        params = self._problem.layout.unflatten(values)
        blocks = jax.tree.map(np.asarray, jax.jacfwd(self._call)(jax.device_put(params)))
        return np.concatenate([blocks[name].reshape(-1, value.size) for name, value in params.items()], axis=1)

    def entries(self, vector: np.ndarray) -> Float[np.ndarray, " P"]:
        return self._problem.layout.flatten(self._problem.params(vector))

    def slopes(self, vector: np.ndarray) -> Float[np.ndarray, "m n"]:
        """The derivative with respect to the coordinates."""
        shifts = 1e-6 * np.eye(len(vector))
        moved = np.array([self.entries(vector + shift) - self.entries(vector - shift) for shift in shifts]) / 2e-6
        return np.nan_to_num(self.jacobian(self.entries(vector)) @ moved.T)

    def solve(self, start: np.ndarray) -> tuple[np.ndarray, bool]:
        """A point of the null near the start, by Gauss-Newton steps, and whether there is one.

        The coordinates keep to the ties and constraints, and the steps move only those that they must.
        """
        vector, folds = start, np.isfinite(self._problem.layout.nearest_edges(start))
        scales = np.linalg.norm(self.slopes(start), axis=1)
        scales = np.where(scales > 0, scales, 1.0)

        def distance(vector: np.ndarray) -> float:
            return float(np.linalg.norm(self.gaps(self.entries(vector)) / scales))

        for _ in range(_MOST_STEPS):
            gaps = self.gaps(self.entries(vector)) / scales
            step = -np.linalg.lstsq(self.slopes(vector) / scales[:, None], np.nan_to_num(gaps), rcond=1e-9)[0]
            step /= max(np.abs(step * folds).max() / _LONGEST_TURN, 1.0)
            if np.abs(step).max() < 1e-10:
                break
            nearer = (vector + step * 0.5**n for n in range(20))
            if (found := next((each for each in nearer if distance(each) < np.linalg.norm(gaps)), None)) is None:
                break
            vector = found
        return vector, distance(vector) < 1e-7


def _targets(fit: Fit, restrictions: Mapping[str, Any]) -> Float[np.ndarray, " P"]:
    """The null values of the entries that are tested, and NaN for the rest."""
    numbered = entries(fit._engine, fit._columns._replace(regimes=()))
    layout, labels = fit._layout, {entry.label: entry.position for entry in (*numbered, *fit._entries)}
    declared = {d.name: d for d in layout.declarations}
    target = np.full(len(layout.free), np.nan)
    for name, value in restrictions.items():
        if name in declared:
            layout.unflatten(target)[name][...] = as_values(declared[name], value, "restrictions", broadcast=True)
        elif name in labels:
            target[labels[name]] = value
        else:
            raise ValueError(
                f"restrictions name {name!r}; use one of {list(declared)} or a label from fit.table(), "
                f"such as {fit._shown[0][0]!r}"
            )
    return target


def _refuse(reason: str) -> None:
    raise ValueError(f"a Wald test is not valid here: {reason}; fit the restricted model and use likelihood_ratio()")


def _zero_variances(fit: Fit, restrictions: _Restrictions) -> tuple[Bool[np.ndarray, " P"], bool]:
    """The variances that the null sets to zero, and whether it can hold. Any other irregular null is refused."""
    problem = fit._problem
    start = problem.layout.pack(fit.params, problem.frame, inward=True)
    null, solved = restrictions.solve(start)
    on_edge = problem.layout.flatten(problem.layout.on_boundary(null, nulls.at_edge(problem, null), problem.frame))
    if (on_edge & ~nulls.vanishing(problem)).any() or (on_edge.any() and not solved):
        _refuse(_EDGE)
    if not solved:
        return on_edge, False
    fewer = problem.engine.distinct_regimes(problem.params(null)) < problem.engine.distinct_regimes(fit.params)
    if fewer or nulls.loses_identification(problem, null):
        _refuse(nulls.UNIDENTIFIED)
    if on_edge.sum() > 1 and not nulls.uncorrelated(fit._record.covariance, on_edge):
        _refuse(nulls.CORRELATED)
    there, here = (np.linalg.norm(restrictions.jacobian(restrictions.entries(v)), axis=1) for v in (null, start))
    if (there < 1e-6 * here).any():
        raise ValueError(
            "a restriction's derivative vanishes under the null, so the statistic is not chi-squared; "
            "write it without the square or power, as a - b for (a - b) ** 2"
        )
    return on_edge, True


def wald(fit: Fit, restrictions: Mapping[str, Any] | Callable[[Params], Any]) -> Verdict:
    """Test restrictions on a fit's parameters, using its covariance.

    `restrictions` gives null values, either like `fixed` or by the labels of `fit.table()`. It can also be a JAX
    function of the parameters that is zero under the null, such as `lambda p: p["coef"][0] - p["coef"][1]`.
    Zeros in `coef_variance` are referred to a mixture of chi-squared distributions. Nulls under which the
    statistic has no standard distribution are refused, however they are written.
    """
    fit = require_estimated(fit)
    null = _Restrictions(fit, restrictions)
    values, covariance = fit._layout.flatten(fit.params), fit._record.covariance
    gap, jacobian = null.gaps(values), null.jacobian(values)
    involved, undefined = (jacobian != 0).any(0), np.isnan(np.diag(covariance))
    if not fit._layout.free[involved].any():
        raise ValueError("the restrictions involve no estimated parameter")
    if not (np.isfinite(gap).all() and np.isfinite(jacobian).all()):
        raise ValueError("the restrictions or their derivatives are not finite at the estimate; write them another way")
    zeros, can_hold = _zero_variances(fit, null)
    if (involved & undefined & ~(zeros & fit._record.boundary)).any():
        _refuse("a tested parameter has no standard error")
    # A variance that is estimated at its null value of zero adds nothing to the statistic, but still counts.
    spread = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    varies = np.diag(spread) > 0
    sd = np.sqrt(np.diag(spread)[varies])
    eigenvalues, vectors = np.linalg.eigh(spread[np.ix_(varies, varies)] / np.outer(sd, sd))
    rotated, independent = vectors.T @ (gap[varies] / sd), eigenvalues > 1e-10
    if not can_hold or not (independent.any() or zeros.any()):
        raise ValueError("the restrictions contradict each other, the model's ties or its fixed values, or are implied")
    doubts = caveats(fit)
    if fit._engine.blends:
        doubts.append(f"{JUMPS}, so this test rejects too often; use likelihood_ratio(), which bootstraps")
    announce(doubts)
    count, boundary = int(independent.sum() + (zeros & undefined).sum()), int(zeros.sum())
    statistic = float(np.sum(rotated[independent] ** 2 / eigenvalues[independent]))
    return asymptotic("Wald", statistic, count - boundary, boundary)
