"""What a study does with each replication."""

import dataclasses
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from regimejax.parameters.declaration import Params
from regimejax.workflows.studies.refits import Estimator, Refits, refit
from regimejax.workflows.studies.sources import Drawn, Source

Table = dict[str, Shaped[np.ndarray, "replications ..."]]
"""Arrays with the replication as their first axis. A whole study's has one named "done"."""


STATISTIC = "statistic/"


def store(table: Table, numbers: Any, part: Table) -> None:
    """Add the results of some replications. A statistic is NaN in those that leave it out."""
    for name, values in part.items():
        if name not in table:
            table[name] = np.zeros((len(table["done"]), *values.shape[1:]), values.dtype)
            if name.startswith(STATISTIC):
                table[name][:] = np.nan
        if table[name].shape[1:] != values.shape[1:]:
            raise ValueError(
                f"the statistic {name.removeprefix(STATISTIC)!r} has the shape {table[name].shape[1:]} in one "
                f"replication and {values.shape[1:]} in another; give it one shape, or leave it out"
            )
        table[name][numbers] = values
    for name in (name for name in table if name.startswith(STATISTIC) and name not in part):
        table[name][numbers] = np.nan
    table["done"][numbers] = True


class Replication(NamedTuple):
    """What a user's statistic sees of one replication. The last four are dicts by estimator."""

    y: Float[np.ndarray, "T ..."]
    x: Float[np.ndarray, "T p"]
    z: Float[np.ndarray, "T q"]
    states: Int[np.ndarray, " T"]
    params: dict[str, Params]
    standard_errors: dict[str, Params]
    loglikelihood: dict[str, float]
    converged: dict[str, bool]


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that a worker needs to run any replication. It can be pickled."""

    source: Source
    estimators: dict[str, Estimator]
    seed: int
    covariance: str | None
    statistic: Callable[[Replication], Any] | None = None
    classify: str = "smoothed"
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex, init=False)
    """What a worker recognises it by."""

    def refits(self, table: Table, label: str) -> Refits:
        number = list(self.estimators).index(label)
        return Refits(*(table[f"{number}/{field}"] for field in Refits._fields))

    def statistics(self, drawn: Sequence[Drawn], fits: dict[str, Refits]) -> Table:
        if self.statistic is None:
            return {}
        parameterizations = {label: estimator.parameterization for label, estimator in self.estimators.items()}
        outcomes = {label: fit.outcomes(self.estimators[label], self.source) for label, fit in fits.items()}
        table = {"done": np.zeros(len(drawn), bool)}
        for i, (_, (y, x, z, *_), states) in enumerate(drawn):
            replication = Replication(
                y[:, 0] if y.shape[1] == 1 else y,
                x,
                z,
                states,
                {label: parameterizations[label].unflatten(fit.estimates[i]) for label, fit in fits.items()},
                {label: parameterizations[label].unflatten(fit.errors[i]) for label, fit in fits.items()},
                {label: float(fit.loglikelihood[i]) for label, fit in fits.items()},
                {label: bool(outcome[i] == 0) for label, outcome in outcomes.items()},
            )
            value = self.statistic(replication)
            named = value.items() if isinstance(value, Mapping) else [("statistic", value)]
            store(table, [i], {f"{STATISTIC}{k}": np.array([each], float) for k, each in named if each is not None})
        return {name: values for name, values in table.items() if name != "done"}

    def run(self, numbers: Int[np.ndarray, " replications"]) -> Table:
        """The results of some replications, in the order of their numbers."""
        drawn = self.source.draw(self.seed, numbers)
        fits = {
            label: refit(each, self.source, self.covariance, self.classify, self.seed, drawn)
            for label, each in self.estimators.items()
        }
        fields = {
            f"{i}/{name}": values for i, fit in enumerate(fits.values()) for name, values in fit._asdict().items()
        }
        return self.statistics(drawn, fits) | fields
