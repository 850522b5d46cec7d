"""One-step predictions, and tests of whether the data look like draws from them."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from regimejax._warnings import FitWarning
from regimejax.engines import sequences
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import least_df
from regimejax.numerics.regression import lagged
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.results.estimation_effect import AMPLE_ROWS, Estimation, Null
from regimejax.runtime.programs import program


class OneStep(NamedTuple):
    mean: Float[Any, "T N"]
    variance: Float[Any, "T N"]
    pit: Float[Any, "T N"]


@program(0)
def _one_step(engine: Engine, params: Params, data: Data) -> OneStep:
    def one(own: Data, rows: Array) -> OneStep:
        predictive = engine.predictive(params, own, None)
        mean, variance = predictive.moments()
        return OneStep(mean.T, variance.T, predictive.transform(own.y.T, rows[0]).T)

    return sequences.by_row(one, data, jnp.arange(data.length))


def one_step(engine: Engine, params: Params, data: Data) -> OneStep:
    found = OneStep(*(np.array(values)[: data.length] for values in _one_step(engine, params, data.padded())))
    if not engine.filtering.exact_horizon and least_df(engine, params, 1).item() <= 2:  # draws cannot show that
        found.variance[~np.isnan(found.variance)] = np.inf
    return found


def normal_scores(pit: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    """The transforms on the normal scale. Beyond 8.2 standard deviations rounding has made them zero or one."""
    from scipy.special import ndtri

    return ndtri(np.clip(pit, 1e-16, 1 - 1e-16))


def autocorrelations(values: Float[np.ndarray, " T"], lags: int) -> Float[np.ndarray, " lags"]:
    """At lags 1 to `lags`. Missing values keep their place and add nothing."""
    centred = np.nan_to_num(values - np.nanmean(values))
    return np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / (centred @ centred)


def _series_tests(scores: Float[np.ndarray, " T"], lags: int, null: Null | None) -> pd.DataFrame:
    from scipy import stats

    present = ~np.isnan(scores)
    seen, count = scores[present], present.sum()
    powers = np.vander(seen - seen.mean(), 5, increasing=True)
    rows = {
        "normality (Jarque-Bera)": tuple(stats.jarque_bera(seen)),
        "uniformity (Kolmogorov-Smirnov)": tuple(stats.kstest(seen, "norm"))[:2],
    }
    # The cubes and fourth powers, less what the mean and variance explain of them.
    moments = [powers[:, 3:] - powers[:, :3] @ np.linalg.lstsq(powers[:, :3], powers[:, 3:])[0], None]
    for title, values in (
        ("serial correlation (Ljung-Box)", scores),
        ("serial correlation of squares (Ljung-Box)", scores**2),
    ):
        statistic = count * (count + 2) * np.sum(autocorrelations(values, lags) ** 2 / (count - np.arange(1, lags + 1)))
        rows[title] = (statistic, stats.chi2.sf(statistic, lags))
        centred = np.nan_to_num(values - np.nanmean(values))[:, None]
        moments.append((centred * lagged(centred, np.zeros((lags, 1)))[..., 0].T)[present])
    if null is not None:
        for (title, (statistic, at_known)), own in zip(rows.items(), moments, strict=True):
            draws = null.kolmogorov(seen) if own is None else null.portmanteau(own)
            rows[title] = (statistic, null.p_value(statistic, draws, at_known))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "p_value"]).rename_axis("test")


def tests(pit: Float[np.ndarray, "T N"], names: tuple, lags: int, estimation: Estimation | None) -> pd.DataFrame:
    """Each series' tests. Without an `estimation`, the parameters are known."""
    tables, is_ample = {}, True
    if estimation is not None and not estimation.bearing.all():
        message = (
            "there are too few rows to allow for the estimation of every series' parameters at once, so each series' "
            "p-values allow only for its own and are somewhat too large"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    for series, (name, transforms) in enumerate(zip(names, pit.T, strict=True)):
        if (count := (~np.isnan(transforms)).sum()) <= lags + 1:
            raise ValueError(f"{name!r} has {count} transforms, too few for {lags} lags; lower `lags`")
        null = None if estimation is None else Null(estimation, series, ~np.isnan(transforms))
        if null is not None and not null.is_estimable:
            message = (
                f"{name!r} has under two rows for each parameter, too few to allow for their estimation, so its "
                "p-values take them as known and are too large"
            )
            warnings.warn(message, FitWarning, stacklevel=3)
            null = None
        tables[name] = _series_tests(normal_scores(transforms), lags, null)
        is_ample &= null is None or null.is_ample
    if not is_ample:
        message = (
            f"with under {AMPLE_ROWS} rows for each parameter the diagnostics can reject a true model too often; "
            "trust only p-values well below your level, or use fewer parameters"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return tables[names[0]] if len(names) == 1 else pd.concat(tables, names=["series"])
