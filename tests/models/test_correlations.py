"""Switching correlations and t errors for several series, against SciPy's densities and sums over all paths."""

import jax
import numpy as np
import pandas as pd
import pytest
from cases import BY_NAME, MATRIX
from numpy.testing import assert_allclose
from oracles import chain, over_paths, stationary
from scipy import stats

import regimejax as rj
from regimejax.cli import main
from regimejax.models.observations import elliptical
from regimejax.parts.data import Holes, as_data
from regimejax.parts.rows import Memory, Rows

CORRELATIONS = np.array(
    [[[1, 0.1, -0.2], [0.1, 1, 0.3], [-0.2, 0.3, 1]], [[1, 0.8, 0.6], [0.8, 1, 0.7], [0.6, 0.7, 1]]]
)
RECURSION = {"omega": [0.1, 0.3, 0.05], "alpha": [0.1, 0.2, 0.05], "beta": [0.8, 0.5, 0.85]}
OWN = {None: {"sigma": [1.0, 2.0, 0.5]}, rj.GARCH(): RECURSION, rj.GJR(): RECURSION | {"gamma": [0.1, -0.1, 0.0]}}


def density(y, mean, scale, df):
    seen = ~np.isnan(y)
    law = stats.multivariate_normal if df is None else lambda *own: stats.multivariate_t(*own, df)
    return law(mean[seen], scale[np.ix_(seen, seen)]).logpdf(y[seen]) if seen.any() else 0.0


def with_holes(rows):
    y = 1.5 * np.random.default_rng(0).normal(size=(rows, 3))
    y[2, 1] = y[4] = y[5, [0, 2]] = np.nan
    return y


def parameters(volatility, df):
    given = {"intercept": [0.2, -0.1, 0.0], "correlation": CORRELATIONS, "transition": MATRIX} | OWN[volatility]
    return {name: np.array(value, float) for name, value in (given | ({"df": df} if df else {})).items()}


def variances(params, y):
    if "sigma" in params:
        return np.tile(params["sigma"] ** 2, (len(y), 1))
    omega, alpha, beta, gamma = (params.get(name, 0.0) for name in ("omega", "alpha", "beta", "gamma"))
    found = [omega / (1 - alpha - gamma / 2 - beta)]
    for residual in y[:-1] - params["intercept"]:
        news = np.where(
            np.isnan(residual), (alpha + gamma / 2) * found[-1], (alpha + gamma * (residual < 0)) * residual**2
        )
        found.append(omega + news + beta * found[-1])
    return np.array(found)


@pytest.mark.parametrize(("volatility", "df"), [(None, None), (rj.GARCH(), None), (rj.GJR(), 5.0)])
def test_correlations_equal_the_sum_over_paths(volatility, df):
    model = rj.RegimeModel(rj.Correlations(volatility, "t" if df else "normal"), rj.Markov(2))
    params, y = parameters(volatility, df), with_holes(7)
    deviations, shrunk = np.sqrt(variances(params, y)), 1 - 2 / df if df else 1.0
    covariances = CORRELATIONS * deviations[:, None, None] * deviations[:, None, :, None]
    logs = np.array(
        [[density(y[t], params["intercept"], shrunk * own, df) for own in covariances[t]] for t in range(7)]
    )
    total, smoothed, *_ = over_paths(
        2, 7, lambda path: chain(stationary(MATRIX), MATRIX, path) + logs[range(7), path].sum()
    )
    found = model.smooth(params, y)
    assert_allclose(found.loglikelihood, total, rtol=1e-11)
    assert_allclose(found.smoothed, smoothed, atol=1e-11)


def test_a_var_with_t_errors_equals_the_sum_over_paths():
    scales, df, means, y = (
        CORRELATIONS * [[[0.5]], [[3.0]]],
        [1.5, 9.0],
        np.array([[0.2, 0, 1], [-1, 0, 0]]),
        with_holes(7),
    )
    params = {"intercept": means, "covariance": scales, "df": df, "transition": MATRIX}
    logs = np.array([[density(row, *own) for own in zip(means, scales, df, strict=True)] for row in y])
    total = over_paths(2, 7, lambda path: chain(stationary(MATRIX), MATRIX, path) + logs[range(7), path].sum())[0]
    assert_allclose(rj.RegimeModel(rj.VAR(0, errors="t"), rj.Markov(2)).loglikelihood(params, y), total, rtol=1e-11)


@pytest.mark.parametrize("kind", ["whole", "late starts", "scattered", "told nothing", "told wrongly"])
def test_many_series_have_their_density_whatever_is_missing(kind):
    rng, length = np.random.default_rng(0), 120
    scale, df = np.array([np.cov(rng.normal(size=(10, 30))) for _ in range(2)]), np.array([4.0, 7.0])
    seen = {"whole": True, "late starts": np.arange(length)[:, None] >= 9 * np.arange(1, 11)}
    y = np.where(seen.get(kind, rng.random((length, 10)) < 0.9), rng.normal(size=(length, 10)), np.nan)
    holes = {"told nothing": None, "told wrongly": Holes()}.get(kind, rj.VAR().holes(np.isnan(y)))

    @jax.jit
    def function(data):
        rows = Rows(data, Memory(np.zeros((0, 10)), np.zeros((0, 0))), 2)
        return elliptical.log_density(rows.residuals(0.0)[None], scale, rows, df)

    found, kept = function(as_data(y, None, None)._replace(holes=holes)), ~np.isnan(y).all(1)
    expected = [[density(row, np.zeros(10), *own) for row in y[kept]] for own in zip(scale, df, strict=True)]
    assert_allclose(found[:, kept], np.nan if kind == "told wrongly" else expected, rtol=1e-10)


@pytest.mark.slow
def test_the_derivatives_under_patterns_of_holes_are_those_of_each_rows_own_density():
    rng = np.random.default_rng(1)
    y, change = np.where(rng.random((40, 9)) < 0.85, rng.normal(size=(40, 9)), np.nan), np.cov(rng.normal(size=(9, 12)))
    data = as_data(y, None, None)._replace(holes=rj.VAR().holes(np.isnan(y)))

    def ours(step):
        rows = Rows(data, Memory(np.zeros((0, 9)), np.zeros((0, 0))), 1)
        return elliptical.log_density(rows.residuals(step)[None], (np.eye(9) + step * change)[None], rows, None).sum()

    low, middle, high = (
        sum(density(row, np.full(9, step), np.eye(9) + step * change, None) for row in y)
        for step in (0.499, 0.5, 0.501)
    )
    found = jax.jit(jax.value_and_grad(jax.grad(ours)))(0.5)
    assert_allclose(found, [(high - low) / 2e-3, (high - 2 * middle + low) / 1e-6], rtol=1e-4)


@pytest.mark.slow
def test_one_draw_scales_all_the_series():
    """The squared Mahalanobis distance over the number of series is then F, which separate draws would not give."""
    params = {"intercept": np.zeros((2, 3)), "covariance": CORRELATIONS, "df": [3.0, 12.0], "transition": MATRIX}
    drawn = rj.RegimeModel(rj.VAR(0, errors="t"), rj.Markov(2)).simulate(params, jax.random.key(0), 20_000)
    for regime, df in enumerate(params["df"]):
        y = np.asarray(drawn.y)[drawn.states == regime]
        squares = (y @ np.linalg.inv(CORRELATIONS[regime]) * y).sum(1)
        assert stats.kstest(squares / 3, stats.f(3, df).cdf).pvalue > 0.001


@pytest.mark.slow
def test_responses_under_t_errors_have_the_errors_own_deviations():
    case = BY_NAME["var-t"]
    y, inflation = case.draw(200)["y"], case.params["df"] / (case.params["df"] - 2)
    normal = {name: value for name, value in case.params.items() if name != "df"}
    normal["covariance"] = normal["covariance"] * inflation[:, None, None]
    one, other = rj.evaluate(case.model, case.params, y), rj.evaluate(BY_NAME["var"].model, normal, y)
    for options in ({}, {"identification": "heteroskedasticity"}):
        assert_allclose(one.impulse_responses(3, **options), other.impulse_responses(3, **options), atol=1e-12)
    heavy = rj.evaluate(case.model, case.params | {"df": np.array([1.5, 9.0])}, y)
    with pytest.raises(ValueError, match="no standard deviation"):
        heavy.impulse_responses()
    with pytest.warns(rj.FitWarning, match="infinite"):
        assert np.isinf(heavy.forecast(2).portfolio([1, -1]).variance).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rj.Correlations(rj.EGARCH()), r"GARCH\(\), GJR\(\) or None"),
        (lambda: rj.Correlations(rj.GARCH(start="sample")), r"GARCH\(\), GJR\(\) or None"),
        (lambda: rj.VAR(errors="skew-t"), "errors"),
        (lambda: rj.fit(rj.RegimeModel(rj.Correlations(), rj.Markov()), rj.gdp_growth()), "several series"),
        (lambda: rj.fit(rj.RegimeModel(rj.Correlations(), rj.Markov()), with_holes(99), np.arange(99.0)), "takes no x"),
        (lambda: rj.RegimeModel(rj.Correlations(), rj.LatentFactor()), "shock for each series"),
    ],
)
def test_what_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "observation"),
    [
        ("--observation correlations --constant-variance --errors t", rj.Correlations(None, "t")),
        ("--observation correlations --gjr", rj.Correlations(rj.GJR())),
        ("--lags 0 --errors t", rj.VAR(0, errors="t")),
    ],
)
def test_the_command_line_offers_both_models(flags, observation, tmp_path, capsys):
    pd.DataFrame(BY_NAME["correlations"].draw(300)["y"], columns=list("abc")).to_csv(tmp_path / "y.csv", index=False)
    arguments = ["fit", str(tmp_path / "y.csv"), "-y", *"abc", "--starts", "1", "--save", str(tmp_path / "fit")]
    assert main([*arguments, *flags.split()]) == 0
    assert rj.load(tmp_path / "fit").model.observation == observation
    assert ("mean correlation" in capsys.readouterr().out) == isinstance(observation, rj.Correlations)
