"""The symmetries of a `ShockDrivenSystem`: each series can number its own regimes backwards."""

import itertools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from regimejax.engines.labels import Key, Labels, Order, count_distinct
from regimejax.models.system.observation import SystemObservation
from regimejax.numerics.chains import histories
from regimejax.parameters.declaration import Declaration, Params
from regimejax.parts.capabilities.common import Symmetry


def _series_first(name: str, value: Float[np.ndarray, "K ..."]) -> Float[np.ndarray, "N K ..."]:
    return np.moveaxis(value, 2 if name == "ar" else 1, 0)


class SystemLabels(Labels):
    def __init__(
        self, observation: SystemObservation, switching: tuple[Declaration, ...], has_own_functions: bool
    ) -> None:
        super().__init__(observation.each**observation.count, switching)
        self._each, self._series = observation.each, observation.count
        self._table = histories(self._each, self._series)
        self._switching_correlation, self._has_own_functions = observation.switching_correlation, has_own_functions

    def distinct_regimes(self, params: Params) -> int:
        if self._switching_correlation:
            return self.regimes
        by_series = [_series_first(d.name, params[d.name]) for d in self.switching]
        return int(np.prod([count_distinct([value[n] for value in by_series]) for n in range(self._series)]))

    def volatilities(self, params: Params) -> Float[np.ndarray, " K"] | None:
        return np.exp(np.log(params["sigma"][self._table, np.arange(self._series)[:, None]]).mean(0))

    def _reversed(self, flipped: Bool[np.ndarray, " N"]) -> Order:
        """The order of the joint regimes once some series' regimes are numbered backwards."""
        each = self._each
        return each ** np.arange(self._series)[::-1] @ np.where(flipped[:, None], each - 1 - self._table, self._table)

    def key_values(self, params: Params, key: Key) -> Float[np.ndarray, "own chains"]:
        """Each series is ordered by its own entry, whichever series the key names."""
        value = params[key.name]
        if key.name == "ar":
            return np.diagonal(value[:, key.entry[0]], axis1=1, axis2=2)
        return value[:, :, *key.entry[1:]]

    def preferred_order(self, params: Params, key: Key | None) -> Order | None:
        keys = [params["sigma"], params["intercept"]]
        if key is not None:
            keys.insert(0, self.key_values(params, key))
        rise = np.zeros(self._series)
        for values in keys:
            rise = np.where(rise == 0, values[-1] - values[0], rise)
        return self._reversed(rise < 0)

    def orders(self) -> Iterable[Order]:
        return (self._reversed(np.array(flipped)) for flipped in itertools.product((False, True), repeat=self._series))

    def relabelling(self, order: Order) -> Symmetry | None:
        """The thresholds order a series' regimes, so they can only be reversed, which negates its latent variable."""
        flipped = self._table[:, order[0]] != 0
        if self._has_own_functions or not np.array_equal(order, self._reversed(flipped)):
            return None
        signs = np.where(flipped, -1.0, 1.0)

        def one(name: str, value: np.ndarray) -> np.ndarray:
            if name == "correlation":
                return value[order] if value.ndim == 3 else value
            if name == "latent_correlation":
                return value * np.outer(signs, signs)
            shape = (-1, 1) if name == "ar" else (-1, *[1] * (value.ndim - 2))
            value = np.where(flipped.reshape(shape), value[::-1], value)
            return value * signs.reshape(shape) if name in ("latent_intercept", "latent_coef", "rho") else value

        return lambda params: {name: one(name, value) for name, value in params.items()}
