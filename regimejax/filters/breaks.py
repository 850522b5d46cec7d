"""The MB(k) filter, for a regression that is drawn afresh at Markov breaks."""

from typing import Any

from jaxtyping import ArrayLike, Float

from regimejax.engines.outputs import Filtered, Smoothed
from regimejax.filters import through_model
from regimejax.filters.arguments import as_array, shaped, table
from regimejax.models.breaks import MarkovBreaks


def _run(smoothing: bool, y: Any, x: Any, vectors: dict[str, Any], numbers: dict[str, Any], k: int | None) -> Any:
    if (y := as_array(y, "y")).ndim != 1:
        raise ValueError(f"y must have the shape (T,), with a number for each period, not {y.shape}")
    x = table(x, "x", "r", "regressor")
    columns = len(x) if x.shape[1] == len(y) != len(x) else x.shape[1]
    x, reason = shaped(x, "x", [(len(y), columns)], "with a row for each of y's"), "one for each column of x"
    params = {name: shaped(value, name, [x.shape[1:]], reason) for name, value in vectors.items()}
    if numbers["df"] is None:
        del numbers["df"]
    params |= {name: shaped(value, name, [()], "which is one number") for name, value in numbers.items()}
    model = MarkovBreaks(k, intercept=False, variance_breaks="df" in params)
    return through_model.run(model, smoothing, params, y=y, x=x)


def breaks_filter(
    y: Float[ArrayLike, " T"],
    x: Float[ArrayLike, "T r"],
    coef_mean: Float[ArrayLike, " r"],
    coef_variance: Float[ArrayLike, " r"],
    sigma: Float[ArrayLike, ""],
    df: Float[ArrayLike, ""] | None,
    p00: Float[ArrayLike, ""],
    p11: Float[ArrayLike, ""],
    k: int | None = 25,
) -> Filtered:
    """The filter of `MarkovBreaks`, whose parameters these are. Regime 1 is a break, and regime 0 is none.

    The result has the paths `filtered_coef`, `filtered_coef_sd`, `filtered_variance` and `filtered_age`.

    Args:
        y: With the shape (T,). NaN marks a missing value.
        x: With the shape (T, r), all the regressors, including a column of ones for an intercept.
        coef_mean, coef_variance: With the shape (r,), the law of the coefficients after a break.
        sigma, df: The law of the error variance after a break. If `df` is None it is always sigma^2.
        p00, p11: The probabilities that no break follows none, and that a break follows a break.
        k: Breaks more than k periods old are merged into one hypothesis. None keeps them all.
    """
    vectors = {"coef_mean": coef_mean, "coef_variance": coef_variance}
    return _run(False, y, x, vectors, {"sigma": sigma, "df": df, "p00": p00, "p11": p11}, k)


def breaks_smoother(
    y: Float[ArrayLike, " T"],
    x: Float[ArrayLike, "T r"],
    coef_mean: Float[ArrayLike, " r"],
    coef_variance: Float[ArrayLike, " r"],
    sigma: Float[ArrayLike, ""],
    df: Float[ArrayLike, ""] | None,
    p00: Float[ArrayLike, ""],
    p11: Float[ArrayLike, ""],
    k: int | None = 25,
) -> Smoothed:
    """What `breaks_filter` returns, with `smoothed` and the paths `coef`, `coef_sd`, `variance` and `age`."""
    vectors = {"coef_mean": coef_mean, "coef_variance": coef_variance}
    return _run(True, y, x, vectors, {"sigma": sigma, "df": df, "p00": p00, "p11": p11}, k)
