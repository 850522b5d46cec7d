"""Choosing between models that need not be nested."""

import math
import statistics
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Int

from regimejax._warnings import announce
from regimejax.hypotheses.premises import common_rows, search_caveats
from regimejax.hypotheses.verdict import Verdict
from regimejax.numerics.serial import t_statistic
from regimejax.parts.checks import one_of, whole_number
from regimejax.results.estimates import basis_of
from regimejax.results.fit import Fit
from regimejax.results.summary import named_fits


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
    mine, theirs = common_rows(named_fits({"the first": first, "the second": second}))
    penalty = {None: 0.0, "aic": 1.0, "bic": 0.5 * math.log(len(mine))}[
        one_of(correction, "correction", None, "aic", "bic")
    ]
    differences = np.full(len(first.contributions), np.nan)
    differences[mine] = first.contributions.to_numpy()[mine] - second.contributions.to_numpy()[theirs]
    if np.nanstd(differences) < 1e-5:
        raise ValueError("the two fits give the same likelihood in every period, so the test cannot separate them")
    announce(search_caveats(first) + search_caveats(second))
    differences -= penalty * (first.nparams - second.nparams) / len(mine)
    lags = None if lags is None else whole_number(lags, "lags", 0)
    statistic = t_statistic(differences, basis_of(first).sample.data.position, lags)
    p_value = math.erfc(abs(statistic) / math.sqrt(2))
    return Verdict("Vuong", statistic, p_value, "standard normal, two-sided", _critical=_two_sided)


def _msc_penalty(fit: Fit, rows: Int[np.ndarray, " rows"]) -> float:
    """sum_i T_i (T_i + N K) / (T_i - N K - 2), for N regimes of T_i expected rows and K regressors.

    This is Smith, Naik and Tsai's (2006) criterion with delta = 1 and lambda = N. It is infinite if a regime
    has too few rows. A fixed coefficient does not count, and a shared one counts in every regime.
    """
    if not basis_of(fit).engine.spec.is_markov_regression:
        return math.nan
    size = sum(slot.free.sum() for slot in basis_of(fit).parameterization.slots if slot.declaration.in_mean)
    held = basis_of(fit).included.probabilities[rows].sum(0)
    return math.inf if held.min() <= size + 2 else float(np.sum(held * (held + size) / (held - size - 2)))


Criterion = Literal["aic", "bic", "msc"]


def _criteria(fit: Fit, rows: Int[np.ndarray, " rows"]) -> dict[str, Any]:
    """On some of the rows that it scores."""
    value = fit.loglikelihood if len(rows) == fit.nobs else float(fit.contributions.to_numpy()[rows].sum())
    penalties = {
        "aic": 2 * fit.nparams,
        "bic": fit.nparams * math.log(max(len(rows), 1)),
        "msc": _msc_penalty(fit, rows),
    }
    facts = {"loglikelihood": value, "nparams": fit.nparams, "nobs": len(rows)}
    return facts | {name: penalty - 2 * value for name, penalty in penalties.items()} | {"converged": fit.converged}


def ranking(fits: Sequence[Fit], criterion: Criterion) -> list[int]:
    """The places of fits to one table from best to worst, on the rows that all score. Failures come last."""
    if len(fits) == 1:
        return [0]
    rows = np.flatnonzero(np.all([basis_of(fit).included.scored for fit in fits], 0))
    values = [_criteria(fit, rows)[criterion] for fit in fits]
    if np.isnan(values).any():
        model = fits[int(np.isnan(values).argmax())].model
        raise ValueError(f"the criterion 'msc' is for Markov regressions with normal errors, not {model}; use 'bic'")
    return sorted(range(len(fits)), key=lambda i: (not fits[i].converged, values[i]))


def compare(*fits: Any) -> pd.DataFrame:
    """A table of log-likelihoods and information criteria, of which lower is better.

    Pass fits to the same sample one by one, as a list, or as a dict by name. They are compared on the rows that all of
    them score. `msc`, the Markov switching criterion of Smith, Naik and Tsai, is defined only for Markov regressions
    with normal errors.
    """
    named = named_fits(fits[0] if len(fits) == 1 else fits)
    return pd.DataFrame(list(map(_criteria, named.values(), common_rows(named))), pd.Index(list(named), name="model"))
