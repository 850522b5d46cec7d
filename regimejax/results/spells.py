"""What a `Fit` says of the ages of its regimes."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from regimejax.engines import launch
from regimejax.results import plots
from regimejax.results.basis import Basis
from regimejax.results.estimates import Estimates
from regimejax.results.evaluation import Evaluation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _require_ages(basis: Basis) -> None:
    if not basis.engine.spec.has_ages:
        raise ValueError(
            "only DurationDependent, SemiMarkov and other parts.Spells follow the age of a regime; see fit.durations"
        )


def current_spell(basis: Basis, group: Any = None) -> pd.DataFrame:
    own = basis if group is None and basis.sample.data.sequences is None else None
    state = (own or Evaluation(basis.model, basis.params, basis.sample.sequence(group))).filtered.state
    found = np.array(launch.spell(basis.engine, basis.params, state))
    found[found[:, 1] == 0, 1:] = np.nan
    return pd.DataFrame(found, basis.regimes, ["probability", "expected age", "expected remainder"])


class Ageing(Estimates):
    def hazard(self) -> pd.DataFrame:
        """The chance that each regime ends after a period, by its age then. From the last age on it stays the same."""
        _require_ages(basis := self._basis)
        found = np.array(launch.hazards(basis.engine, basis.params)).T
        return pd.DataFrame(found, pd.RangeIndex(1, len(found) + 1, name="age"), basis.regimes)

    def spell(self, group: Any = None) -> pd.DataFrame:
        """The spell that is running in the last row: each regime's probability, and what to expect if it is that one.

        The age counts that row and may exceed `cap`. The remainder counts the periods after it. Both are NaN for a
        regime that is impossible. After a fit with `groups`, `group` names the sequence.
        """
        _require_ages(self._basis)
        return current_spell(self._basis, group)

    def plot_hazard(self, path: str | os.PathLike | None = None, *, axes: Any = None) -> "Figure":
        """Draw `hazard()`."""
        return plots.finish(plots.hazard(self.hazard(), axes), path, axes)
