"""Choosing the numbers of regimes and lags."""

import itertools
from collections.abc import Iterable
from typing import Any, get_args

import pandas as pd

from regimejax._warnings import Diagnostic, announce, has_code, prefixed
from regimejax.data.exclusion import sample_of
from regimejax.estimation.mle import estimate_one
from regimejax.estimation.problem import Options
from regimejax.hypotheses.comparison import Criterion, compare, ranking
from regimejax.models.base import Model, blueprint_of, require_model
from regimejax.models.settings import MAX_LAGS, MAX_REGIMES
from regimejax.parts.checks import one_of, whole_number
from regimejax.parts.structure import setting_holder, with_setting
from regimejax.results.fit import Fit
from regimejax.results.tables.text import Block, Summary
from regimejax.runtime.progress import progress_bar
from regimejax.workflows.inputs import Request


class Selection:
    """What `select` returns.

    Attributes:
        best: The fit with the lowest criterion among those that converged.
        fits: Every fit by (regimes, lags), from best to worst.
        warnings: Failures and doubts, in words.
    """

    def __init__(self, fits: dict[tuple[int, int], Fit], criterion: Criterion, refusals: list[Diagnostic]) -> None:
        sizes, self._criterion = list(fits), criterion
        self.fits = {sizes[i]: fits[sizes[i]] for i in ranking(list(fits.values()), criterion)}
        self.best: Fit = next(iter(self.fits.values()))
        self.warnings, others = (
            refusals + prefixed("in the best fit, ", self.best.warnings),
            list(self.fits.items())[1:],
        )
        if failed := [size for size, fit in others if not fit.converged]:
            text = f"the fits with (regimes, lags) = {failed} did not converge, and are ranked last"
            self.warnings.append(Diagnostic("failed_fits", text))
        if unsure := [size for size, fit in others if has_code(fit.warnings, "higher_optimum")]:
            text = f"the fits with (regimes, lags) = {unsure} may have higher optima, and rank higher"
            self.warnings.append(Diagnostic("higher_optimum", text))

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


def _counts(given: Any, name: str, least: int, most: int) -> list[int | None]:
    if given is None:
        return [None]
    counts = {
        whole_number(n, f"each of {name}", least, most) for n in (given if isinstance(given, Iterable) else [given])
    }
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
    exclude: Any = None,
    known: Any = None,
) -> Selection:
    """Fit a model with each number of regimes and lags, on the rows that all can use, and rank the fits.

    A fit with fewer lags excludes the other rows, so its probabilities and forecasts still use them.

    Args:
        model: The model, whose other settings are kept.
        y, x, z, starts, seed, progress, workers, groups, exclude, known: As in `fit`.
        regimes: The numbers of regimes to try, or None for the model's own.
        lags: The numbers of lags to try, or None for the model's own.
        criterion: "aic", "bic" or "msc", as in `compare`.
    """
    require_model(model)
    criterion, sample = one_of(criterion, "criterion", *get_args(Criterion)), sample_of(y, x, z, groups, exclude, known)
    options, tasks = Options(starts=starts, seed=seed, workers=workers), []
    for count, order in itertools.product(
        _counts(regimes, "regimes", 1, MAX_REGIMES), _counts(lags, "lags", 0, MAX_LAGS)
    ):
        each, own = with_setting(model, "lags", order), sample
        if count == 1:
            each, own = blueprint_of(each).with_one_regime(), sample.without_z()
        elif count != 2 or setting_holder(each, "regimes"):  # a model without that setting has two
            each = with_setting(each, "regimes", count)
        tasks.append(Request(each, options=options).on(own))
    most, fits, refusals = max(task.engine.lags for task in tasks), {}, []
    with progress_bar(len(tasks), "fit", progress) as bar:
        for task in (task._replace(sample=task.sample.sparing(most - task.engine.lags)) for task in tasks):
            size = (task.engine.spec.own_regimes, task.engine.lags)
            try:
                fits[size] = task.as_fit(estimate_one(task.problem(), task.request.options))
            except ValueError as error:
                if not fits:
                    raise
                refusals.append(Diagnostic("failed_fits", f"(regimes, lags) = {size} could not be fitted: {error}"))
            bar.update()
    result = Selection(fits, criterion, refusals)
    announce(result.warnings)
    return result
