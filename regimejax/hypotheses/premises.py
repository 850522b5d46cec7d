"""What tests and resampling require of the fits that they are given."""

from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Int

from regimejax._warnings import Diagnostic, announce, has_code, warn
from regimejax.engines.base import Engine
from regimejax.estimation.batch import Batch
from regimejax.estimation.labels.occupancy import occupancy_of
from regimejax.results.diagnostics import OF_THE_DATA, small_sample
from regimejax.results.estimates import basis_of
from regimejax.results.evaluation import Evaluation
from regimejax.results.fit import Fit
from regimejax.runtime.batches import take


def unlike_likelihoods(engines: Iterable[tuple[str, Engine]]) -> list[Diagnostic]:
    """A warning if some of these named likelihoods are probabilities, and others densities."""
    specs = [(name, engine.spec) for name, engine in engines]
    counts = [name for name, each in specs if each.whole_numbers]
    densities = [name for name, each in specs if each.continuous]
    if not (counts and densities):
        return []
    text = f"{counts[0]} gives counts a probability and {densities[0]} gives them a density, which can exceed one"
    remedy = "compare models of counts with one another"
    return [Diagnostic("unlike_likelihoods", f"{text}, so their likelihoods may not be comparable; {remedy}")]


def _known(own: Evaluation) -> Int[np.ndarray, "n 2"]:
    """What is ruled out, as pairs of a regime and a row that is counted from the end."""
    possible = own.sample.data.possible
    return np.zeros((0, 2), int) if possible is None else np.argwhere(~possible[::-1])


def common_rows(fits: Mapping[str, Fit], must_be_all: bool = False) -> list[Int[np.ndarray, " rows"]]:
    """Each fit's rows that all of them score. Fits to different observations are refused."""
    names, each = list(fits), [basis_of(fit).included for fit in fits.values()]
    for name, own in zip(names[1:], each[1:], strict=True):
        if not np.array_equal(each[0].sample.data.y[each[0].counted], own.sample.data.y[own.counted], equal_nan=True):
            raise ValueError(
                f"{names[0]} and {name} are fits to different samples ({each[0].scored.sum()} and {own.scored.sum()} "
                "observations), so their likelihoods cannot be compared; use the same y and the same exclude=, and "
                "drop first rows from the model with fewer lags"
            )
        if not np.array_equal(_known(each[0]), _known(own)):
            raise ValueError(
                f"{names[0]} and {name} were given different known regimes, and each likelihood is that of y together "
                "with its own, so they cannot be compared; give both the same known= and regimes, or compare "
                "fit.apply(y), which has the likelihood of y alone"
            )
    scored = np.array([own.scored[own.counted] for own in each])
    if (differs := (scored != scored[0]).any(1)).any():
        text = f"{names[0]} and {names[differs.argmax()]} leave different rows unscored for a diffuse start"
        if must_be_all:
            raise ValueError(f"{text}, so neither contains the other; restrict the diffuse model with `fixed` instead")
        warn("unequal_rows", f"{text}, so all are compared on the {scored.all(0).sum()} rows that all score")
    announce(unlike_likelihoods(zip(names, (own.engine for own in each), strict=True)))
    return [np.flatnonzero(own.counted)[scored.all(0)] for own in each]


def check_same_sequences(*fits: Fit) -> None:
    """Rows that only supply lags may differ between models."""
    sizes = [
        [own.counted[span].sum() for span in own.sample.data.spans()] for own in (basis_of(f).included for f in fits)
    ]
    if len({tuple(filter(None, each)) for each in sizes}) > 1:
        raise ValueError("the two fits divide their rows into different sequences; give both the same groups=")


def search_caveats(fit: Fit) -> list[Diagnostic]:
    """Why a fit may not be the maximum that a test takes it for."""
    if not fit.converged:
        text = f"the fit of {fit.model} did not converge, so what is built on it may be wrong; see its warnings"
        return [Diagnostic("not_converged", text)]
    text = (
        f"the fit of {fit.model} is at one optimum, and a higher one may exist, which would change what is built on it"
    )
    return [Diagnostic("higher_optimum", text)] * has_code(fit.warnings, "higher_optimum")


def caveats(fit: Fit) -> list[Diagnostic]:
    """The doubts about a fit that carry over to large-sample results built on it."""
    basis = basis_of(fit)
    smoothed = np.pad(basis.included.probabilities, ((0, basis.problem.data.length - basis.problem.rows), (0, 0)))
    occupancy = take(occupancy_of(Batch.of([basis.problem]), smoothed[None]), 0)
    of_data = [each for each in fit.warnings if each.code in (*OF_THE_DATA, "lookahead", "approximate_filter")]
    return [*small_sample(basis.problem, occupancy, basis.sample), *of_data, *search_caveats(fit)]
