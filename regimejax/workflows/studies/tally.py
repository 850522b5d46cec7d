"""How one estimator's fits went over a study: which count, and what was left out or is in doubt."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from regimejax.estimation.labels.symmetries import Symmetries, best_assignment
from regimejax.results.labels import Columns, entries, listed
from regimejax.workflows.studies.plan import Plan, Table
from regimejax.workflows.studies.refits import STATUS_NAMES

_NOTABLE = 0.05  # the share of fits from which a doubt about them is raised


class Tally:
    def __init__(self, plan: Plan, table: Table, label: str, columns: Columns) -> None:
        self._plan, self._label, self._columns, self._estimator = plan, label, columns, plan.estimators[label]
        self.refits = plan.refits(table, label)
        outcomes = self.refits.outcomes(self._estimator, plan.source)
        self.converged, self.status = outcomes == 0, np.array(STATUS_NAMES)[outcomes]

    def _listed(self, flags: Bool[np.ndarray, " P"]) -> str:
        return listed(entries(self._estimator.engine, self._columns), flags)

    def _swapped(self) -> int:
        """The fits whose regimes have traded places, where the model has no known symmetry to put them back."""
        engine = self._estimator.engine
        if not engine.filtering.finite_state or engine.chain.consecutive or Symmetries(engine, {}).relabellings:
            return 0
        if not self._estimator.has_regimes_of(self._plan.source):
            return 0
        counts = self.refits.confusion[self.converged]
        shares = counts / np.maximum(counts.sum(2, keepdims=True), 1)
        return sum((best_assignment(each) != np.arange(engine.regimes)).any() for each in shares)

    def failures(self) -> list[str]:
        """What was left out of the averages, and what should have been."""
        label, fit, good, found = self._label, self.refits, self.converged, []
        if failed := pd.Series(self.status[~good]).value_counts().to_dict():
            reasons = ", ".join(f"{count} {reason}" for reason, count in failed.items())
            found.append(
                f"{sum(failed.values())} of {len(good)} fits of {label!r} failed ({reasons}) and are left out of the "
                "averages"
            )
        if (undetermined := fit.undetermined[good]).any():
            found.append(
                f"in {undetermined.any(1).sum()} fits of {label!r} the sample did not determine some of "
                f"{self._listed(undetermined.any(0))}, which are left out of the averages"
            )
        if coarse := int(fit.coarse.sum()):
            found.append(
                f"{coarse} estimates of {label!r} lie where its grid is too coarse; give LatentFactor more nodes"
            )
        if swapped := self._swapped():
            found.append(
                f"in {swapped} fits of {label!r} the regimes have traded places, and the model has no known "
                "symmetry to put them back, so the averages mix them; constrain a parameter to tell them apart"
            )
        return found

    def doubts(self) -> list[str]:
        """Why the averages and the coverage may mislead."""
        label, fit, good = self._label, self.refits, self.converged
        found, notable = [], _NOTABLE * good.sum()
        if (thin := fit.thin[good].sum()) > notable:
            found.append(f"in {thin} fits of {label!r} a regime holds only a few rows, too few for normal theory")
        if (unsure := fit.unsure[good].sum()) > notable:
            found.append(f"in {unsure} fits of {label!r} most starts collapsed, or a higher optimum may exist")
        lacking = (np.isnan(fit.errors) & ~fit.undetermined)[good].sum(0)
        if self._plan.covariance is not None and (lacking > notable).any():
            found.append(
                f"up to {lacking.max()} fits of {label!r} have no standard error for "
                f"{self._listed(lacking > notable)}, being on a boundary or hardly identified; coverage counts only "
                "the others"
            )
        return found
