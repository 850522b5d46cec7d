"""A backtest's finished windows, in a file from which it can resume."""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from regimejax._warnings import Diagnostic
from regimejax.estimation.method import Stepping
from regimejax.estimation.optimisers.stepping import fingerprint
from regimejax.hypotheses.ols import Scores
from regimejax.parameters.declaration import Params
from regimejax.parameters.penalty import Penalty
from regimejax.results.storage.models import decode_model, encode_model, holds_own_code
from regimejax.results.storage.upgrades import codes_in
from regimejax.workflows.backtest.windows import Chosen, Forecaster, Window
from regimejax.workflows.inputs import Task
from regimejax.workflows.running import Checkpoint

Done = dict[str, dict[int, Window]]
"""By the forecaster's label and the window's number."""


def _as_json(value: Any) -> str:
    return json.dumps(value, default=lambda each: np.asarray(each).tolist())


def _digest(*arrays: Any) -> str:
    """NaN has many bit patterns, and so is given one."""
    parts = (np.nan_to_num(np.asarray(each, "<f8"), nan=np.inf) + 0.0 for each in arrays)
    return hashlib.sha256(b"".join(repr(each.shape).encode() + each.tobytes() for each in parts)).hexdigest()


def _search(task: Task) -> dict[str, Any]:
    """How windows are searched. An optimiser or a penalty is code, and so is known by what it gives on an example."""
    method, penalty, declarations = task.request.options.method, task.request.options.penalty, task.engine.declarations
    if isinstance(method, Stepping):
        method = [method.steps, *fingerprint(method.optimiser, [d.name for d in declarations])]
    if penalty is not None:
        example = {d.name: 1 / np.arange(2.0, 2 + math.prod(d.shape)).reshape(d.shape) for d in declarations}
        return {"method": method, "penalty": f"{float(Penalty(penalty, declarations)(example)):.8g}"}
    return {"method": method, "penalty": None}


def _settings(forecaster: Forecaster) -> dict[str, Any]:
    (_, fixed, bounds, options, *_), sample = forecaster.candidates[0]
    more = [] if sample.data.position is None else [sample.data.position, forecaster.clock.periods]
    more += [] if sample.excluded is None else [sample.excluded]
    more += [] if sample.data.possible is None else [sample.data.possible]
    settings = {
        "models": [encode_model(each.request.model, mark_own=False) for each in forecaster.candidates],
        "data": [_digest(*each.sample.data[:3], *more) for each in forecaster.candidates],
        "train": forecaster.first,
        "window": forecaster.window,
        "refit_every": forecaster.step,
        "fixed": [(name, _digest(value)) for name, value in sorted((fixed or {}).items())],
        "bounds": [(name, _digest(*ends)) for name, ends in sorted((bounds or {}).items())],
        "criterion": forecaster.criterion,
    } | _search(forecaster.candidates[0])
    return json.loads(_as_json(settings | {name: getattr(options, name) for name in ("starts", "seed", "order")}))


def _encoded(window: Window) -> str:
    chosen = window.chosen and window.chosen._replace(model=encode_model(window.chosen.model))
    return _as_json(window._asdict() | {"chosen": chosen, "warnings": [(w.code, w) for w in window.warnings]})


def _upgraded(fields: list[Any]) -> dict[str, Any]:
    """Version 1 did not say which rows are scored, and kept its warnings only in the status."""
    saved = dict(zip(("scores", "probabilities", "row", "like", "chosen", "doubtful", "guessed"), fields, strict=True))
    status = saved["row"]["status"]
    warnings = [(code, status) for code in codes_in(status) if code != "weakly_identified"] * saved["doubtful"]
    return saved | {"scored": np.array(saved["scores"][1]) != 0, "warnings": warnings}


def _arrays(params: Mapping[str, Any]) -> Params:
    return {name: np.array(value, float) for name, value in params.items()}


def _decoded(text: str, forecaster: Forecaster) -> Window:
    saved = json.loads(text)
    saved, chosen = _upgraded(saved) if isinstance(saved, list) else saved, None
    if saved["chosen"] is not None:
        number, model, params = saved["chosen"]
        chosen = Chosen(number, decode_model(model, forecaster.candidates[number].request.model), _arrays(params))
    arrays = Scores(*map(np.array, saved["scores"])), np.array(saved["probabilities"]), np.array(saved["scored"])
    like = {int(number): _arrays(params) for number, params in saved["like"].items()}
    return Window(
        *arrays, saved["row"], like, chosen, tuple(Diagnostic(*w) for w in saved["warnings"]), saved["guessed"]
    )


def _has_same_functions(forecaster: Forecaster, windows: dict[int, Window]) -> bool:
    """Whether a user's own code still gives a saved window's scores."""
    examples = {each.chosen.number: (number, each.chosen) for number, each in windows.items() if each.chosen}
    for number, chosen in (each for each in examples.values() if holds_own_code(each[1].model)):
        again = forecaster.scores(forecaster.spans[number], chosen)[0].loglikelihood
        # Earlier releases started such a filter otherwise, and a little of that outlasts the window.
        slack = 1e-3 if forecaster.candidates[chosen.number].engine.spec.extends_start else 1e-9
        if not np.allclose(again, windows[number].scores.loglikelihood, 1e-7, slack, equal_nan=True):
            return False
    return True


class BacktestCheckpoint(Checkpoint):
    """It fills `done` with the windows that the file holds, and saves those that are added."""

    kind, format = "backtest", ("regimejax.backtest", 2)

    def __init__(self, path: str | os.PathLike, forecasters: dict[str, Forecaster], done: Done) -> None:
        self.path, self._done, self._texts = path, done, {label: dict[str, str]() for label in forecasters}
        self._settings = {label: _settings(each) for label, each in forecasters.items()}
        if (found := self.read()) is None:
            self.save()  # a path that cannot be written fails now, and not after the first fit
            return
        saved, self._texts = found[0]["backtest"], found[0]["windows"]
        self.refuse_unless({"labels": saved.keys() == self._settings.keys()})
        for label, forecaster in forecasters.items():
            theirs = {"method": "lbfgs", "penalty": None} | saved[label]  # which version 1 lacks
            self.refuse_unless({name: theirs[name] == value for name, value in self._settings[label].items()})
            done[label] |= {int(number): _decoded(text, forecaster) for number, text in self._texts[label].items()}
            self.refuse_unless({"functions": _has_same_functions(forecaster, done[label])})

    def contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        for label, windows in self._done.items():
            self._texts[label] |= {str(n): _encoded(w) for n, w in windows.items() if str(n) not in self._texts[label]}
        return {"backtest": self._settings, "windows": self._texts}, {}
