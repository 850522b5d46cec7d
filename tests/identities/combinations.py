"""Combinations of a model with awkward data and options, such that every pair of features meets.

Every case of `cases.py` joins by itself. A family gets two combinations, one with the features that the other lacks,
and a variant gets one with them all.
"""

import dataclasses
import functools
import itertools
import zlib

import jax.numpy as jnp
import numpy as np
import pandas as pd
from cases import CASES, MATRIX, Case

import regimejax as rj
from regimejax.models.base import blueprint_of, engine_of

FEATURES = ("gaps", "ragged", "groups", "dates", "exclude", "restricted", "names")
ROWS, TESTED = 252, 12
MOVES = {"transition_intercept": [[2.5], [-2.0]], "transition_coef": [[[0.5]], [[-0.5]]]}


def driven_system(params, regime, x):
    """x moves the state, and the first series too."""
    loadings, errors = jnp.array([1.0, 0.5]), params["error"][regime] ** 2 * jnp.eye(2)
    return params["push"][regime] + 0.5 * x[0], 0.5, 1.0, jnp.array([params["slope"] * x[0], 0.0]), loadings, errors


DRIVEN = [rj.Parameter("push", [1.0, -1.0]), rj.Parameter("slope", 1.0), rj.Parameter("error", [1.0, 2.0], "positive")]

MEETINGS = [
    Case(
        "var-x-z",
        rj.RegimeModel(rj.VAR(1), rj.TimeVarying()),
        {"intercept": [[2.0, 0.0], [-2.0, 1.0]], "coef": [[[1.0], [0.0]], [[-1.0], [0.5]]]}
        | {"ar": [[[[0.4, 0.1], [0.0, 0.3]]]] * 2, "covariance": [[[1.0, 0.3], [0.3, 0.5]], [[6.0, -2.0], [-2.0, 4.0]]]}
        | MOVES,
        x=1,
        z=1,
    ),
    Case(
        "diffuse-x-z",
        rj.RegimeModel(rj.DriftingRegression(), rj.TimeVarying()),
        {"sigma": [0.5, 3.0], "drift": [0.3, 0.1]} | MOVES,
        x=1,
        z=1,
    ),
    Case(
        "quarterly-z",
        rj.RegimeModel(rj.DynamicFactor(error_lags=1, quarterly=[2]), rj.TimeVarying()),
        {"intercept": [-3.0, 0.0], "loading": [0.8, 0.5, 0.4], "level": [0.5, 1.0, 0.6], "sigma": [0.5, 0.8, 0.4]}
        | {"error_ar": [[0.4], [-0.3], [0.1]]}
        | MOVES,
        z=1,
    ),
    Case(
        "driven-system",
        rj.RegimeModel(rj.StateSpace(driven_system, DRIVEN), rj.Markov(2, (0.9, 0.1))),
        {"push": [2.0, -2.0], "slope": 1.0, "error": [0.5, 1.5], "transition": MATRIX},
        x=1,
    ),
]
"""Where the features of models meet one another: x, z, lags, diffuse starts and mixed frequencies."""


@dataclasses.dataclass(frozen=True, eq=False)
class Combination:
    case: Case
    features: frozenset

    @property
    def name(self):
        return "+".join([self.case.name, *(each for each in FEATURES if each in self.features)])

    @functools.cached_property
    def position(self):
        """Each row's number in its sequence."""
        return np.arange(ROWS) % (ROWS // 3 if "groups" in self.features else ROWS)

    @property
    def is_training(self):
        return self.position <= self.position.max() - (TESTED // 3 if "groups" in self.features else TESTED)

    @property
    def periods(self):
        """Those of the training rows."""
        return int(self.position[self.is_training].max()) + 1

    def _with_holes(self, y):
        y, position, end = y.copy(), self.position, self.periods
        for column in getattr(self.case.model, "observation", rj.Regression()).traits.quarterly:
            y[position % 3 != 2, column] = np.nan
        if "gaps" in self.features:
            y[[20, 21, 110]] = np.nan
            y[[45, 200], 0] = np.nan
        if "ragged" in self.features:
            y[(position >= end - 2) & (position < end), 0] = np.nan
            y[position == end - 1] = np.nan
            y[position < 7, 1:] = np.nan
        return y

    @functools.cached_property
    def data(self):
        """y, x and z as pandas objects, with any groups in a column of y."""
        parts = [self.case.draw(self.position.max() + 1, seed) for seed in range(ROWS // (self.position.max() + 1))]
        drawn = {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
        drawn["y"] = self._with_holes(drawn["y"].reshape(ROWS, -1))
        if self.case.whole_numbers and self.case.outlier > 1 and "gaps" in self.features:
            drawn["y"] *= 3  # too dispersed for a Poisson, so that there is a warning to share
        months = pd.date_range("2001-01-01", periods=ROWS, freq="MS")
        index = months[self.position] if "dates" in self.features else pd.RangeIndex(ROWS)
        tables = {name: pd.DataFrame(values, index).add_prefix(name) for name, values in drawn.items()}
        if "groups" in self.features:
            tables["y"]["firm"] = np.repeat([101, 102, 103], ROWS // 3)
        return tables

    def rows(self, chosen):
        """The data arguments for some rows."""
        groups = {"groups": "firm"} if "groups" in self.features else {}
        return {name: table[chosen] for name, table in self.data.items()} | groups

    @functools.cached_property
    def shared(self):
        """The options that every verb takes."""
        options = {}
        if "exclude" in self.features:
            options["exclude"] = list(self.data["y"].index[[32, 33, 62]])
        if "names" in self.features:
            count = self.spec.own_regimes if self.spec.by_series else len(self.spec.regime_names)
            options["names"] = ["one", "other", "third", "fourth"][:count]
        return options

    @property
    def spec(self):
        case = self.case
        series = blueprint_of(case.model).series(case.params, np.zeros((1, case.x))) or 1
        return engine_of(case.model, rj.parts.Dims(series, case.x, case.z)).spec


def _combinations():
    for case in (*CASES, *MEETINGS):
        rng = np.random.default_rng(zlib.crc32(case.name.encode()))
        some = frozenset(itertools.compress(FEATURES, rng.random(len(FEATURES)) < 0.5))
        for features in (some, frozenset(FEATURES) - some) if case.is_family else [frozenset(FEATURES)]:
            yield Combination(case, features)


COMBINATIONS = list(_combinations())
