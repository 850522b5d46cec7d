"""A backtest's finished windows, in a file from which it can resume."""

import functools
import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from regimejax.hypotheses.ols import Scores
from regimejax.parameters.declaration import Params
from regimejax.parts.data import Data
from regimejax.results.storage.archives import read_archive, write_archive
from regimejax.results.storage.models import decode_model, encode_model, holds_own_code
from regimejax.workflows.backtest.windows import Chosen, Forecaster, Window
from regimejax.workflows.studies.checkpoints import refuse

FORMAT = "regimejax.backtest"
VERSION = 1

Done = dict[str, dict[int, Window]]
"""By the forecaster's label and the window's number."""


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda each: np.asarray(each).tolist()))


def _digest(*arrays: Any) -> str:
    """NaN has many bit patterns, and so is given one."""
    parts = (np.nan_to_num(np.asarray(each, "<f8"), nan=np.inf) + 0.0 for each in arrays)
    return hashlib.sha256(b"".join(repr(each.shape).encode() + each.tobytes() for each in parts)).hexdigest()


def _grouping(data: Data, forecaster: Forecaster) -> tuple:
    return () if data.position is None else (data.position, forecaster.clock.periods)


def _settings(forecaster: Forecaster) -> dict[str, Any]:
    candidates, options = forecaster.candidates, forecaster.candidates[0].options
    fixed, bounds = sorted((forecaster.fixed or {}).items()), sorted((forecaster.bounds or {}).items())
    settings = {
        "models": [encode_model(each.model, mark_own=False) for each in candidates],
        "data": [_digest(*each.sample.data[:3], *_grouping(each.sample.data, forecaster)) for each in candidates],
        "train": forecaster.first,
        "window": forecaster.window,
        "refit_every": forecaster.step,
        "fixed": [(name, _digest(value)) for name, value in fixed],
        "bounds": [(name, _digest(*ends)) for name, ends in bounds],
        "criterion": forecaster.criterion,
        "starts": options.starts,
        "seed": options.seed,
        "order": options.order,
    }
    return _plain(settings)


def _encoded(window: Window) -> str:
    chosen = window.chosen and window.chosen._replace(model=encode_model(window.chosen.model))
    return json.dumps(window._replace(chosen=chosen), default=lambda each: np.asarray(each).tolist())


def _arrays(params: Mapping[str, Any]) -> Params:
    return {name: np.array(value, float) for name, value in params.items()}


def _decoded(text: str, forecaster: Forecaster) -> Window:
    scores, probabilities, row, like, chosen, doubtful, guessed = json.loads(text)
    if chosen is not None:
        number, model, params = chosen
        chosen = Chosen(number, decode_model(model, forecaster.candidates[number].model), _arrays(params))
    like = {int(number): _arrays(params) for number, params in like.items()}
    return Window(Scores(*map(np.array, scores)), np.array(probabilities), row, like, chosen, doubtful, guessed)


def _functions_differ(forecaster: Forecaster, windows: dict[int, Window]) -> bool:
    """Whether a user's own code now misses a saved window's scores."""
    checked = set()
    for number, window in windows.items():
        if (chosen := window.chosen) is not None and chosen.number not in checked and holds_own_code(chosen.model):
            checked.add(chosen.number)
            again = forecaster.scored(forecaster.spans[number], chosen)[0].loglikelihood
            if not np.allclose(again, window.scores.loglikelihood, 1e-7, 1e-9, equal_nan=True):
                return True
    return False


class Checkpoint:
    """The file of one backtest. A file of anything else is refused and left as it is."""

    def __init__(self, path: str | os.PathLike, forecasters: dict[str, Forecaster]) -> None:
        self._path, self._forecasters = path, forecasters
        self._settings = {label: _settings(each) for label, each in forecasters.items()}
        self._texts: dict[str, dict[str, str]] = {label: {} for label in forecasters}
        self._refuse = functools.partial(refuse, path, "backtest")

    def resume(self) -> Done:
        if not os.path.exists(self._path):
            self.save({})  # a path that cannot be written fails now, and not after the first fit
            return {label: {} for label in self._forecasters}
        header = read_archive(self._path, {FORMAT: VERSION}, ())[0]
        self._refuse([] if header["backtest"].keys() == self._settings.keys() else ["labels"])
        done: Done = {}
        for label, forecaster in self._forecasters.items():
            saved, self._texts[label] = header["backtest"][label], header["windows"][label]
            self._refuse([name for name, value in self._settings[label].items() if saved[name] != value])
            done[label] = {int(number): _decoded(text, forecaster) for number, text in self._texts[label].items()}
            self._refuse(["functions"] if _functions_differ(forecaster, done[label]) else [])
        return done

    def save(self, done: Done) -> None:
        for label, windows in done.items():
            for number, window in list(windows.items()):
                if str(number) not in self._texts[label]:
                    self._texts[label][str(number)] = _encoded(window)
        header = {"format": FORMAT, "version": VERSION, "backtest": self._settings, "windows": self._texts}
        write_archive(self._path, header, {})
