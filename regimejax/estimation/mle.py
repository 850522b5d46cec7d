"""Maximum likelihood from start to finish: search, judge, label, infer.

A fit, a study's replication, a bootstrap draw and a backtest's window all end in `conclude`.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from regimejax.engines import launch
from regimejax.engines.base import Engine
from regimejax.engines.labels import Key
from regimejax.engines.outputs import Smoothed
from regimejax.estimation import covariance, effort, lbfgs, local, multistart, warming
from regimejax.estimation.attempts import Attempt, Climber, best_of, probabilities, smoothed_at
from regimejax.estimation.corners import inference_at_corners
from regimejax.estimation.covariance import Inference, Point
from regimejax.estimation.curvature import curvature, outer_product, scores
from regimejax.estimation.differences import curvature_at
from regimejax.estimation.evidence import Evidence, is_ample, weigh
from regimejax.estimation.local import Outcome
from regimejax.estimation.multistart import Search
from regimejax.estimation.problem import Problem
from regimejax.estimation.refinement import refined
from regimejax.estimation.symmetries import Reference, Symmetries
from regimejax.models.base import Model, engine_of
from regimejax.parameters.bounds import Bounds
from regimejax.parameters.declaration import Params
from regimejax.parameters.layout import Frame, Layout, layout_of
from regimejax.parts.data import Data
from regimejax.runtime import tasks
from regimejax.runtime.batches import run_each
from regimejax.runtime.programs import program

INDEFINITE = len(lbfgs.STATUS_NAMES)
STATUS_NAMES = (*lbfgs.STATUS_NAMES, "indefinite Hessian")

_CLOSE_ENOUGH = 1e-4  # a Newton step that promises less log-likelihood than this shows convergence
_CLOSE_ENOUGH_AT_CORNERS = 5e-3  # a tenth of a standard error


class Options(NamedTuple):
    """The choices that `fit` offers."""

    start: Mapping[str, Any] | None = None
    starts: int | None = None
    method: str = "lbfgs"
    covariance: str | None = "hessian"
    seed: Any = 0
    workers: int | None = None
    order: Key | None = None

    def first_round(self, problem: Problem) -> int:
        """How many starts the search is sure to try."""
        return self.starts or (1 if self.start is not None else effort.first_round(problem.engine, problem.rows))


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The result of estimation, before any names are attached."""

    search: Search
    best: Attempt
    params: Params
    smoothed: Float[np.ndarray, "T K"]
    evidence: Evidence
    inference: Inference | None
    notes: list[str]
    """Doubts about the model's numerical approximation."""
    whole: Smoothed | None = None
    """All of the smoother's output, if it has been run at `params`."""

    @property
    def vector(self) -> Float[np.ndarray, " n"]:
        """The coordinates of `params`."""
        if self.params is self.best.params:
            return self.best.vector
        return self.problem.layout.pack(self.params, self.problem.frame, inward=False)

    @property
    def problem(self) -> Problem:
        return self.search.problem

    @property
    def status(self) -> int:
        """An index into `STATUS_NAMES`, which is zero for a regular maximum."""
        if self.best.degenerate:
            return lbfgs.COLLAPSED
        if self.inference is None or self.best.status == lbfgs.NOT_FINITE:
            return self.best.status
        if self.inference.indefinite:
            return self.best.status or INDEFINITE
        enough = _CLOSE_ENOUGH_AT_CORNERS if self.problem.engine.filtering.corners else _CLOSE_ENOUGH
        return lbfgs.CONVERGED if self.inference.shortfall < enough else self.best.status

    @property
    def converged(self) -> bool:
        return self.status == lbfgs.CONVERGED

    @property
    def undetermined(self) -> Bool[np.ndarray, " P"]:
        """The entries whose values say more about the start than about the data."""
        found = self.evidence.empty | self.evidence.sparse
        return found if self.inference is None else found | self.inference.unidentified


def search(problem: Problem, options: Options) -> Search:
    """Search one sample from the starts that the options ask for."""
    given = None if options.start is None else dict(options.start)
    if given is not None and problem.engine.filtering.is_rough and len(given) == len(problem.engine.declarations):
        # Rounding decides where a search stops on a rough top, so mirror images of a start must become one start.
        given = problem.symmetries.ordered(given)(given)
    climber = warming.climber_for(problem, options.method, options.first_round(problem))
    warming.count_fit(problem)
    return multistart.search(climber, options.starts, options.seed, given, options.workers)


@program(0, 1)
def _climb(
    engine: Engine, layout: Layout, start: Params, fixed: Params, data: Data
) -> tuple[Frame, Outcome, Float[Array, " P"]]:
    frame = Frame(local.baseline_of(engine, data), fixed)
    found, _ = local.search(engine, layout, layout.pack(start, frame, inward=True), frame, data)
    return frame, found, layout.flatten(layout.unpack(found.vector, frame))


def climb_each(
    model: Model, samples: Sequence[Data], fixed: Params, bounds: Bounds, start: Params, width: int
) -> list[Search]:
    """Search many samples from one start, with the measuring of each compiled into the same launch."""
    engine = engine_of(model, samples[0].dims)
    layout, values = layout_of(engine.declarations, fixed, bounds)
    results = run_each(_climb, (engine, layout), [(start, values, data) for data in samples], width)
    searches = []
    for data, (frame, found, entries) in zip(samples, results, strict=True):
        problem = Problem(model, engine, layout, fixed, frame, data, int(data.end))
        searches.append(Search(problem, [Attempt.of(problem, found, layout.unflatten(entries))]))
    return searches


def _judged(found: Search, method: str) -> tuple[Search, Attempt, list[str]]:
    """The best attempt, given a second run if it stopped short, and a finer approximation if it needs one."""
    best = best_of(found.attempts)
    if not np.isfinite(best.loglikelihood):
        return found, best, []
    if best.status in (lbfgs.ITERATION_LIMIT, lbfgs.STALLED) and method == "lbfgs":
        again = Climber(found.problem, method)(best.vector)
        if again.rank() > best.rank():
            again = again._replace(iterations=best.iterations + again.iterations)
            found, best = found.replacing(best, again), again
    if method == "em" and found.problem.layout.bounds:
        # A bound is a fixed point of EM's steps, even where the likelihood rises away from it.
        again = Climber(found.problem, "lbfgs")(found.problem.start(0, 0, best.params))
        if again.is_sound and again.loglikelihood > best.loglikelihood + _CLOSE_ENOUGH:
            again = again._replace(history=np.r_[best.history, again.loglikelihood])
            found, best = found.replacing(best, again), again
    problem, best, notes = refined(found.problem, best, method)
    return found._replace(problem=problem), best, notes


def _inferred(estimates: Sequence[Estimate], options: Options, width: int) -> list[Inference]:
    kind = options.covariance
    assert kind is not None
    problems = [each.problem for each in estimates]
    engine, layout = static = problems[0].engine, problems[0].layout
    if not layout.size:
        none = np.zeros(len(layout.free), bool)
        return [Inference(np.zeros((len(none), len(none))), none, none, none, False, 0.0)] * len(problems)
    arguments = [(each.vector, each.problem.frame, each.problem.data) for each in estimates]

    def outer_products(chosen: Sequence[tuple], clustered: bool = False) -> list:
        found = zip(run_each(scores, static, chosen, width), chosen, strict=True)
        return [outer_product(np.asarray(each), data, clustered) for each, (_, _, data) in found]

    if engine.filtering.corners:
        return [inference_at_corners(each.problem, each.vector, kind, options.workers) for each in estimates]
    outers = [None] * len(problems) if kind == "hessian" else outer_products(arguments, kind == "sandwich")
    probed = [(*one, not is_ample(each.problem, each.evidence)) for one, each in zip(arguments, estimates, strict=True)]
    if width == 1 and options.method == "lbfgs":
        curvatures = [
            curvature_at(p, one[0], one[-1], options.workers) for p, one in zip(problems, probed, strict=True)
        ]
    else:
        curvatures = run_each(curvature, static, probed, width)
    points = [
        Point(frame, vector, found, outer)
        for (vector, frame, _), found, outer in zip(arguments, curvatures, outers, strict=True)
    ]
    inferences = covariance.infer_each(layout, points, kind)
    # A maximum on the edge of a jump need not have a negative definite Hessian.
    if on_jumps := [i for i, each in enumerate(inferences) if each.indefinite and engine.filtering.jumps]:
        for i, outer in zip(on_jumps, outer_products([arguments[i] for i in on_jumps]), strict=True):
            found = points[i].found._replace(information=outer, losses=np.full((layout.size, 2), np.inf))
            inference = covariance.infer(layout, points[i]._replace(found=found, outer=outer), "opg")
            inferences[i] = inference._replace(shortfall=np.inf, replaced=True)
    return inferences


def _ordered(found: Search, best: Attempt, notes: list[str], symmetries: Symmetries, key: Key | None) -> Estimate:
    """The conventional order needs no probabilities, so the smoother runs once, at the final parameters."""
    problem, params = found.problem, best.params
    if np.isfinite(best.loglikelihood):
        params = symmetries.ordered(params, key)(params)
    whole = launch.smooth(problem.engine, params, problem.data, None)
    smoothed = np.asarray(whole.smoothed)[: problem.rows]
    return Estimate(found, best, params, smoothed, weigh(problem, smoothed), None, notes, whole)


def _labelled(
    judged: Sequence[tuple[Search, Attempt, list[str]]],
    references: Sequence[Reference | None],
    key: Key | None,
    width: int,
) -> list[Estimate]:
    problem = judged[0][0].problem
    symmetries = problem.symmetries
    if width == 1 and all(reference is None for reference in references):
        return [_ordered(*each, symmetries, key) for each in judged]
    if width == 1:
        unlabelled = [smoothed_at(found.problem, best.params) for found, best, _ in judged]
    else:
        arguments = [(best.params, found.problem.data) for found, best, _ in judged]
        unlabelled = run_each(probabilities, (problem.engine,), arguments, width)
    estimates = []
    for (found, best, notes), smoothed, reference in zip(judged, unlabelled, references, strict=True):
        params = best.params
        if np.isfinite(best.loglikelihood):
            if reference is None:
                labelling = symmetries.ordered(params, key)
            else:
                labelling = symmetries.matched(params, reference.agreement(smoothed), reference.params)
            params, smoothed = labelling(params), smoothed[:, labelling.order]
        smoothed = smoothed[: found.problem.rows]
        estimates.append(Estimate(found, best, params, smoothed, weigh(found.problem, smoothed), None, notes))
    return estimates


def _finish(
    judged: Sequence[tuple[Search, Attempt, list[str]]],
    references: Sequence[Reference | None],
    options: Options,
    width: int,
) -> list[Estimate]:
    """Label and infer, for searches that share an engine."""
    estimates = _labelled(judged, references, options.order, width)
    if options.covariance is None:
        return estimates
    tasks.report("computing standard errors")
    return [
        dataclasses.replace(each, inference=inference.without(each.undetermined))
        for each, inference in zip(estimates, _inferred(estimates, options, width), strict=True)
    ]


def conclude(
    searches: Sequence[Search], options: Options, references: Sequence[Reference | None], width: int = 1
) -> list[Estimate]:
    """Judge, label and infer, for up to `width` samples of one model and length.

    The regimes are matched to a sample's reference if it has one, and otherwise put in order.
    """
    judged = [_judged(found, options.method) for found in searches]
    estimates: dict[int, Estimate] = {}
    unrefined = [i for i, found in enumerate(searches) if judged[i][0].problem is found.problem]
    for members in (unrefined, *([i] for i in range(len(searches)) if i not in unrefined)):
        if members:
            own = [judged[i] for i in members], [references[i] for i in members]
            estimates.update(zip(members, _finish(*own, options, width if members is unrefined else 1), strict=True))
    return [estimates[i] for i in range(len(searches))]


def estimate(problem: Problem, options: Options, reference: Reference | None = None) -> Estimate:
    """Estimate one problem. Trouble is reported in the result, and only an impossible likelihood raises."""
    climber = warming.climber_for(problem, options.method, options.first_round(problem))
    warming.compile_together(climber, options.covariance is not None, options.workers)
    found = search(problem, options)
    if not np.isfinite(best_of(found.attempts).loglikelihood):
        raise ValueError(
            "the log-likelihood is not finite at any starting value"
            + launch.impossible_row(problem.engine, problem.params(problem.start(0, 0)), problem.data)
            + "; check that `fixed`, `bounds` and `start` leave room for the other parameters, and that your own "
            "functions allow every value of y and return finite means and positive scales"
        )
    return conclude([found], options, [reference])[0]
