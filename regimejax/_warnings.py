"""Warnings as values: a sentence for people, and a stable code for programs."""

import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Literal, Self

Code = Literal[
    # The search
    "collapsed_variance",
    "mostly_collapsed",
    "not_converged",
    "indefinite_hessian",
    "diverging_parameter",
    "higher_optimum",
    "far_from_start",
    "coarse_quadrature",
    "low_cap",
    "invalid_estimate",
    "regime_order",
    # Standard errors
    "boundary",
    "not_identified",
    "sparse_regressor",
    "unseen_outlier",
    "weakly_identified",
    "few_rows",
    "small_sample",
    "few_clusters",
    "hessian_replaced",
    "discontinuous_likelihood",
    "approximate_filter",
    "lookahead",
    # The model and the data
    "unit_root",
    "overdispersion",
    "mixed_frequency",
    "impossible_rows",
    "unreachable_regime",
    "explosive",
    "negative_alpha",
    "infinite_moment",
    "invalid_error_law",
    "own_part",
    "misfit",
    "corrected_likelihood",
    "unchecked_input",
    # Forecasts
    "old_origin",
    "missing_regressor",
    "missing_shocks",
    "few_draws",
    # Posteriors
    "r_hat",
    "low_effective_sample_size",
    "divergences",
    "label_switching",
    "prior_conflict",
    # Tests and comparisons
    "unequal_rows",
    "unlike_likelihoods",
    "estimation_ignored",
    "no_neighbours",
    "short_segments",
    "few_breaches",
    "one_class",
    "open_interval",
    "incomplete_profile",
    # Many fits
    "failed_fits",
    "doubtful_fits",
    "no_standard_error",
    "biased_estimate",
    "asymmetric_errors",
]
"""Each is explained in docs/warnings.md. Programs rely on them, so none is ever renamed."""

_PACKAGE = os.path.dirname(__file__) + os.sep


class Diagnostic(str):
    """The text of a warning, with its `code`."""

    code: Code

    def __new__(cls, code: Code, text: str) -> Self:
        made = super().__new__(cls, text)
        made.code = code
        return made

    def __getnewargs__(self) -> tuple[Code, str]:  # type: ignore[override]
        return self.code, str(self)


class FitWarning(UserWarning):
    """A result is doubtful: it did not converge, lies on a boundary, or is poorly approximated."""

    @property
    def code(self) -> str | None:
        """A stable name for its kind, such as "boundary". It is None in one that you raise yourself."""
        return getattr(self.args[0], "code", None) if self.args else None


def with_code(default: Code, texts: Iterable[str]) -> list[Diagnostic]:
    """What a part has said, which is plain text if the part is a user's."""
    return [each if isinstance(each, Diagnostic) else Diagnostic(default, each) for each in texts]


def prefixed(prefix: str, diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return [Diagnostic(each.code, f"{prefix}{each}") for each in diagnostics]


def has_code(diagnostics: Iterable[Diagnostic], *codes: Code) -> bool:
    return any(each.code in codes for each in diagnostics)


def announce(diagnostics: Iterable[Diagnostic]) -> None:
    """Raise each as a warning that points at the user's own call."""
    for each in diagnostics:
        frame: FrameType | None = sys._getframe()  # noqa: SLF001
        level = 1
        while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(FitWarning(each), stacklevel=level)


def warn(code: Code, text: str) -> None:
    announce([Diagnostic(code, text)])
