"""How one estimator's fits went over a study: which count, and what was left out or is in doubt."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool

from regimejax._warnings import Diagnostic
from regimejax.estimation.labels.symmetries import Symmetries, best_assignment
from regimejax.results.labels import Columns, entries, listed
from regimejax.workflows.studies.plan import Plan, Table
from regimejax.workflows.studies.refits import STATUS_NAMES

_NOTABLE = 0.05  # the share of fits from which a doubt about them is raised


class Report:
    def __init__(self, plan: Plan, table: Table, label: str, columns: Columns, fits: str | None = None) -> None:
        self._fits = fits or f"fits of {label!r}"
        self._plan, self._label, self._columns, self._estimator = plan, label, columns, plan.estimators[label]
        self.refits = plan.refits(table, label)
        outcomes = self.refits.outcomes(self._estimator, plan.source)
        self.converged, self.status = outcomes == 0, np.array(STATUS_NAMES)[outcomes]

    def _listed(self, flags: Bool[np.ndarray, " P"]) -> str:
        return listed(entries(self._estimator.engine, self._columns), flags)

    def _swapped(self) -> int:
        """The fits whose regimes have traded places, where the model has no known symmetry to put them back."""
        engine = self._estimator.engine
        if not engine.spec.finite_state or engine.spec.transition.consecutive or Symmetries(engine, {}).relabellings:
            return 0
        if not self._estimator.has_regimes_of(self._plan.source):
            return 0
        counts = self.refits.confusion[self.converged]
        shares = counts / np.maximum(counts.sum(2, keepdims=True), 1)
        return sum((best_assignment(each) != np.arange(engine.regimes)).any() for each in shares)

    def failures(self) -> Iterator[Diagnostic]:
        """What was left out of the averages, and what should have been."""
        fits, fit, good = self._fits, self.refits, self.converged
        if failed := pd.Series(self.status[~good]).value_counts().to_dict():
            reasons = ", ".join(f"{count} {reason}" for reason, count in failed.items())
            text = f"{(~good).sum()} of {len(good)} {fits} failed ({reasons}) and are left out of the averages"
            yield Diagnostic("failed_fits", text)
        if (lost := fit.undetermined[good]).any():
            text = f"in {lost.any(1).sum()} {fits} the sample did not determine some of {self._listed(lost.any(0))}"
            yield Diagnostic("not_identified", f"{text}, which are left out of the averages")
        if coarse := int(fit.coarse.sum()):
            text = f"{coarse} estimates of {self._label!r} lie where its grid is too coarse"
            yield Diagnostic("coarse_quadrature", f"{text}; give LatentFactor more nodes")
        if swapped := self._swapped():
            text = (
                f"in {swapped} {fits} the regimes have traded places, and the model has no known symmetry to put them"
            )
            remedy = "constrain a parameter to tell them apart"
            yield Diagnostic("label_switching", f"{text} back, so the averages mix them; {remedy}")

    def diagnostics(self) -> Iterator[Diagnostic]:
        """Why the averages and the coverage may mislead."""
        fits, fit, good, notable = self._fits, self.refits, self.converged, _NOTABLE * self.converged.sum()
        if (thin := fit.thin[good].sum()) > notable:
            yield Diagnostic("few_rows", f"in {thin} {fits} a regime holds only a few rows, too few for normal theory")
        if (unsure := fit.unsure[good].sum()) > notable:
            yield Diagnostic(
                "doubtful_fits", f"in {unsure} {fits} most starts collapsed, or a higher optimum may exist"
            )
        lacking = (np.isnan(fit.errors) & ~fit.undetermined)[good].sum(0)
        if self._plan.covariance is not None and (lacking > notable).any():
            text = f"up to {lacking.max()} {fits} have no standard error for {self._listed(lacking > notable)}"
            cause = "being on a boundary or hardly identified"
            yield Diagnostic("no_standard_error", f"{text}, {cause}; coverage counts only the others")
