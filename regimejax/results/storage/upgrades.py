"""What the files of earlier releases lack. They hold their warnings as bare sentences, whose wording is now frozen."""

from collections.abc import Sequence

from regimejax._warnings import Code, Diagnostic

_PHRASES: dict[str, Code] = {
    "a variance collapsed:": "collapsed_variance",
    "starts a variance collapsed": "mostly_collapsed",
    "did not converge": "not_converged",
    "outer product of scores instead": "hessian_replaced",
    "Hessian is not negative definite": "indefinite_hessian",
    "ran off toward infinity": "diverging_parameter",
    "a higher one may exist": "higher_optimum",
    "the quadrature": "coarse_quadrature",
    "nodes are too few": "coarse_quadrature",
    "the estimate is not valid": "invalid_estimate",
    "not in order of rising": "regime_order",
    "on a boundary": "boundary",
    "the regressor moves in too few rows": "sparse_regressor",
    "not identified": "not_identified",
    "hardly identified": "weakly_identified",
    " holds only about": "few_rows",
    " holds no rows": "few_rows",
    "a small sample": "small_sample",
    "too few to cluster": "few_clusters",
    "jumps at the knots": "discontinuous_likelihood",
    "overdispersed": "overdispersion",
    "every third row": "mixed_frequency",
    "each calendar quarter": "mixed_frequency",
    "never returns to some regime": "unreachable_regime",
    "not stationary in any regime": "explosive",
    "a negative alpha": "negative_alpha",
    "df is at most 2": "infinite_moment",
    "error law needs one and zero": "invalid_error_law",
    "trade places from draw to draw": "label_switching",
}


def codes_in(text: str) -> list[Code]:
    return [code for phrase, code in _PHRASES.items() if phrase in text]


def with_codes(texts: Sequence[str], codes: Sequence[Code] | None) -> list[Diagnostic]:
    """A sentence that no release wrote came from a user's part."""
    codes = [(*codes_in(text), "own_part")[0] for text in texts] if codes is None else codes  # type: ignore[misc]
    return list(map(Diagnostic, codes, texts))


CORRECTED = Diagnostic(
    "corrected_likelihood",
    "this was saved by a release that took the regimes before row 0 to be equally likely, so its estimates and its "
    "log-likelihood differ from today's; fit it again",
)
