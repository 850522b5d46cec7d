"""Choosing between models that need not be nested."""

import math
import statistics
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from regimejax._warnings import announce
from regimejax.hypotheses.premises import check_same_sample, search_doubts
from regimejax.hypotheses.verdict import Verdict
from regimejax.parts.checks import one_of, whole_number
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit
from regimejax.results.summary import named_fits


def t_statistic(differences: Float[np.ndarray, " T"], lags: int | None = None) -> float:
    """The mean over its Newey-West standard error. By default there are 4 (T / 100)^(2/9) lags."""
    count = len(differences)
    lags = int(4 * (count / 100) ** (2 / 9)) if lags is None else lags
    centred = differences - differences.mean()
    variance = centred @ centred
    for lag in range(1, min(lags, count - 1) + 1):
        variance += 2 * (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag])
    return float(differences.sum() / math.sqrt(variance)) if variance > 0 else math.nan


def _two_sided(size: float) -> float:
    return statistics.NormalDist().inv_cdf(1 - size / 2)


def vuong(
    first: Fit, second: Fit, *, correction: Literal["aic", "bic"] | None = None, lags: int | None = None
) -> Verdict:
    """Vuong's (1989) test that two models which are not nested fit equally well.

    A positive statistic favours the first.

    Args:
        first, second: Fits to the same sample.
        correction: "aic" or "bic" charges each model that criterion's penalty for its parameters.
        lags: The lags of the Newey-West variance. Zero gives Vuong's original statistic.
    """
    check_same_sample(named_fits({"the first": first, "the second": second}))
    penalty = {None: 0.0, "aic": 1.0, "bic": 0.5 * math.log(first.nobs)}[
        one_of(correction, "correction", None, "aic", "bic")
    ]
    differences = (
        first.contributions.to_numpy()[basis_of(first).counted]
        - second.contributions.to_numpy()[basis_of(second).counted]
    )
    if differences.std() < 1e-5:
        raise ValueError("the two fits give the same likelihood in every period, so the test cannot separate them")
    announce(search_doubts(first) + search_doubts(second))
    differences -= penalty * (first.nparams - second.nparams) / first.nobs
    statistic = t_statistic(differences, None if lags is None else whole_number(lags, "lags", 0))
    p_value = math.erfc(abs(statistic) / math.sqrt(2))
    return Verdict("Vuong", statistic, p_value, "standard normal, two-sided", _critical=_two_sided)


def _msc(fit: Fit) -> float:
    """-2 log L + sum_i T_i (T_i + N K) / (T_i - N K - 2), for N regimes of T_i expected rows and K regressors.

    This is Smith, Naik and Tsai's (2006) criterion with delta = 1 and lambda = N. It is infinite if a regime
    has too few rows. A fixed coefficient does not count, and a shared one counts in every regime.
    """
    if not basis_of(fit).engine.terms.is_markov_regression:
        return math.nan
    size = sum(slot.free.sum() for slot in basis_of(fit).layout.slots if slot.declaration.in_mean)
    rows = fit.smoothed.to_numpy()[basis_of(fit).counted].sum(0)
    return (
        math.inf
        if rows.min() <= size + 2
        else -2 * fit.loglikelihood + float(np.sum(rows * (rows + size) / (rows - size - 2)))
    )


Criterion = Literal["aic", "bic", "msc"]


def criterion_of(fit: Fit, name: Criterion) -> float:
    if name != "msc":
        return getattr(fit, name)
    if math.isnan(value := _msc(fit)):
        raise ValueError(
            f"the criterion 'msc' is for Markov regressions with normal errors, not {fit.model}; use 'bic'"
        )
    return value


def ranking(fits: Sequence[Fit], criterion: Criterion) -> list[int]:
    """The places of the fits from best to worst. Those that did not converge come last."""
    return sorted(range(len(fits)), key=lambda i: (not fits[i].converged, criterion_of(fits[i], criterion)))


def compare(*fits: Any) -> pd.DataFrame:
    """A table of log-likelihoods and information criteria, of which lower is better.

    Pass fits to the same sample one by one, as a list, or as a dict by name. `msc`, the Markov switching
    criterion of Smith, Naik and Tsai, is defined only for Markov regressions with normal errors.
    """
    named = named_fits(fits[0] if len(fits) == 1 else fits)
    check_same_sample(named)
    names = ("loglikelihood", "nparams", "nobs", "aic", "bic")
    rows = [
        {name: getattr(fit, name) for name in names} | {"msc": _msc(fit), "converged": fit.converged}
        for fit in named.values()
    ]
    return pd.DataFrame(rows, pd.Index(list(named), name="model"))
