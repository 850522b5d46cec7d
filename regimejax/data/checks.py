"""Refusals of data from which a model cannot be estimated. They all run before anything is compiled."""

import numpy as np

from regimejax.data.sample import Sample
from regimejax.models.engine import Engine
from regimejax.models.inputs import check_finite
from regimejax.numerics.regression import Design, LeastSquares, least_squares, moments

_COLLINEAR = 1e11  # a variance inflation factor beyond which rounding decides the estimates
_EXTREME = 1e60


def check_sample(engine: Engine, sample: Sample) -> None:
    """What any use of the data needs."""
    engine.check_size(sample.data.length)
    check_finite(sample.data, engine.lags, engine.x_lags, index=sample.index)


def check_rows(engine: Engine, sample: Sample, parameters: int) -> None:
    """Enough observations, which vary on a scale that floating point can square."""
    y = sample.data.y
    seen = ~np.isnan(y) & engine.counted_rows(y)[:, None]
    needed = max(parameters // y.shape[1], engine.dims.x + engine.lags * y.shape[1] + engine.intercept) + 2
    for name, values, rows in zip(sample.y_names, y.T, seen.T, strict=True):
        count = rows.sum()
        if count < (needed if rows.sum() == seen.sum(0).max() else engine.dims.x + 3):
            raise ValueError(
                f"too few rows: {name!r} has {count} usable observations after lags and missing values, and a model "
                f"with {parameters} parameters needs at least {needed}; use more data or a smaller model"
            )
        if (spread := np.ptp(values[rows])) <= 1e-13 * np.abs(values[rows]).max():
            raise ValueError(
                f"{name!r} is constant at {values[rows][0]:g}, so it has no regimes to find; check the column"
            )
        if not 1 / _EXTREME < spread < _EXTREME:
            raise ValueError(f"{name!r} varies by {spread:.0e}, which is too extreme to square; rescale it")


def check_regressors(engine: Engine, sample: Sample, design: Design, pooled: LeastSquares) -> None:
    """Regressors and covariates that carry separate information, and leave something to explain."""
    lagged = [f"lag {lag + 1} of {name}" for lag in range(engine.lags) for name in sample.y_names]
    if "x" in engine.linear_in:
        _refuse_collinear("regressors", [*sample.x_names, *lagged], pooled, engine.intercept)
    if sample.z_names and "z" in engine.linear_in:
        ones = np.ones((len(sample.data.z), 1))
        _refuse_collinear(
            "columns of z", sample.z_names, least_squares(Design(ones, sample.data.z, ones), None, True), True
        )
    exact = np.asarray(pooled.sd) < 1e-8 * moments(design.y, design.usable, engine.intercept)[1]
    if exact.any():
        raise ValueError(
            f"{sample.y_names[exact.argmax()]!r} is an exact linear function of its regressors, "
            "so its variance would be "
            "zero; drop the regressor or lag that reproduces it"
        )
    complete = design.usable.all(1)
    if 1 < len(sample.y_names) < complete.sum() - design.regressors.shape[1] - 1 and engine.full_covariance:
        ones = np.ones((complete.sum(), 1))
        among = least_squares(Design(ones, pooled.residuals[complete], ones), None, False)
        _refuse_collinear("series in y", sample.y_names, among, False)


def _refuse_collinear(kind: str, names: list | tuple, fit: LeastSquares, intercept: bool) -> None:
    if not names:
        return
    inflation = np.abs(fit.inflation).min(0)
    if guilty := [name for name, value in zip(names, inflation, strict=True) if not value < _COLLINEAR]:
        constant = ", or constant like the intercept that the model adds" * intercept
        raise ValueError(f"the {kind} {guilty} are collinear{constant}; drop one of them")
