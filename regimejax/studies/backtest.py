"""One-step forecasts out of sample, beside those of least squares."""

import functools
import itertools
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from regimejax._warnings import FitWarning
from regimejax.data.calendar.labels import times_of
from regimejax.data.sample import Sample
from regimejax.estimation.attempts import smoothed_at
from regimejax.estimation.mle import STATUS_NAMES, Options, estimate
from regimejax.estimation.symmetries import Reference
from regimejax.models.base import Model
from regimejax.models.engine import GUESSED, Engine
from regimejax.models.inputs import Data, one_of, whole_number, worker_count
from regimejax.numerics.regression import Design
from regimejax.parameters.declaration import Params
from regimejax.parameters.layout import resolve_fixed
from regimejax.results import doubts
from regimejax.results.fitting import posed, prepared
from regimejax.results.labels import Columns, by_regime, by_series, label
from regimejax.results.ordering import disorder, key_for, with_names
from regimejax.results.summary import Block, Summary
from regimejax.runtime.programs import program
from regimejax.runtime.progress import progress_bar
from regimejax.runtime.sizes import rounded_rows
from regimejax.runtime.threads import map_in_threads
from regimejax.studies.comparison import t_statistic
from regimejax.studies.ols import Scores, ols_scores

_LENGTHS = 4


@program(0)
def _score(engine: Engine, params: Params, data: Data) -> tuple[Array, Array, Array]:
    filtered = engine.filter(params, data, None)
    return engine.predictive(params, data, None).moments()[0].T, filtered.contributions, filtered.predicted


class Window(NamedTuple):
    """One estimation, and its forecasts up to the next."""

    scores: Scores
    probabilities: Float[np.ndarray, "T K"]
    row: dict[str, Any]
    params: Params | None = None
    doubtful: bool = False
    guessed: int = 0
    """How many of the forecasts lean on stand-ins for missing shocks."""


def _joined(parts: Sequence[Scores]) -> Scores:
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))


class Backtest:
    """What `backtest` returns. The forecasters are "model" and the least squares benchmarks.

    Attributes:
        predictions: The model's mean for each test period.
        loglikelihood: Each forecaster's log predictive density in each test period.
        squared_error: Each forecaster's squared error, averaged over the series.
        probabilities: Each regime's probability in each test period, given the rows before it.
        windows: Each estimation window's dates, status and log-likelihood.
        warnings: Failures, in words.
    """

    def __init__(
        self,
        title: str,
        engine: Engine,
        test: Sample,
        counted: np.ndarray,
        scores: dict[str, Scores],
        fits: list[Window],
    ) -> None:
        self._title, self._counted = title, counted
        self.windows = windows = pd.DataFrame([each.row for each in fits]).rename_axis("window")
        predicted = np.concatenate([each.probabilities for each in fits])
        self.probabilities = by_regime(predicted, test.index, engine, Columns.of(test))
        self.predictions = by_series(scores["model"].mean, test.index, test.y_names)
        scored = pd.Series(counted, test.index)
        self.loglikelihood = pd.DataFrame(
            {name: each.loglikelihood for name, each in scores.items()}, test.index
        ).where(scored, axis=0)
        errors = {
            name: pd.DataFrame((test.data.y - each.mean) ** 2, test.index).mean(axis=1) for name, each in scores.items()
        }
        self.squared_error = pd.DataFrame(errors).where(scored, axis=0)
        self.warnings = []
        if failed := int((~windows["converged"]).sum()):
            self.warnings.append(
                f"{failed} of {len(windows)} windows did not converge or could not be fitted; see .windows"
            )
        if doubtful := sum(each.doubtful for each in fits):
            self.warnings.append(
                f"in {doubtful} of {len(windows)} windows a regime holds only a few rows, most starts collapsed or a "
                "higher optimum may exist; see .windows"
            )
        if guessed := sum(each.guessed for each in fits):
            self.warnings.append(f"{guessed} forecasts follow gaps, and use expected values for the missing shocks")
        for name, unscored in self.loglikelihood[counted].isna().sum().items():
            if unscored:
                self.warnings.append(f"{name} has no forecast in {unscored} periods, which its comparisons leave out")
        for message in self.warnings:
            warnings.warn(message, FitWarning, stacklevel=3)

    def table(self) -> pd.DataFrame:
        """Each forecaster against the model. Positive differences and t-statistics favour the model."""
        rows: dict[str, dict[str, float]] = {}
        for name in self.loglikelihood:
            both = self.loglikelihood[["model", name]].notna().all(axis=1)
            ours, theirs = (self.loglikelihood.loc[both, column].to_numpy() for column in ("model", name))
            our_errors, errors = (self.squared_error.loc[both, column].to_numpy() for column in ("model", name))
            rows[name] = {"periods": int(both.sum())}
            if both.any():
                rows[name] |= {
                    "loglikelihood": theirs.sum(),
                    "difference": (ours - theirs).sum(),
                    "t_loglikelihood": t_statistic(ours - theirs),
                    "mse": errors.mean(),
                    "relative_mse": errors.mean() / our_errors.mean(),
                    "t_mse": t_statistic(errors - our_errors),
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecaster")

    def summary(self) -> Summary:
        """The table, with any failures."""
        title = f"{self._title}\nPositive differences and t-statistics favour the model."
        return Summary(title, [Block.of(self.table())], self.warnings)


def _first_test_row(train: Any, index: pd.Index) -> int:
    if not isinstance(index, pd.PeriodIndex) and (dates := times_of(index).dates) is not None:
        # A label of the index's own names its row, and any other date is looked up among the dates.
        index = index if isinstance(train, str) and index.dtype.kind == "O" and train in index else dates
    try:
        rows = int(train) if isinstance(train, numbers.Integral) else int(index.slice_indexer(None, train).stop)
    except (TypeError, KeyError, ValueError):
        rows = 0
    if not 0 < rows < len(index):
        raise ValueError(
            f"train must be a number of rows below {len(index)} or a date before {label(index[-1])}, not {train!r}"
        )
    return rows


def backtest(
    model: Model,
    y: Any,
    x: Any = None,
    z: Any = None,
    *,
    train: Any,
    window: str = "expanding",
    refit_every: int = 1,
    ols_windows: Sequence[int] | None = None,
    fixed: Mapping[str, Any] | None = None,
    starts: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    order: str | None = None,
    names: Sequence[str] | None = None,
    workers: int | None = None,
) -> Backtest:
    """Forecast each period after `train` from the rows before it, given that period's x and z.

    Args:
        model, y, x, z, fixed, starts, seed, names, workers: As in `fit`.
        train: The rows of the first estimation window, or the date of its last row.
        window: "fixed" estimates once, "expanding" on all earlier rows, and "rolling" on the last `train` rows.
        refit_every: The periods between estimations. The filter takes in every row regardless.
        ols_windows: The lengths of the rolling least squares benchmarks. The default is `train` rows. Least
            squares on the first window is always included.
        progress: As in `monte_carlo`.
        order: As in `fit`, for every window. By default the regimes of later windows are matched to the first's.
    """
    window, step = (
        one_of(window, "window", "fixed", "rolling", "expanding"),
        whole_number(refit_every, "refit_every", 1),
    )
    model, engine, sample = prepared(model, y, x, z)
    resolve_fixed(engine.declarations, fixed)
    sample = with_names(engine, sample, names)
    total, first = sample.data.length, _first_test_row(train, sample.index)
    spans = [
        whole_number(span, "each of ols_windows", 2, first)
        for span in ((first,) if ols_windows is None else ols_windows)
    ]
    options = Options(
        starts=None if starts is None else whole_number(starts, "starts", 1),
        order=key_for(engine, sample, order),
        seed=seed,
        workers=1,
    )
    cuts = [first, total] if window == "fixed" else [*range(first, total, step), total]
    # A few lengths serve all windows, so that they share compiled code.
    longest = np.linspace(cuts[1], cuts[1] if window == "rolling" else total, _LENGTHS + 1)[1:].round().astype(int)
    sizes = [rounded_rows(rows) for rows in longest.tolist()]

    def one(bounds: tuple[int, int], like: Params | None) -> Window:
        end, stop = bounds
        begin = end - first if window == "rolling" else 0
        length, seen = int(sizes[np.searchsorted(sizes, stop - begin)]), sample.rows(slice(begin, end))
        row = {"start": seen.index[0], "end": seen.index[-1], "converged": False, "loglikelihood": np.nan}
        try:
            problem, reference = posed(model, seen, fixed, length), None
            if like is not None and order is None:
                reference = Reference(smoothed_at(problem, like), like)
            found = estimate(problem, options, reference)
        except ValueError as error:
            if len(cuts) == 2:
                raise
            mean, values, predicted = (np.full((stop - end, n), np.nan) for n in (engine.dims.y, 1, engine.regimes))
            return Window(Scores(mean, values[:, 0]), predicted, row | {"status": str(error)})
        finally:
            bar.update()
        outputs = _score(found.problem.engine, found.params, sample.data.rows(slice(begin, stop)).padded(length))
        mean, values, predicted = (np.asarray(a)[end - begin : stop - begin] for a in outputs)
        notes = (
            doubts.collapses(found, seen) + doubts.few_rows(engine, found.evidence, seen) + doubts.higher_optima(found)
        )
        status = "; ".join(
            [STATUS_NAMES[found.status], *found.notes, *notes, *disorder(engine, found.params, options.order)]
        )
        row |= {"converged": found.converged and not found.notes, "loglikelihood": found.best.loglikelihood}
        params = found.params if found.converged else None
        counted = engine.counted_rows(sample.data.y[begin:stop])
        guessed = (counted & (engine.guessed_share(found.params, counted)[:-1] > GUESSED))[end - begin :].sum()
        return Window(
            Scores(mean, values), predicted, row | {"status": status}, params, found.converged and bool(notes), guessed
        )

    waiting, fits = list(itertools.pairwise(cuts)), list[Window]()
    with progress_bar(len(waiting), "window", progress) as bar:
        # Windows run alone until one gives the labels to match. That also spares the threads compiling at once.
        while waiting and not (fits and fits[-1].params):
            fits.append(one(waiting.pop(0), None))
        fits += map_in_threads(functools.partial(one, like=fits[-1].params), waiting, worker_count(workers))
    design = Design.of(sample.data.y, sample.data.x, engine.lags)
    scores = {
        "model": _joined([each.scores for each in fits]),
        "fixed OLS": ols_scores(design, engine.intercept, slice(first), slice(first, None)),
    }
    for span in spans:
        each = [ols_scores(design, engine.intercept, slice(t - span, t), slice(t, t + 1)) for t in range(first, total)]
        scores[f"rolling OLS({span})"] = _joined(each)
    test = sample.rows(slice(first, None))
    title = f"One-step forecasts of {model}, {label(test.index[0])} to {label(test.index[-1])}, {window} window"
    return Backtest(
        title,
        engine,
        test,
        engine.counted_rows(sample.data.y)[first:],
        scores,
        fits,
    )
