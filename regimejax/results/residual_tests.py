"""Tests of whether the data look like draws from their one-step predictions."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax._warnings import warn
from regimejax.estimation.information.derivatives import scores as scores_at
from regimejax.numerics import serial
from regimejax.results.basis import Basis
from regimejax.results.estimation_effect import AMPLE_ROWS, Estimation, Null


def normal_scores(pit: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    """The transforms on the normal scale. Beyond 8.2 standard deviations rounding has made them zero or one."""
    from scipy.special import ndtri

    return ndtri(np.clip(pit, 1e-16, 1 - 1e-16))


def _series_tests(
    scores: Float[np.ndarray, " T"], position: serial.Position, lags: int, null: Null | None
) -> pd.DataFrame:
    from scipy import stats

    present = ~np.isnan(scores)
    seen = scores[present]
    powers = np.vander(seen - seen.mean(), 5, increasing=True)
    rows = {
        "normality (Jarque-Bera)": tuple(stats.jarque_bera(seen)),
        "uniformity (Kolmogorov-Smirnov)": tuple(stats.kstest(seen, "norm"))[:2],
    }
    # The cubes and fourth powers, less what the mean and variance explain of them.
    moments = [powers[:, 3:] - powers[:, :3] @ np.linalg.lstsq(powers[:, :3], powers[:, 3:])[0], None]
    for title, values in (("serial correlation", scores), ("serial correlation of squares", scores**2)):
        statistic, df = serial.ljung_box(values, lags, position)
        rows[f"{title} (Ljung-Box)"] = (statistic, stats.chi2.sf(statistic, df))
        moments.append(np.nan_to_num(serial.lagged_products(values, lags, position).T[present]))
    if not df:
        warn("no_neighbours", f"no two values of a sequence are within {lags} rows, so Ljung-Box is NaN; raise `lags`")
    for (title, (statistic, at_known)), own in zip(rows.items(), moments, strict=True):
        if null is not None and not np.isnan(statistic):
            draws = null.kolmogorov(seen) if own is None else null.portmanteau(own)
            rows[title] = (statistic, null.p_value(statistic, draws, at_known))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "p_value"]).rename_axis("test")


def tests(
    pit: Float[np.ndarray, "T N"],
    names: tuple,
    lags: int,
    estimation: Estimation | None,
    position: serial.Position = None,
) -> pd.DataFrame:
    """Each series' tests. Without an `estimation`, the parameters are known."""
    tables, is_ample = {}, True
    if estimation is not None and not estimation.bearing.all():
        text = "there are too few rows to allow for the estimation of every series' parameters at once, so each series'"
        warn("estimation_ignored", f"{text} p-values allow only for its own and are somewhat too large")
    for series, (name, transforms) in enumerate(zip(names, pit.T, strict=True)):
        if (count := (~np.isnan(transforms)).sum()) <= lags + 1:
            raise ValueError(f"{name!r} has {count} transforms, too few for {lags} lags; lower `lags`")
        null = None if estimation is None else Null(estimation, series, ~np.isnan(transforms))
        if null is not None and not null.is_estimable:
            text = f"{name!r} has under two rows for each parameter, too few to allow for their estimation, so its"
            warn("estimation_ignored", f"{text} p-values take them as known and are too large")
            null = None
        tables[name] = _series_tests(normal_scores(transforms), position, lags, null)
        is_ample &= null is None or null.is_ample
    if not is_ample:
        text = f"with under {AMPLE_ROWS} rows for each parameter the diagnostics can reject a true model too often"
        warn("small_sample", f"{text}; trust only p-values well below your level, or use fewer parameters")
    return tables[names[0]] if len(names) == 1 else pd.concat(tables, names=["series"])


def overlap(basis: Basis) -> tuple[int, int]:
    """How many of the scored rows the estimation saw, and how many it saw in all. Early files may know neither."""
    seen = int(basis.included.scored[: basis.record.rows].sum())
    return basis.record.overlap or (seen, seen)


def of_fit(basis: Basis, lags: int) -> pd.DataFrame:
    (shared, total), own, estimation = overlap(basis), basis.included, None
    if basis.parameterization.size and total:
        problem = basis.problem
        vector = problem.parameterization.pack(basis.params, problem.constants, inward=False)
        found = np.asarray(scores_at(problem.engine, problem.parameterization, vector, problem.constants, problem.data))
        absorbed = (2 * shared - own.scored.sum()) / total
        estimation = Estimation.of(problem.parameterization, found.T[: problem.rows], absorbed, problem.engine.dims.y)
    elif basis.parameterization.size:
        warn("estimation_ignored", "this file does not say which rows were estimated on, so the p-values are too large")
    return tests(own.one_step.transform, own.sample.y_names, lags, estimation, own.sample.data.position)
