"""What is doubtful about an estimate, in words."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from regimejax.data.calendar.written import label
from regimejax.data.frequency import frequency_doubts
from regimejax.data.sample import Sample
from regimejax.engines.base import Engine
from regimejax.engines.capabilities import check_values_on, misfits
from regimejax.estimation.labels.occupancy import rows_needed, switches_needed
from regimejax.estimation.mle import Estimate
from regimejax.estimation.problem import Problem
from regimejax.estimation.solution import COLLAPSED, STATUS_NAMES, Occupancy
from regimejax.estimation.starts import effort
from regimejax.estimation.starts.multistart import distinct_optima, is_sound
from regimejax.results.labels import Columns, entries, listed, own_labels

HIGHER = "a higher one may exist"
JUMPS = "the likelihood jumps at the knots, which its derivatives cannot see"

_MOST_SPELLS = 6
_FEWEST_CLUSTERS = 30
_AS_GOOD = 0.5  # in log-likelihood
_REASSURING = 0.25  # the share of starts at the best optimum beyond which unseen ones are unlikely to be higher


def _spells(index: pd.Index, rows: Bool[np.ndarray, " T"]) -> str:
    ends = np.flatnonzero(np.diff(rows.astype(int), prepend=0, append=0)).reshape(-1, 2) - [0, 1]
    spells = [label(index[a]) if a == b else f"{label(index[a])} to {label(index[b])}" for a, b in ends]
    more = f" and {len(spells) - _MOST_SPELLS} more" if len(spells) > _MOST_SPELLS else ""
    return ", ".join(spells[:_MOST_SPELLS]) + more


def _subject(engine: Engine, occupancy: Occupancy, sample: Sample, regime: int, chain: int) -> str:
    owner = f" of {sample.y_names[chain]!r}" if occupancy.thin.shape[1] > 1 else ""
    return f"regime {own_labels(engine, Columns.of(sample))[regime]!r}{owner}"


def few_rows(engine: Engine, occupancy: Occupancy, sample: Sample) -> list[str]:
    """A warning for each regime that holds only a few rows, with their dates."""
    found = []
    for regime, chain in np.argwhere(occupancy.thin):
        weights = occupancy.weights[:, regime, chain]
        subject = _subject(engine, occupancy, sample, regime, chain)
        if weights.sum() < 0.5:
            found.append(f"{subject} holds no rows, so its estimates mean nothing; use fewer regimes")
        else:
            dates = _spells(sample.index, weights >= min(0.5, 0.9 * weights.max()))
            found.append(
                f"{subject} holds only about {weights.sum():.0f} row(s) ({dates}), too few for its estimates, "
                f"intervals or tests to be trusted; {engine.chain.few_rows_remedy}"
            )
    return found


def _few_switches(problem: Problem, occupancy: Occupancy, sample: Sample) -> list[str]:
    if not (needed := switches_needed(problem.engine, problem.layout)):
        return []
    # How far each chain's smoothed probabilities travel, which is one for a switch that is plain to see.
    switches = 0.5 * np.abs(np.diff(occupancy.weights[: problem.rows][problem.counted], axis=0)).sum((0, 1))
    if switches.min() >= needed:
        return []
    return [
        f"a small sample: {sample.y_names[switches.argmin()]!r} shows about {np.floor(switches.min()):.0f} clear "
        f"switches, and the parameters of its moves need {needed:.0f}, so intervals are somewhat too narrow; fix "
        "some of those parameters, or use sample_posterior()"
    ]


def small_sample(problem: Problem, occupancy: Occupancy, sample: Sample) -> list[str]:
    """`few_rows`, or else a warning if some regime is too small or too blurred for large-sample theory."""
    if occupancy.thin.any() or problem.engine.regimes == 1:
        return few_rows(problem.engine, occupancy, sample)
    rows, needed = occupancy.effective_rows, rows_needed(problem.engine, problem.layout)
    if rows.min() >= needed:
        return _few_switches(problem, occupancy, sample)
    subject = _subject(problem.engine, occupancy, sample, *map(int, np.unravel_index(rows.argmin(), rows.shape)))
    return [
        f"a small sample: {subject} is worth about {np.floor(rows.min()):.0f} clear rows, and its parameters need "
        f"{needed:.0f}, so intervals are somewhat too narrow and tests reject too often; share some parameters, or "
        "use sample_posterior() and likelihood_ratio(bootstrap=True)"
    ]


def _repeated(sample: Sample) -> str:
    """The value that a series repeats most often, as a hint."""
    y = sample.data.y
    tallies = [np.unique_counts(column[~np.isnan(column)]) for column in y.T]
    column = int(np.argmax([tally.counts.max() for tally in tallies]))
    values, counts = tallies[column]
    if counts.max() < 3:
        return ""
    return f" ({sample.y_names[column]!r} is {values[counts.argmax()]:g} in {counts.max()} rows)"


def mostly_collapsed(estimate: Estimate) -> bool:
    return 2 * sum(each.degenerate for each in estimate.search.optima) > len(estimate.search.optima)


def collapses(estimate: Estimate, sample: Sample) -> list[str]:
    best, optima = estimate.solution, estimate.search.optima
    collapsed = sum(each.degenerate for each in optima)
    if not best.degenerate and not mostly_collapsed(estimate):
        return []
    remedy = (
        f"look for outliers or repeated values{_repeated(sample)}, share the variance, or use fewer regimes or "
        "errors='t'"
    )
    if not best.degenerate:
        return [
            f"in {collapsed} of {len(optima)} starts a variance collapsed, so this is only the best of the rest; "
            f"{remedy}"
        ]
    what = "shrank onto a few rows"
    if best.status == COLLAPSED:
        what = "fell to its floor (1e-4 of the data's scale)"
    return [
        f"a variance collapsed: in every start, some regime's variance {what}, where the likelihood grows without "
        f"limit; {remedy}"
    ]


def _failures(estimate: Estimate) -> list[str]:
    if estimate.converged:
        return []
    best, inference, found = estimate.solution, estimate.solution.inference, []
    if inference is not None and inference.indefinite:
        found.append(
            "the Hessian is not negative definite, so this is not a regular maximum and there are no standard errors; "
            "try more starts or fewer regimes"
        )
    elif not best.degenerate:
        found.append(f"the search did not converge ({STATUS_NAMES[best.status]}); try more starts or a simpler model")
    far = [slot.name for slot in estimate.problem.layout.slots if (np.abs(best.vector[slot.span]) > 100).any()]
    if far:
        found.append(
            f"{', '.join(far)} ran off toward infinity, so the data cannot pin this model down; fix or drop a term"
        )
    return found


def _few_clusters(estimate: Estimate) -> list[str]:
    """A regime's parameters rest on the sequences that visit it, which are counted by Kish's effective size."""
    starts = [rows.start for rows in estimate.problem.data.spans()]
    if len(starts) == 1:
        return []
    rows = np.add.reduceat(estimate.smoothed * estimate.problem.counted[:, None], starts)
    worth = (rows.sum(0) ** 2 / np.maximum((rows**2).sum(0), 1e-300)).min()
    if worth >= _FEWEST_CLUSTERS and len(starts) >= 2 * estimate.problem.layout.size:
        return []
    return [
        f"{len(starts)} sequences, worth {worth:.0f} of equal size in the thinnest regime, are too few to cluster by, "
        "so the standard errors are too small and erratic; use covariance='hessian'"
    ]


def _without_errors(estimate: Estimate, sample: Sample, kind: str | None) -> list[str]:
    def named(flags: np.ndarray) -> str:
        return listed(entries(estimate.problem.engine, Columns.of(sample)), flags)

    inference, sparse, found = estimate.solution.inference, estimate.occupancy.sparse, []
    assert inference is not None
    if estimate.problem.engine.filtering.corners:
        if kind == "sandwich" and inference.replaced:
            found.append(
                "the likelihood has corners, which left no Hessian for a sandwich; the standard errors come from the "
                "outer product of scores instead, and are not robust"
            )
    elif inference.replaced and kind != "opg":
        found.append(
            "the maximum lies on a jump of the likelihood, where the Hessian is not negative definite; "
            "the standard errors come from the outer product of scores instead"
        )
    if kind == "sandwich":
        found += _few_clusters(estimate)
    if inference.boundary.any():
        found.append(
            f"on a boundary, and so without a standard error: {named(inference.boundary)}; "
            "the other standard errors treat these as known"
        )
    if sparse.any():
        found.append(
            f"not identified, and so without a standard error: {named(sparse)}; the regressor moves in "
            "too few rows to have a coefficient in each regime, so name it in shared=..., or set y to NaN there"
        )
    if (flat := inference.unidentified & ~sparse).any():
        found.append(
            f"not identified or running off to infinity, and so without a standard error: {named(flat)}; "
            "the likelihood is flat along them"
        )
    if inference.weak.any():
        found.append(
            f"hardly identified, and so without a standard error: {named(inference.weak)}; too few rows "
            "bear on them for an interval, so fix or share them, or test them with likelihood_ratio()"
        )
    if estimate.problem.engine.filtering.jumps and not inference.indefinite and estimate.problem.layout.size:
        found.append(f"{JUMPS}, so the standard errors are approximate; test with likelihood_ratio(), which bootstraps")
    return found


def higher_optima(estimate: Estimate) -> list[str]:
    search, found = estimate.search, []
    tolerance, count = effort.same_optimum(estimate.problem.engine), len(search.optima)
    optima = distinct_optima(search.optima, tolerance)
    gaps = [optima[0][0].loglikelihood - group[0].loglikelihood for group in optima if group[0].status == 0]
    if search.unsettled and optima and len(optima[0]) < max(_REASSURING * count, 2):
        found.append(
            f"only {len(optima[0])} of {count} starts reached this optimum, of {len(optima)} found, "
            f"so {HIGHER}; try start=fit.params with starts={4 * count}"
        )
    elif close := [gap for gap in gaps if 10 * tolerance < gap < _AS_GOOD]:
        found.append(
            f"another optimum is only {close[0]:.2f} lower in log-likelihood, so {HIGHER}, and the "
            "standard errors describe this peak alone; see .starts, and fix or share what is hardly identified"
        )
    reached = max((each.loglikelihood for each in search.optima if is_sound(each)), default=np.inf)
    for name, value in search.nested:
        if value > reached + 10 * tolerance:
            found.append(
                f"the same model with {name} reaches the higher log-likelihood {value:.3f}, from which the search "
                f"found no sound maximum, so {HIGHER}; fit that model instead"
            )
    return found


def _invalid(estimate: Estimate, sample: Sample) -> list[str]:
    try:
        check_values_on(estimate.problem.engine, estimate.params, sample.data)
    except ValueError as error:
        return [f"the estimate is not valid, as {error}"]
    return []


def all_doubts(estimate: Estimate, sample: Sample, kind: str | None) -> list[str]:
    """Everything that a fit with standard errors of this kind warns of."""
    problem, engine, occupancy = estimate.problem, estimate.problem.engine, estimate.occupancy
    return [
        *collapses(estimate, sample),
        *_failures(estimate),
        *(small_sample(problem, occupancy, sample) if estimate.converged else few_rows(engine, occupancy, sample)),
        *_without_errors(estimate, sample, kind),
        *higher_optima(estimate),
        *estimate.notes,
        *engine.doubts(estimate.params),
        *misfits(engine, estimate.params, sample.data, estimate.smoothed),
        *_invalid(estimate, sample),
        *frequency_doubts(engine, sample),
    ]
