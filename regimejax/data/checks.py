"""Refusals of data from which a model cannot be estimated. They all run before anything is compiled."""

from typing import Any

import numpy as np
from jaxtyping import Float

from regimejax.data.frequency import check_quarterly
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine, counted_rows
from regimejax.engines.capabilities import check_domain
from regimejax.numerics.regression import Design, LeastSquares, least_squares, moments
from regimejax.parameters.joint import Covariance
from regimejax.parts.data import check_finite, usable_rows

_COLLINEAR = 1e11  # a variance inflation factor beyond which rounding decides the estimates
_EXTREME = 1e60


def check_sample(engine: Engine, sample: Sample) -> None:
    """What any use of the data needs."""
    engine.check_size(sample.data.work)
    check_finite(sample.data, engine.lags, engine.spec.x_lags, index=sample.index, names=sample.columns)
    check_domain(engine, sample.data, sample.index)
    check_quarterly(engine, sample)


def _check_varies(name: Any, values: Float[np.ndarray, " n"]) -> None:
    if (spread := np.ptp(values)) <= 1e-13 * np.abs(values).max():
        raise ValueError(f"{name!r} is constant at {values[0]:g}, so it has no regimes to find; check the column")
    if not 1 / _EXTREME < spread < _EXTREME:
        raise ValueError(f"{name!r} varies by {spread:.0e}, which is too extreme to square; rescale it")


def check_rows(engine: Engine, sample: Sample, parameters: int) -> None:
    """Enough observations, which vary on a scale that floating point can square."""
    y = sample.data.y
    seen = ~np.isnan(y) & counted_rows(engine, sample.data)[:, None]
    needed = max(parameters // y.shape[1], engine.dims.x + engine.lags * y.shape[1] + engine.spec.intercept) + 2
    needed += engine.spec.unscored
    for name, values, rows in zip(sample.y_names, y.T, seen.T, strict=True):
        count = rows.sum()
        if count < (needed if rows.sum() == seen.sum(0).max() else engine.dims.x + 3):
            raise ValueError(
                f"too few rows: {name!r} has {count} usable observations after lags and missing values, and a model "
                f"with {parameters} parameters needs at least {needed}; use more data or a smaller model"
            )
        _check_varies(name, values[rows])


def _regressor_names(sample: Sample, lags: int) -> list[Any]:
    return [*sample.x_names, *(f"lag {lag + 1} of {name}" for lag in range(lags) for name in sample.y_names)]


def _refuse_exact(sample: Sample, design: Design, pooled: LeastSquares, intercept: bool) -> None:
    exact = np.asarray(pooled.sd) < 1e-8 * moments(design.y, design.usable, intercept)[1]
    if exact.any():
        raise ValueError(
            f"{sample.y_names[exact.argmax()]!r} is an exact linear function of its regressors, so its variance would "
            "be zero; drop the regressor or lag that reproduces it"
        )


def check_linear(sample: Sample, lags: int) -> None:
    """All that a plain regression of one series on a constant, x and its lags needs."""
    data = sample.data
    if data.dims.y != 1:
        raise ValueError(f"this test is for one series, but y has {data.dims.y} columns; pass them one at a time")
    check_finite(data, lags, 0, index=sample.index, names=sample.columns)
    used, needed = usable_rows(data, lags), data.dims.x + lags + 3
    if used.sum() < needed:
        raise ValueError(
            f"too few rows: y has {used.sum()} usable observations after lags and missing values, and the regression "
            f"needs at least {needed}; use more data or fewer regressors"
        )
    _check_varies(sample.y_names[0], data.y[used, 0])
    design = Design.of(data.y, data.x, lags)
    pooled = least_squares(design, None, True)
    _refuse_collinear("regressors", _regressor_names(sample, lags), pooled, True)
    _refuse_exact(sample, design, pooled, True)


def _offsets(engine: Engine) -> list[int]:
    """The columns of x whose slopes the model itself sets, such as an exposure."""
    for d in engine.declarations:
        if d.axes == ("regime", "x") and d.pinned is not None:
            return np.flatnonzero(~np.isnan(d.pinned).any(0)).tolist()
    return []


def check_regressors(engine: Engine, sample: Sample, design: Design, pooled: LeastSquares) -> None:
    """Regressors and covariates that carry separate information, and leave something to explain."""
    if engine.spec.linear:
        names, own = _regressor_names(sample, engine.lags), pooled
        if offsets := _offsets(engine):
            names = [name for column, name in enumerate(names) if column not in offsets]
            rest = design._replace(regressors=np.delete(design.regressors, offsets, 1))
            own = least_squares(rest, None, engine.spec.intercept)
        _refuse_collinear("regressors", names, own, engine.spec.intercept)
    if sample.z_names and engine.spec.transition.linear:
        ones = np.ones((len(sample.data.z), 1))
        _refuse_collinear(
            "columns of z", sample.z_names, least_squares(Design(ones, sample.data.z, ones), None, True), True
        )
    _refuse_exact(sample, design, pooled, engine.spec.intercept)
    complete = design.usable.all(1)
    needs_full_rank = any(isinstance(d.constraint, Covariance) for d in engine.declarations)
    if needs_full_rank and 1 < len(sample.y_names) < complete.sum() - design.regressors.shape[1] - 1:
        ones = np.ones((complete.sum(), 1))
        among = least_squares(Design(ones, pooled.residuals[complete], ones), None, False)
        _refuse_collinear("series in y", sample.y_names, among, False)


def _refuse_collinear(kind: str, names: list | tuple, fit: LeastSquares, intercept: bool) -> None:
    if not names:
        return
    inflation = np.abs(fit.inflation).min(0)
    if guilty := [name for name, value in zip(names, inflation, strict=True) if not value < _COLLINEAR]:
        constant = ", or constant like the intercept that the model adds" if intercept else ""
        raise ValueError(f"the {kind} {guilty} are collinear{constant}; drop one of them")
