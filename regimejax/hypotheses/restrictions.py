"""A null hypothesis as a function of the parameters, and the points that satisfy it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from regimejax.estimation.batch import Batch
from regimejax.estimation.information.inference import information_at
from regimejax.estimation.optimisers.local import evaluate
from regimejax.parameters.declaration import Params
from regimejax.parameters.validity import as_values
from regimejax.results.basis import Basis
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit
from regimejax.results.labels import entries
from regimejax.runtime.settings import check_usable

_MOST_STEPS = 80
_LONGEST_TURN = 0.3  # of a coordinate that folds
_SEARCH = {"maxiter": 40, "ftol": 1e-5}


class Loss(NamedTuple):
    """Twice the log-likelihood that a null gives up."""

    actual: float
    quadratic: float
    """What the Hessian at the estimate predicts."""


class Restrictions:
    """A function of all P entries that is zero under the null."""

    def __init__(self, fit: Fit, given: Mapping[str, Any] | Callable[[Params], Any]) -> None:
        self._problem = basis_of(fit).problem
        self._given = given if callable(given) else _targets(basis_of(fit), given)

    def _call(self, params: Params) -> Any:
        assert callable(self._given)
        check_usable()
        return jnp.ravel(jnp.asarray(self._given(params)))

    def gaps(self, values: Float[np.ndarray, " P"]) -> Float[np.ndarray, " m"]:
        if not callable(self._given):
            return (values - self._given)[~np.isnan(self._given)]
        return np.asarray(self._call(jax.device_put(self._problem.parameterization.unflatten(values))))

    def jacobian(self, values: Float[np.ndarray, " P"]) -> Float[np.ndarray, "m P"]:
        if not callable(self._given):
            return np.eye(len(values))[~np.isnan(self._given)]
        params = self._problem.parameterization.unflatten(values)
        blocks = jax.tree.map(np.asarray, jax.jacfwd(self._call)(jax.device_put(params)))
        return np.concatenate([blocks[name].reshape(-1, value.size) for name, value in params.items()], axis=1)

    def entries(self, vector: Float[np.ndarray, " n"]) -> Float[np.ndarray, " P"]:
        return self._problem.parameterization.flatten(self._problem.params(vector))

    def slopes(self, vector: Float[np.ndarray, " n"]) -> Float[np.ndarray, "m n"]:
        """The derivative with respect to the coordinates."""
        shifts = 1e-6 * np.eye(len(vector))
        moved = np.array([self.entries(vector + shift) - self.entries(vector - shift) for shift in shifts]) / 2e-6
        return np.nan_to_num(self.jacobian(self.entries(vector)) @ moved.T)

    def solve(self, start: Float[np.ndarray, " n"]) -> tuple[Float[np.ndarray, " n"], bool]:
        """A point of the null near the start, by Gauss-Newton steps, and whether there is one.

        The coordinates keep to the ties and constraints, and the steps move only those that they must.
        """
        vector, folds = start, np.isfinite(self._problem.parameterization.nearest_edges(start))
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

    def loss(self, estimate: Float[np.ndarray, " n"]) -> Loss | None:
        """What the null costs, or None if the search for its best point fails."""
        from scipy.optimize import minimize

        batch = Batch.of([self._problem])
        values, axes = np.linalg.eigh(information_at(batch, estimate[None])[0])
        root = axes / np.sqrt(np.maximum(values, 1.0))  # steps along its columns are about one standard error
        left, sizes, _ = np.linalg.svd(self.slopes(estimate) @ root, full_matrices=False)
        independent = sizes > 1e-7 * sizes[0]
        standardise = (left[:, independent] / sizes[independent]).T

        def gaps(steps: np.ndarray) -> np.ndarray:
            return standardise @ self.gaps(self.entries(estimate + root @ steps))

        def objective(steps: np.ndarray) -> tuple[float, np.ndarray]:
            found = evaluate(batch, (estimate + root @ steps)[None, None])
            return -float(found.loglikelihood[0, 0]), -found.gradient[0, 0] @ root

        start = np.zeros(len(estimate))
        null = {"type": "eq", "fun": gaps, "jac": lambda at: standardise @ self.slopes(estimate + root @ at) @ root}
        with np.errstate(all="ignore"):
            found = minimize(objective, start, jac=True, method="SLSQP", constraints=null, options=_SEARCH)
        if not (np.isfinite(found.fun) and np.abs(gaps(found.x)).max() < 1e-3):
            return None
        return Loss(2 * (found.fun - objective(start)[0]), float(np.sum(gaps(start) ** 2)))


def _targets(basis: Basis, restrictions: Mapping[str, Any]) -> Float[np.ndarray, " P"]:
    """The null values of the entries that are tested, and NaN for the rest."""
    numbered = entries(basis.engine, basis.columns._replace(regimes=()))
    parameterization, labels = (
        basis.parameterization,
        {entry.label: entry.position for entry in (*numbered, *basis.entries)},
    )
    declared = {d.name: d for d in parameterization.declarations}
    target = np.full(len(parameterization.free), np.nan)
    for name, value in restrictions.items():
        if name in declared:
            parameterization.unflatten(target)[name][...] = as_values(
                declared[name], value, "restrictions", broadcast=True
            )
        elif name in labels:
            target[labels[name]] = value
        else:
            raise ValueError(
                f"restrictions name {name!r}; use one of {list(declared)} or a label from fit.table(), "
                f"such as {basis.shown.labels[0]!r}"
            )
    return target
