"""A switching linear system written by the user."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from regimejax.models.functions import check_indexes, function_setting, parameters_setting, shapes_of
from regimejax.models.observations.systems.starts import Start, covariance_problem, initial_of, start_setting
from regimejax.parameters.declaration import Params
from regimejax.parts.capabilities.observation import SeveralSeries
from regimejax.parts.checks import whole_number
from regimejax.parts.data import Dims
from regimejax.parts.observation import ObservationTraits
from regimejax.parts.parameter import Parameter
from regimejax.parts.rows import Rows
from regimejax.parts.state_space import Initial, LinearSystem, Shocked, System
from regimejax.parts.structure import setting
from regimejax.runtime.readings import Readings, readings_of
from regimejax.runtime.sizes import rounded_rows

_MAX_SHOCKS = 100
_LARGEST_ROOT = 1 - 2e-8


def _names(shocks: int | None) -> tuple[str, ...]:
    return ("c", "A", "Q" if shocks is None else "M", "d", "Z", "H")


def _matrices(function: Callable, shocks: int | None, params: Params, regime: int, x: Any) -> list[Float[Array, "..."]]:
    """What the user's function returns, in full shapes. A gives the size of the state, and Z the number of series."""
    found, names = function(params, regime, x), _names(shocks)
    if isinstance(found, Mapping) and set(found) == set(names):
        found = [found[name] for name in names]
    if not isinstance(found, tuple | list) or len(found) != len(names):
        raise ValueError(f"your system function must return the six of {', '.join(names)}, not {found!r:.60}")
    given = dict(zip(names, (jnp.asarray(each, float) for each in found), strict=True))
    size, loadings = len(jnp.atleast_1d(given["A"])), given["Z"]
    series = len(loadings) if loadings.ndim == 2 or (loadings.ndim == 1 and size == 1) else 1
    shapes = ((size,), (size, size), (size, shocks or size), (series,), (series, size), (series, series))
    matrices = []
    for (name, value), shape in zip(given.items(), shapes, strict=True):
        if value.ndim == 0 and len(shape) == 1:
            value = jnp.full(shape, value)
        lacks_only_ones = value.ndim < len(shape) and np.prod(shape) == value.size and min(shape) <= 1
        if value.shape != shape and not lacks_only_ones:
            raise ValueError(
                f"your system function returned {name} with the shape {value.shape}, where a state of {size} and "
                f"{series} series need {shape}"
            )
        matrices.append(value.reshape(shape))
    return matrices


@functools.lru_cache(maxsize=64)
def _sizes(
    function: Callable, _: Readings, shocks: int | None, parameters: tuple[Parameter, ...], columns: int, regime: int
) -> tuple[int, int]:
    """The number of series and the size of the state."""
    params, x = shapes_of(parameters), jax.ShapeDtypeStruct((columns,), float)
    check_indexes(lambda params, x: _matrices(function, shocks, params, regime, x), "system", params, x)
    return eqx.filter_eval_shape(lambda params, x: _matrices(function, shocks, params, regime, x), params, x)[4].shape


def _with_errors_in_state(
    c: Float[Array, " n"],
    a: Float[Array, "n n"],
    q: Float[Array, "n n"],
    d: Float[Array, " N"],
    z: Float[Array, "N n"],
    h: Float[Array, "N N"],
) -> System:
    """The filter takes the series one at a time, so their errors, which may be correlated, join the state."""
    none = jnp.zeros(len(d))
    loadings = jnp.concatenate([z, jnp.eye(len(d))], axis=1)
    return System(jnp.concatenate([c, none]), block_diag(a, 0 * h), block_diag(q, h), d, loadings, none)


def _over_rows(function: Callable[[Float[Array, " p"]], Any], rows: Rows) -> Any:
    return jax.vmap(function, in_axes=-1, out_axes=-1)(rows.x if rows.columns else jnp.zeros((0, 1)))


def _first_problem(name: str, matrices: Float[np.ndarray, "rows ..."]) -> tuple[int, str] | None:
    is_finite = np.isfinite(matrices).reshape(len(matrices), -1).all(1)
    if not is_finite.all():
        return int(is_finite.argmin()), "is not finite"
    if name not in "QH":
        return None
    is_suspect = (np.linalg.eigvalsh(matrices) <= 0).any(1) | (matrices != np.swapaxes(matrices, 1, 2)).any((1, 2))
    is_new = np.r_[True, np.diff(matrices, axis=0).any((1, 2))]
    for row in np.flatnonzero(is_suspect & is_new):
        if problem := covariance_problem(matrices[row]):
            return int(row), problem
    return None


def _as_shocks(value: Any) -> int | None:
    return None if value is None else whole_number(value, "shocks", 1, _MAX_SHOCKS)


class StateSpace(LinearSystem, Shocked, SeveralSeries):
    """x_t = c + A x_{t-1} + N(0, Q) and y_t = d + Z x_t + N(0, H), with your own matrices for each regime.

    A fit has the state as the path `latent_state`. Q and H may be singular, and any cell of y may be missing.

    Args:
        system: A JAX function `f(params, regime, x)` that returns c, A, Q, d, Z and H for one period. `regime` is a
            Python integer, and `x` is row t of x. Axes of length one may be left out, and c or d may be one number.
        parameters: A `Parameter` for each entry of `params` that the function uses.
        start: The state's law before row 0. "stationary" is each regime's own long-run law. "diffuse" knows nothing,
            and leaves unscored the rows that go to learn the state. A pair (mean, covariance) gives it.
        shocks: If given, the third matrix is M and not Q, and the state's noise is M e_t with so many standard normal
            shocks. `LatentFactor` and `ShockDriven` can then respond to them. Negating a shock and its `rho` changes
            nothing, so fix the sign of each column of M, as a "positive" parameter does.
    """

    system: Callable = function_setting("system")
    parameters: Sequence[Parameter] = parameters_setting()
    start: Start = start_setting("stationary", "diffuse")
    shocks: int | None = setting(None, _as_shocks, optional=True)

    @property
    def traits(self) -> ObservationTraits:
        return ObservationTraits(partial_rows=True, shocks=self.shocks or 1)

    def refuses_feedback(self) -> str | None:
        if self.shocks is not None:
            return None
        return "Q does not say what the shocks are; return their impact M in its place, and give shocks= their number"

    def _shape(self, columns: int, regime: int = 0) -> tuple[int, int]:
        return _sizes(self.system, readings_of(self.system), self.shocks, tuple(self.parameters), columns, regime)

    def series(self, params: Params, columns: int) -> int | None:
        count = self._shape(columns)[0]
        return count if count > 1 else None

    def declare(self, dims: Dims, regimes: int) -> Sequence[Parameter]:
        shapes = [self._shape(dims.x, regime) for regime in range(regimes)]
        if len(set(shapes)) > 1:
            raise ValueError(f"your system function must return the same shapes in every regime, but Z has {shapes}")
        if shapes[0][0] != dims.y:
            raise ValueError(f"your system function returned Z with {shapes[0][0]} rows, but y has {dims.y} series")
        return self.parameters

    def initial(self, dims: Dims) -> Initial:
        series, size = self._shape(dims.x)
        return initial_of(self.start, size, series if series > 1 or not size else 0)

    def paths(self, dims: Dims) -> dict[str, int | slice]:
        size = self._shape(dims.x)[1]
        return {"latent_state": slice(size)} if size else {}

    def matrices(self, params: Params, rows: Rows) -> System:
        def one_period(x: Float[Array, " p"]) -> System:
            each = []
            for regime in range(rows.regimes):
                c, a, q, d, z, h = _matrices(self.system, self.shocks, params, regime, x)
                q = q if self.shocks is None else q @ q.T
                each.append(
                    System(c, a, q, d, z, h[0]) if len(d) == 1 and len(c) else _with_errors_in_state(c, a, q, d, z, h)
                )
            return jax.tree.map(lambda *values: jnp.stack(values), *each)

        return _over_rows(one_period, rows)

    def impacts(self, params: Params, rows: Rows, system: System) -> Float[Array, "#K n D #T"]:
        def one_period(x: Float[Array, " p"]) -> Array:
            return jnp.stack([_matrices(self.system, self.shocks, params, j, x)[2] for j in range(rows.regimes)])

        found = _over_rows(one_period, rows)
        return jnp.pad(found, ((0, 0), (0, system.constant.shape[1] - found.shape[1]), (0, 0), (0, 0)))

    def _at_each(
        self, params: Params, regime: int, x: Float[np.ndarray, "rows p"]
    ) -> dict[str, Float[np.ndarray, "rows ..."]]:
        """The matrices at each row. Repeating rows up to a round number spares JAX compiling for each length."""
        rows = np.resize(x, (rounded_rows(len(x)), x.shape[1])) if x.size else x
        with jax.ensure_compile_time_eval():
            on_device = jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, params)
            found = jax.vmap(functools.partial(_matrices, self.system, self.shocks, on_device, regime))(rows)
        return {name: np.asarray(each)[: len(x)] for name, each in zip(_names(self.shocks), found, strict=True)}

    def check(self, params: Params, x: Float[np.ndarray, "rows p"], regimes: int) -> None:
        for regime in range(regimes):
            matrices = self._at_each(params, regime, x)
            for name, each in matrices.items():
                if (found := _first_problem(name, each)) is not None:
                    place = f" where x is {x[found[0]]}" if x.size else ""
                    raise ValueError(
                        f"{name} in regime {regime} {found[1]}{place}; correct your system function, or its "
                        "parameters' values and constraints"
                    )
            largest = np.abs(np.linalg.eigvals(matrices["A"][0])).max(initial=0.0)
            if self.start == "stationary" and largest > _LARGEST_ROOT:
                raise ValueError(
                    f"A in regime {regime} has a unit or explosive root ({largest:.6g}), so the state has no "
                    "stationary start; use start='diffuse' or a pair (mean, covariance)"
                )
