"""What declarations know of the data: its scale, and a tentative division into regimes."""

import copy
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from regimejax.numerics.arrays import namespace
from regimejax.numerics.regression import Design, LeastSquares, least_squares, moments

_KINDS = {"scale": 0, "level": 1}  # of the features by which rows are split


class DataScale(NamedTuple):
    """The location and scale of the data under one regime. A search measures its coordinates in these units.

    Attributes:
        y_mean, y_scale: Each series' mean and standard deviation. Without an intercept they are zero and the root mean
            square, and so are those of x.
        noise: Each series' standard deviation around its least squares regression on x and the lags.
        x_mean, x_scale, z_mean, z_scale: The same for each column of x and of z.
        lag_scale: With the shape (lags, series), the same for the lags.
    """

    y_mean: Float[Any, " N"]
    y_scale: Float[Any, " N"]
    noise: Float[Any, " N"]
    x_mean: Float[Any, " p"]
    x_scale: Float[Any, " p"]
    lag_scale: Float[Any, "L N"]
    z_mean: Float[Any, " q"]
    z_scale: Float[Any, " q"]

    @classmethod
    def of(cls, design: Design, pooled: LeastSquares, z: Float[Any, "T q"], lags: int, intercept: bool) -> "DataScale":
        xp = namespace(design, z)
        series = design.y.shape[1]
        columns = design.regressors.shape[1] - lags * series
        y_mean, y_scale = moments(design.y, design.usable, intercept)
        mean, scale = moments(design.regressors, design.usable.max(1, keepdims=True), intercept)
        # Correlated regressors make the likelihood steep along their sum and flat along their difference.
        # This power of the inflation factor puts the unit halfway between the two.
        scale = scale / xp.clip(pooled.inflation.min(0), 1.0, 1e8) ** 0.25
        noise = xp.maximum(pooled.sd, 1e-9 * y_scale)
        z_mean, z_scale = moments(z, np.ones((len(z), 1)))
        lag_scale = scale[columns:].reshape(lags, series)
        return cls(y_mean, y_scale, noise, mean[:columns], scale[:columns], lag_scale, z_mean, z_scale)


@functools.lru_cache(maxsize=8)
def _windows(length: int, reach: int) -> Int[np.ndarray, "3 T"]:
    index = np.arange(length)
    low, high = np.maximum(index - reach, 0), np.minimum(index + reach + 1, length)
    return np.array([low, high, high - low])


def _moving_average(values: Float[np.ndarray, " T"], reach: int) -> Float[np.ndarray, " T"]:
    sums, (low, high, counts) = np.concatenate([[0.0], values.cumsum()]), _windows(len(values), reach)
    return (sums[high] - sums[low]) / counts


class _Seed(np.random.bit_generator.ISeedSequence):
    """Mixing a seed's entropy takes a tenth of a start's time, and many series share their seeds."""

    def __init__(self, seed: tuple[int, ...] | int) -> None:
        self._mixed = functools.cache(np.random.SeedSequence(seed).generate_state)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return self._mixed(n_words, dtype)


_seed = functools.lru_cache(maxsize=64)(_Seed)


def _generator(seed: tuple[int, ...] | int) -> np.random.Generator:
    """The same as `np.random.default_rng(seed)`."""
    return np.random.Generator(np.random.PCG64(_seed(seed)))  # type: ignore[arg-type]


def _agreeing(labels: Int[np.ndarray, " T"], known: Int[np.ndarray, " T"], regimes: int) -> Int[np.ndarray, " T"]:
    """The labels under the names that suit the known regimes best, and with those in their rows. Unknown is -1."""
    from scipy.optimize import linear_sum_assignment

    counts = np.bincount((labels * regimes + known)[known >= 0], minlength=regimes**2).reshape(regimes, regimes)
    return np.where(known >= 0, known, linear_sum_assignment(counts, maximize=True)[1][labels])


class Guess:
    """One tentative assignment of rows to regimes, from which declarations draw their starting values.

    Guess 0 splits the rows by local volatility and guess 1 by local level, both without chance. Later ones
    split by a randomly chosen feature, window and set of shares.

    Attributes:
        number: Which start this is, from zero.
        labels: Each row's tentative regime.
        data_scale: The sample's `DataScale`.
        design: The sample's `y` and `regressors`, with zeros in the cells that are not `usable`.
        pooled: The `intercept`, `slopes` and `residuals` of least squares on all the rows.
        rng: This start's own NumPy generator.
    """

    def __init__(
        self,
        design: Design,
        pooled: LeastSquares,
        data_scale: DataScale,
        regimes: int,
        intercept: bool,
        number: int,
        seed: tuple[int, ...] | int,
        consecutive: bool,
        fixed: dict[str, Float[np.ndarray, "..."]],
        tied: set[str],
        position: Int[np.ndarray, " T"] | None = None,
        known: Int[np.ndarray, "chains T"] | None = None,
    ) -> None:
        self.design, self.pooled, self.data_scale = design, pooled, data_scale
        self.regimes, self.intercept, self.number, self.rng = regimes, intercept, number, _generator(seed)
        self.fixed, self.tied, self._shrinkage = fixed, tied, 0.02
        self._position, self._known, self._chains = position, known, dict[int | None, Guess]()
        self.labels = self._divided(0, consecutive, None)

    def _divided(self, chain: int | None, consecutive: bool, kind: int | None) -> Int[np.ndarray, " T"]:
        labels = self._in_blocks(self._position) if consecutive else self._by_feature(kind)
        return labels if self._known is None or chain is None else _agreeing(labels, self._known[chain], self.regimes)

    def of_chain(
        self, place: int | None, regimes: int, fixed: dict, role: str = "other", consecutive: bool = False
    ) -> "Guess":
        """The division for one of several chains, by level or by volatility if it moves a parameter of that role."""
        if place not in self._chains:
            self._chains[place] = own = copy.copy(self)
            for name in (name for name, each in vars(Guess).items() if isinstance(each, functools.cached_property)):
                vars(own).pop(name, None)
            own.regimes, own.fixed = regimes, fixed
            own.labels = Guess._divided(own, place, consecutive, _KINDS.get(role))
        return self._chains[place]

    def following(self, weights: Float[np.ndarray, "K T"]) -> "Guess":
        """Turn an unused guess to these weights. They are trusted, so nothing is drawn toward the pooled values."""
        self.labels, self._shrinkage = weights.argmax(0), 0.0
        vars(self).update(weights=weights, _pull=0.0)
        return self

    def jitter(self, size: float, shape: tuple[int, ...] = ()) -> Float[np.ndarray, "..."]:
        """Normal noise, or zeros for the first guess."""
        return self.rng.normal(0.0, size if self.number else 0.0, shape)

    def _one_of(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def _feature(self, kind: int | None) -> Float[np.ndarray, " T"]:
        residuals = self.pooled.residuals / self.data_scale.noise
        series = residuals.shape[1]
        mixture = np.ones(series) if self.number < 2 else self.rng.normal(size=series)
        level = residuals @ mixture / math.sqrt(mixture @ mixture)
        volatility = np.abs(residuals).sum(1) / series
        columns = self.design.regressors.shape[1]
        kind = self.number % (5 if columns else 3) if kind is None else kind
        if kind == 0:
            return volatility
        if kind == 1:
            return level
        if kind == 2:
            return self.rng.normal() * level + 2 * self.rng.normal() * volatility
        if kind == 3:
            return ((self.design.y - self.data_scale.y_mean) * self.design.usable / self.data_scale.noise) @ mixture
        column = self.design.regressors[:, self.rng.integers(columns)]
        return level * (column - column.mean() * self.intercept)

    def _shares(self) -> Float[np.ndarray, " K-1"]:
        even = np.full(self.regimes, 1 / self.regimes)
        return (even if self.number < 2 else 0.1 * even + 0.9 * self.rng.dirichlet(2 * even / even)).cumsum()[:-1]

    def _by_feature(self, kind: int | None = None) -> Int[np.ndarray, " T"]:
        reach = (4, 1)[self.number] if self.number < 2 else self._one_of(0, 1, 2, 4, 8, 16)
        feature = _moving_average(self._feature(kind), reach)
        ranks = np.empty(len(feature))
        ranks[feature.argsort(kind="stable")] = np.arange(len(feature)) / len(feature)
        labels = self._shares().searchsorted(ranks, side="right")
        # Fixed entries can give the regimes meanings, so later guesses try other names for the same groups.
        return labels if self.number < 2 else self.rng.permutation(self.regimes)[labels]

    def _in_blocks(self, position: Int[np.ndarray, " T"] | None) -> Int[np.ndarray, " T"]:
        """With several sequences, `position` is each row's number in its own."""
        position = np.arange(len(self.design.y)) if position is None else position
        lengths = np.diff(np.flatnonzero(position == 0), append=len(position))
        return np.searchsorted(self._shares(), position / np.repeat(lengths, lengths), side="right")

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, "K T"]:
        """Each regime's weight on each row. None is zero, so every regression has all the data behind it."""
        return (self.labels == np.arange(self.regimes)[:, None]) + 0.02

    @functools.cached_property
    def fits(self) -> LeastSquares:
        """One regression for each regime, stacked along a leading axis."""
        each = [least_squares(self.design, weights, self.intercept) for weights in self.weights]
        return LeastSquares(*map(np.array, zip(*each, strict=True)))  # type: ignore[arg-type]

    @functools.cached_property
    def _pull(self) -> float:
        return self._one_of(0.0, 0.5, 1.0) if self.number else 0.5

    def slopes(self, intercepts: Float[np.ndarray, "K N"]) -> Float[np.ndarray, "K N r"]:
        """The regimes' slopes, given any intercepts that are not NaN.

        They are often drawn back to the pooled ones, because selecting rows by level biases them.
        """
        slopes = self._pull * self.pooled.slopes + (1 - self._pull) * np.asarray(self.fits.slopes)
        for regime in np.flatnonzero(~np.isnan(intercepts).all(1)):
            known = intercepts[regime]
            design = self.design._replace(y=self.design.y - np.nan_to_num(known))
            weights = self._pull + (1 - self._pull) * self.weights[regime]
            slopes[regime] = np.where(
                np.isnan(known)[:, None], slopes[regime], least_squares(design, weights, False).slopes
            )
        return slopes

    def levels(self, slopes: Float[np.ndarray, "K N r"]) -> Float[np.ndarray, "K N"]:
        """The intercepts that go with these slopes on the leading regressors."""
        if not slopes.shape[-1]:
            return self.means
        weights = self.weights[..., None] * self.design.usable
        fitted = self.design.regressors[:, : slopes.shape[-1]] @ np.swapaxes(slopes, 1, 2)
        return (weights * (self.design.y - fitted)).sum(1) / weights.sum(1)

    def _residuals(self) -> Float[np.ndarray, "K T N"]:
        """Those of `fits`, which without regressors need no regression."""
        if self.design.regressors.shape[1]:
            return np.asarray(self.fits.residuals)
        return (self.design.y - self.intercept * self.means[:, None]) * self.design.usable

    @functools.cached_property
    def means(self) -> Float[np.ndarray, "K N"]:
        """Each series' mean in each regime."""
        return (self.weights @ self.design.y) / (self.weights @ self.design.usable)

    @functools.cached_property
    def covariances(self) -> Float[np.ndarray, "K N N"]:
        """The regimes' residual covariances, shrunk a little toward the pooled variances."""
        residuals = self._residuals()
        weights = self.weights * self.design.usable.max(1)
        raw = np.swapaxes(residuals * weights[..., None], 1, 2) @ residuals / weights.sum(1)[:, None, None]
        return (1 - self._shrinkage) * raw + self._shrinkage * np.diag(self.data_scale.noise**2)

    @functools.cached_property
    def transition(self) -> Float[np.ndarray, "K K"]:
        """The labels' transition frequencies, drawn toward a persistent chain."""
        size = self.regimes
        moves = np.bincount(self.labels[:-1] * size + self.labels[1:], minlength=size**2).reshape(size, size) + 1.0
        stay = self._one_of(0.0, 0.5, 0.8) if self.number > 1 else 0.5
        return (1 - stay) * moves / moves.sum(1, keepdims=True) + stay * np.eye(size)
