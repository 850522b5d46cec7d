"""A study's results so far, in a file from which it can resume.

Version 1 did not record which entries were fixed, drew samples from the true parameters in the user's own labelling,
and kept fewer flags. `_upgraded` supplies all three. A file is `outdated` if a later correction has changed its
samples or their likelihood, which then cannot vouch for it.
"""

import dataclasses
import functools
import json
import os
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from regimejax.engines import launch
from regimejax.estimation.problem import Problem
from regimejax.results.storage.models import encode_model, holds_own_code
from regimejax.workflows.running import Checkpoint
from regimejax.workflows.studies.plan import STATISTIC, Plan, Table
from regimejax.workflows.studies.refits import ABSENT
from regimejax.workflows.studies.sources import BLOCK, Fresh, Wild

_SAME_FIT = 1e-4  # in the data's units: how far two searches for one optimum may end apart
_CHECKING_SECONDS = 2.0
_WHERE_ABSENT = {"classify": "smoothed", "bounds": {}}


def _settings(plan: Plan) -> dict[str, Any]:
    name = getattr(plan.statistic, "__qualname__", type(plan.statistic).__name__)
    settings = {
        "kind of samples": type(plan.source).__name__,
        "model": encode_model(plan.source.model, mark_own=False),
        "seed": plan.seed,
        "length": plan.source.data.length,
        "covariance": plan.covariance,
        "statistic": None if plan.statistic is None else name,
        "estimators": [
            [label, encode_model(e.model, mark_own=False), e.start is None, e.starts, sorted(e.fixed)]
            for label, e in plan.estimators.items()
        ],
        "fixed entries": [np.flatnonzero(~e.parameterization.free).tolist() for e in plan.estimators.values()],
        "classify": plan.classify,
        "bounds": {
            label: repr(np.array(e.parameterization.ends()).tolist())
            for label, e in plan.estimators.items()
            if e.bounds
        },
    }
    return json.loads(json.dumps(settings))


def _joined(tree: Any) -> Float[np.ndarray, " entries"]:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _numbers(plan: Plan) -> dict[str, Float[np.ndarray, " entries"]]:
    """What need only be close. Users' functions cannot be compared, so their values on the first sample stand in."""
    sample, fits = plan.source.draw(plan.seed, np.arange(1))[0].data, []
    for estimator in plan.estimators.values():
        problem = estimator.problem(estimator.sees(sample))
        params = problem.params(problem.start(0, 0, estimator.start))
        fits += [params, launch.loglikelihood(problem.engine, params, problem.data)]
    groups = {"parameters": plan.source.params, "data": sample, "fixed values or functions": fits}
    return {name: _joined(tree) for name, tree in groups.items()}


def _upgraded(header: dict[str, Any], table: Table) -> None:
    """Bring version 1 up to date. A fixed entry shows in the results, by a standard error of exactly zero."""
    header["conventional"], done = False, table["done"]
    if not done.any():
        return
    header["study"]["fixed entries"] = []
    for number in range(len(header["study"]["estimators"])):
        errors = table[f"{number}/errors"]
        header["study"]["fixed entries"].append(np.flatnonzero((errors[done] == 0).all(0)).tolist())
        table[f"{number}/undetermined"] = np.zeros(errors.shape, bool)
        table[f"{number}/thin"], table[f"{number}/unsure"] = np.zeros((2, len(done)), bool)


def _as_saved(plan: Plan, header: dict[str, Any], parameters: Float[np.ndarray, " entries"]) -> Plan:
    """The plan with the choices that the library, not the user, made when the file was begun.

    A bootstrap's true parameters are an estimate, whose last digits differ between machines and releases.
    """
    source, engines = plan.source, [plan.source.engine, *(each.engine for each in plan.estimators.values())]
    is_corrected = (
        isinstance(source, Wild) or np.isnan(source.data.x).any() or any(e.spec.extends_start for e in engines)
    )
    source = dataclasses.replace(
        source, conventional=header["conventional"], outdated=bool(header.get("outdated", is_corrected))
    )
    if isinstance(source, Fresh) or parameters.shape != _joined(source.params).shape:
        return dataclasses.replace(plan, source=source)
    plan = dataclasses.replace(plan, source=source, covariance=header["study"]["covariance"])
    data_scale = Problem.of(source.model, source.data, None).constants.data_scale
    units = _joined({d.name: d.unit_in(data_scale) + np.zeros(d.shape) for d in source.engine.declarations})
    if (np.abs(parameters - _joined(source.params)) > _SAME_FIT * (np.abs(parameters) + units)).any():
        return plan
    names = sorted(source.params)
    pieces = np.split(parameters, np.cumsum([source.params[name].size for name in names])[:-1])
    saved = {name: piece.reshape(source.params[name].shape) for name, piece in zip(names, pieces, strict=True)}
    estimators = {
        label: dataclasses.replace(each, start=each.start and saved) for label, each in plan.estimators.items()
    }
    return dataclasses.replace(plan, source=dataclasses.replace(source, params=saved), estimators=estimators)


def _witnesses(table: Table) -> Int[np.ndarray, " witnesses"]:
    """The saved replications of the first block that has any."""
    done = np.flatnonzero(table["done"])
    return done[done // BLOCK == done[0] // BLOCK]


def _functions_differ(plan: Plan, table: Table) -> bool:
    """Whether a user's functions miss the saved log-likelihoods at the saved estimates, though not at their start."""
    drawn = plan.source.draw(plan.seed, _witnesses(table))
    for label, estimator in plan.estimators.items():
        if not holds_own_code(estimator.model):
            continue
        saved, engine, gaps = plan.refits(table, label), estimator.engine, []
        for each in (each for each in drawn if saved.status[each.number] == 0):
            params = estimator.parameterization.unflatten(saved.estimates[each.number])
            value = launch.loglikelihood(engine, params, estimator.sees(each.data).padded())
            # A fit may have ended on a finer grid than the model's own.
            slack = 1e-6 if engine.spec.finite_state else 0.05
            gaps.append(abs(value - saved.loglikelihood[each.number]) / slack)
        if gaps and not np.median(gaps) < 1:
            return True
    return False


def _statistic_differs(plan: Plan, table: Table) -> bool:
    """Whether the statistic gives other values than the saved ones. One that is random cannot be told from another."""
    if plan.statistic is None:
        return False

    def same(*tables: Table) -> bool:
        one, other = ({name: a for name, a in each.items() if not np.isnan(a).all()} for each in tables)
        return one.keys() == other.keys() and all(
            one[name].shape == other[name].shape and np.allclose(one[name], other[name], 1e-6, 1e-300, equal_nan=True)
            for name in one
        )

    deadline = time.monotonic() + _CHECKING_SECONDS
    for each in plan.source.draw(plan.seed, _witnesses(table)):
        row = {name: values[each.number, None] for name, values in table.items()}
        fits = {label: plan.refits(row, label) for label in plan.estimators}
        if any(fit.outcomes(plan.estimators[label], plan.source)[0] == ABSENT for label, fit in fits.items()):
            continue  # version 1 told the statistic that these had converged
        again = plan.statistics([each], fits)
        if not same(again, {name: values for name, values in row.items() if name.startswith(STATISTIC)}):
            return same(again, plan.statistics([each], fits))
        if time.monotonic() > deadline:
            break
    return False


class StudyCheckpoint(Checkpoint):
    """Its `plan` is the one under which to carry on, and its `table` has the results so far, with room for the rest."""

    kind, format = "study", ("regimejax.checkpoint", 2)

    def __init__(self, path: str | os.PathLike, plan: Plan, replications: int) -> None:
        self.path, self.plan = path, plan
        found = self.read("study", "results")
        table = {"done": np.zeros(0, bool)} if found is None else self._resume(*found)
        if (extra := replications - len(table["done"])) < 0:
            raise ValueError(
                f"{path} belongs to a different study, of {len(table['done'])} replications; ask for at least as many"
            )
        self.table = {name: np.concatenate([a, np.zeros((extra, *a.shape[1:]), a.dtype)]) for name, a in table.items()}

    @functools.cached_property
    def _witness(self) -> dict[str, Float[np.ndarray, " entries"]]:
        return _numbers(self.plan)

    def _resume(self, header: dict[str, Any], arrays: Table) -> Table:
        table = {name.removeprefix("results/"): a for name, a in arrays.items() if name.startswith("results/")}
        if header["version"] == 1:
            _upgraded(header, table)
        saved = _WHERE_ABSENT | header["study"]
        self.plan = plan = _as_saved(self.plan, header, arrays["study/parameters"])
        self.refuse_unless({name: saved.get(name, value) == value for name, value in _settings(plan).items()})
        is_checkable = not plan.source.outdated or isinstance(plan.source, Wild)
        # A zero that is measured from the data's mean comes back with that mean's rounding error.
        noise = 1e-14 * np.nanmax(np.abs(self._witness["data"]))
        for name in self._witness if is_checkable else ["parameters"]:
            old, new = arrays[f"study/{name}"], self._witness[name]
            self.refuse_unless({name: old.shape == new.shape and np.allclose(old, new, 1e-8, noise, equal_nan=True)})
        if table["done"].any() and is_checkable:
            self.refuse_unless({"functions": not _functions_differ(plan, table)})
            self.refuse_unless({"statistic": not _statistic_differs(plan, table)})
        return table

    def contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        source, arrays = self.plan.source, {f"study/{name}": a for name, a in self._witness.items()}
        header = {"conventional": source.conventional, "outdated": source.outdated, "study": _settings(self.plan)}
        return header, arrays | {f"results/{name}": a for name, a in self.table.items()}
