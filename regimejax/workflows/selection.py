"""Choosing the numbers of regimes and lags."""

import itertools
from collections.abc import Iterable
from typing import Any, get_args

import pandas as pd

from regimejax._warnings import announce
from regimejax.data.sample import align
from regimejax.estimation.mle import estimate_one
from regimejax.estimation.problem import Options
from regimejax.hypotheses.comparison import Criterion, compare, ranking
from regimejax.models.base import Model, blueprint_of, require_model
from regimejax.parts.checks import one_of, whole_number, worker_count
from regimejax.parts.structure import S, Structure, replace, settings_of
from regimejax.results.diagnostics import HIGHER
from regimejax.results.fit import Fit
from regimejax.results.summary import Block, Summary
from regimejax.runtime.progress import progress_bar
from regimejax.workflows.fitting import as_fit, bound, posed


class Selection:
    """What `select` returns.

    Attributes:
        best: The fit with the lowest criterion among those that converged.
        fits: Every fit by (regimes, lags), from best to worst.
        warnings: Failures and doubts, in words.
    """

    def __init__(self, fits: dict[tuple[int, int], Fit], criterion: Criterion, refusals: list[str]) -> None:
        sizes, self._criterion = list(fits), criterion
        self.fits = {sizes[i]: fits[sizes[i]] for i in ranking(list(fits.values()), criterion)}
        self.best: Fit = next(iter(self.fits.values()))
        self.warnings = refusals + [f"in the best fit, {message}" for message in self.best.warnings]
        others = list(self.fits.items())[1:]
        if failed := [size for size, fit in others if not fit.converged]:
            self.warnings.append(f"the fits with (regimes, lags) = {failed} did not converge, and are ranked last")
        if unsure := [size for size, fit in others if any(HIGHER in message for message in fit.warnings)]:
            self.warnings.append(f"the fits with (regimes, lags) = {unsure} may have higher optima, and rank higher")

    def __repr__(self) -> str:
        return f"<Selection of {self.best.model} among {len(self.fits)} by {self._criterion}>"

    def table(self) -> pd.DataFrame:
        """What `compare` gives, from best to worst."""
        index = pd.MultiIndex.from_tuples(self.fits, names=["regimes", "lags"])
        return compare(list(self.fits.values())).set_axis(index)

    def summary(self) -> Summary:
        """The table, with any failures."""
        title = f"By {self._criterion.upper()}, the best of {len(self.fits)} models is {self.best.model}"
        return Summary(title, [Block.of(self.table().reset_index("lags"))], self.warnings)


def _holder(structure: Structure, name: str) -> str | None:
    """The setting under which a model or a part has one of this name: the name itself, or the part that has it."""
    settings = settings_of(structure)
    if name in settings:
        return name
    return next((key for key, part in settings.items() if isinstance(part, Structure) and _holder(part, name)), None)


def _with(structure: S, name: str, value: int | None) -> S:
    if value is None:
        return structure
    if (key := _holder(structure, name)) is None:
        raise ValueError(f"{structure} has no setting for its number of {name}; try only those that it can have")
    return replace(structure, **{key: value if key == name else _with(getattr(structure, key), name, value)})


def _counts(given: Any, name: str, least: int) -> list[int | None]:
    if given is None:
        return [None]
    counts = {whole_number(n, f"each of {name}", least) for n in (given if isinstance(given, Iterable) else [given])}
    if not counts:
        raise ValueError(f"{name} is empty; pass numbers such as range({least}, {least + 3})")
    return [*sorted(counts)]


def select(
    model: Model,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    regimes: Iterable[int] | int | None = (1, 2, 3),
    lags: Iterable[int] | int | None = None,
    criterion: Criterion = "bic",
    starts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    workers: int | None = None,
    groups: Any = None,
) -> Selection:
    """Fit a model with each number of regimes and lags, on the rows that all can use, and rank the fits.

    Args:
        model: The model, whose other settings are kept.
        y, x, z, starts, seed, progress, workers, groups: As in `fit`.
        regimes: The numbers of regimes to try, or None for the model's own.
        lags: The numbers of lags to try, or None for the model's own.
        criterion: "aic", "bic" or "msc", as in `compare`.
    """
    require_model(model)
    criterion, sample = one_of(criterion, "criterion", *get_args(Criterion)), align(y, x, z, groups)
    starts = None if starts is None else whole_number(starts, "starts", 1)
    options = Options(starts=starts, seed=whole_number(seed, "seed", 0), workers=worker_count(workers))
    candidates = []
    for count, order in itertools.product(_counts(regimes, "regimes", 1), _counts(lags, "lags", 0)):
        each, own = _with(model, "lags", order), sample
        if count == 1:
            each, own = blueprint_of(each).with_one_regime(), sample.without_z()
        elif count != 2 or _holder(each, "regimes"):  # a model without that setting has two
            each = _with(each, "regimes", count)
        candidates.append((*bound(each, own), own))
    most, fits, refusals = max(engine.lags for _, engine, _ in candidates), {}, []
    with progress_bar(len(candidates), "fit", progress) as bar:
        for each, engine, own in candidates:
            spare, size = most - engine.lags, (engine.chain.own, engine.lags)
            own = own.sparing(spare).rows(slice(spare, None))
            try:
                fits[size] = as_fit(estimate_one(posed(each, own, None), options), own, options)
            except ValueError as error:
                if not fits:
                    raise
                refusals.append(f"(regimes, lags) = {size} could not be fitted: {error}")
            bar.update()
    result = Selection(fits, criterion, refusals)
    announce(result.warnings)
    return result
