"""Which tests may use chi-squared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import BY_NAME, SAVED
from scipy import stats

import regimejax as rj
from regimejax.estimation.problem import Problem
from regimejax.hypotheses import nulls
from regimejax.parts.data import as_data

NAN = np.nan
PLAIN, CHAIN = rj.Regression(), rj.Markov()
MODEL = rj.RegimeModel(PLAIN, CHAIN)


def reference(small, large, fixed=None, series=1):
    data = as_data(np.random.default_rng(0).normal(size=(32, series)) * np.repeat([1, 3], 16)[:, None], None, None)
    models = (each if isinstance(each, rj.Model) else rj.RegimeModel(*each) for each in (small, large))
    null, alternative = (Problem.of(model, data, held) for model, held in zip(models, (fixed, None), strict=True))
    return nulls.reference_for(null, null.params(null.start(0, 0)), alternative, False)


def test_which_changes_of_form_are_regular():
    assert reference(MODEL, (PLAIN, rj.LatentFactor("ccp"))) == (1, 0)
    assert reference((PLAIN, rj.ShockDriven()), (PLAIN, rj.ShockDriven((0.0,), True))) == (3, 0)
    for small, large in (
        (MODEL, (rj.Regression(errors="t"), CHAIN)),
        ((rj.Regression(volatility=rj.ARCH(1)), CHAIN), (rj.Regression(volatility=rj.ARCH(2)), CHAIN)),
        ((PLAIN, rj.LatentFactor(unit_root=True)), (PLAIN, rj.LatentFactor())),
        (MODEL, (PLAIN, rj.Markov(2, "estimated"))),
        ((PLAIN, rj.ChangePoint(2)), MODEL),
        ((PLAIN, rj.ChangePoint(2)), (PLAIN, rj.ShockDriven())),
    ):
        assert "edge of its range" in reference(small, large)
    with pytest.raises(ValueError, match="not nested"):
        reference(MODEL, (PLAIN, rj.LatentFactor()))


@pytest.mark.parametrize(
    ("name", "fixed", "series"),
    [
        ("student-garch", {"alpha": [[0.1], [NAN]], "beta": [0.899995, NAN]}, 1),
        ("student-garch", {"df": [500.0, NAN]}, 1),
        ("exact-latent", {"rho": -0.99}, 1),
        ("system", {"rho": [[[0.6, 0.7999], [NAN, NAN]]] * 2}, 2),
        ("var", {"transition": [[1.0, NAN], [NAN, NAN]]}, 2),
    ],
    ids=["integrated", "normal tails", "cap", "ball", "absorbing"],
)
def test_a_null_that_touches_any_constraint_is_bootstrapped(name, fixed, series):
    model = BY_NAME[name].model
    assert "edge of its range" in reference(model, model, fixed, series)


def test_a_null_that_removes_a_regime_is_bootstrapped_however_it_is_reached():
    system, panel, own = (BY_NAME[name].model for name in ("system", "panel", "free-form"))
    for small, large, fixed, series in (
        (MODEL, MODEL, {"intercept": 0.0, "sigma": 1.0}, 1),
        ((rj.Regression(shared="sigma"), CHAIN), MODEL, {"intercept": 0.0}, 1),
        (system, system, {"intercept": [[NAN, 0.0]] * 2, "sigma": [[NAN, 1.0]] * 2}, 2),
        (panel, panel, {"intercept": 0.0, "loading": [[1.0, 2.0, 1.0], [-1.0, -2.0, -1.0]]}, 3),
        (own, own, {"level": 0.0, "spread": 2.0}, 1),
    ):
        assert reference(small, large, fixed, series) == nulls.UNIDENTIFIED
    assert reference(own, own, {"level": 0.0}) == (2, 0)


def curved_mean(p, regimes, lags, x):
    return p["size"] * jnp.tanh(p["speed"] * x[0])


@pytest.mark.slow
def test_a_null_that_leaves_a_users_parameter_unidentified_is_refused():
    own = [rj.Parameter("size", 1.0), rj.Parameter("speed", 1.0)]
    model = rj.RegimeModel(rj.CustomObservation(curved_mean, lambda *_: 1.0, own), rj.Markov(1))
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    fit = rj.fit(model, 2 * np.tanh(2 * x) + noise, x)
    assert rj.wald(fit, {"size": 2.0}).df == 1
    with pytest.raises(ValueError, match="not identified"):
        rj.wald(fit, {"size": 0.0})


@pytest.mark.parametrize(
    ("name", "null"),
    [
        ("student-garch", lambda p: p["alpha"][0, 0] + p["beta"][0] - 1),
        ("student-garch", lambda p: 1 / p["df"][1]),
        ("var", lambda p: jnp.linalg.det(p["covariance"][0])),
        ("var", lambda p: 1 / p["transition"][0, 0] - 1),
        ("system", lambda p: (p["rho"][0, 1] ** 2).sum() - 1),
    ],
    ids=["integrated", "normal tails", "singular", "absorbing", "ball"],
)
@pytest.mark.slow
def test_wald_refuses_joint_constraints(name, null):
    case = BY_NAME[name]
    fit = rj.load(SAVED / f"v1-{case.name}.fit")
    with pytest.raises(ValueError, match="edge of its range"):
        rj.wald(fit, null)


def test_wald_refuses_a_square_and_a_contradiction_but_not_a_distant_null():
    fit = rj.fit(MODEL, rj.gdp_growth())
    with pytest.raises(ValueError, match="derivative vanishes"):
        rj.wald(fit, lambda p: (p["intercept"][0] - p["intercept"][1]) ** 2)
    with pytest.raises(ValueError, match="contradict"):
        rj.wald(fit, {"transition[0, 0]": 0.7, "transition[0, 1]": 0.7})
    assert rj.wald(fit, {"intercept": 500.0, "sigma[0]": 40.0, "transition[0, 1]": 0.001}).df == 4


@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@pytest.mark.slow
def test_knots_are_bootstrapped_and_chi_squared_tests_of_them_warn():
    case = BY_NAME["shock-piecewise"]
    linear, y = rj.RegimeModel(PLAIN, rj.ShockDriven()), case.model.simulate(case.params, jax.random.key(0), 256).y
    small, large = (rj.fit(model, y, starts=1) for model in (linear, case.model))
    test = rj.likelihood_ratio(small, large, replications=4)
    assert test.distribution == "bootstrap of 4 samples, because the likelihood jumps at the knots"
    assert any("standard errors are approximate" in text for text in large.warnings)
    with pytest.warns(rj.FitWarning, match="rejects too often"):
        rj.wald(large, {"intercept[0]": 0.0})


@pytest.mark.slow
def test_a_shared_dummy_for_one_row_leaves_ordinary_nulls_regular():
    y = rj.gdp_growth().copy()
    y.iloc[100] = -9.0
    fit = rj.fit(rj.RegimeModel(rj.Regression(shared=("intercept", "coef")), CHAIN), y, 1.0 * (y == -9))
    assert rj.wald(fit, {"sigma[0]": 1.0}).df == 1


def test_a_users_parameter_that_stops_switching_is_bootstrapped():
    def part(start):
        own = [rj.Parameter("level", start)]
        return rj.CustomObservation(lambda p, s, *_: p["level"][s[0] % len(start)], lambda *_: 1.0, own)

    assert "your own functions differ" in reference((part([0.0]), CHAIN), (part([0.0, 1.0]), CHAIN))


@pytest.mark.slow
def test_the_bootstrap_gives_a_larger_model_the_earlier_rows_that_its_lags_need():
    y = np.random.default_rng(0).normal(size=100)
    small, large = (rj.fit(rj.RegimeModel(rj.Regression(lags), rj.Markov(1)), y[1 - lags :]) for lags in (0, 1))
    draws = rj.likelihood_ratio(small, large, bootstrap=True, replications=128).draws
    assert stats.kstest(draws, stats.chi2(1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("covariance", ["hessian", "sandwich"])
@pytest.mark.slow
def test_wald_allows_for_a_likelihood_that_is_flatter_toward_the_null(covariance):
    """For one normal sample both statistics have closed forms. A small `sigma` has a small standard error."""
    y = np.random.default_rng(0).normal(size=40)
    fit = rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov(1)), y, covariance=covariance)
    null, error = 1.3 * y.std(), fit.standard_errors["sigma"][0]
    statistic, ratio = (0.3 * y.std() / error) ** 2, 40 * (2 * np.log(1.3) + 1.3**-2 - 1)
    for spelling in ({"sigma": null}, lambda p: null - p["sigma"]):
        test = rj.wald(fit, spelling)
        assert test.statistic == pytest.approx(statistic, rel=1e-5)
        assert test.p_value == pytest.approx(stats.chi2.sf(ratio * statistic / (80 * 0.3**2), 1), rel=1e-3)
        assert test.critical_value(test.p_value) == pytest.approx(statistic, rel=1e-5)
        assert "flatter" in test.distribution
    for far_or_steep in (3.0, 0.75):
        test = rj.wald(fit, {"sigma": far_or_steep * y.std()})
        assert (test.distribution, test.p_value) == ("chi-squared(1)", pytest.approx(stats.chi2.sf(test.statistic, 1)))
