"""Fits by Optax, with a penalty, and without standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import BY_NAME, LEVELS, MATRIX
from numpy.testing import assert_allclose

import regimejax as rj

MODEL, ONE = rj.RegimeModel(rj.Regression(), rj.Markov(2)), rj.RegimeModel(rj.Regression(), rj.Markov(1))
ADAM = optax.adam(0.05)


@pytest.fixture(scope="module")
def y():
    return np.array(MODEL.simulate(LEVELS | {"transition": MATRIX}, jax.random.key(0), 512).y)


OPTIMISERS = {
    "adam": ADAM,
    "line search": optax.lbfgs(),
    "chain with a key": optax.chain(
        optax.add_noise(1e-20, 1.0, jax.random.key(0)), optax.clip(1.0), optax.sgd(0.5, 0.9)
    ),
}


@pytest.mark.parametrize("name", OPTIMISERS)
@pytest.mark.slow_except("adam")
def test_an_optimiser_reaches_the_default_fit(y, name):
    fit, expected = rj.fit(MODEL, y, method=OPTIMISERS[name]), rj.fit(MODEL, y)
    assert fit.converged
    assert "Optax" in fit.summary()
    assert_allclose([fit.loglikelihood, fit.history.max()], expected.loglikelihood, atol=1e-6)
    assert_allclose(fit.table().iloc[:, :4], expected.table().iloc[:, :4], atol=1e-4)


def test_too_few_steps_are_said_to_be(y):
    with pytest.warns(rj.FitWarning, match="did not converge in 5 steps; raise `steps`"):
        fit = rj.fit(MODEL, y, method=ADAM, steps=5, starts=1, covariance=None)
    assert not fit.converged
    assert [each.code for each in fit.warnings] == ["not_converged"]
    assert len(fit.history) == 6
    assert_allclose(fit.loglikelihood, MODEL.loglikelihood(fit.params, y))


@pytest.mark.slow
def test_a_step_too_far_leaves_the_best_point_and_says_so(y, capsys):
    with pytest.warns(rj.FitWarning, match="lower its learning rate"):
        fit = rj.fit(MODEL, y, method=optax.sgd(1e6), starts=1, covariance=None, progress=True)
    assert not fit.converged
    assert fit.loglikelihood == pytest.approx(fit.history[0])
    assert "regimejax: " in capsys.readouterr().err


@pytest.mark.parametrize("method", ["lbfgs", pytest.param(ADAM, marks=pytest.mark.slow, id="adam")])
def test_a_penalty_on_a_mean_gives_the_ridge_estimate_even_if_its_weight_changes(y, method):
    """With sigma at one, the estimate is the sum over n + 2 weight, and that is its curvature too."""

    def penalty(params):
        return weight * params["intercept"][0] ** 2

    for weight in (100.0, 400.0):
        fit = rj.fit(ONE, y, fixed={"sigma": 1.0}, penalty=penalty, method=method)
        assert_allclose(fit.params["intercept"], y.sum() / (512 + 2 * weight), rtol=1e-4)
        assert_allclose(fit.standard_errors["intercept"], (512 + 2 * weight) ** -0.5, rtol=1e-9)
        assert_allclose(fit.loglikelihood, ONE.loglikelihood(fit.params, y), rtol=1e-12)
    for verb in (rj.bootstrap, lambda fit: fit.profile("intercept[0]"), lambda fit: rj.wald(fit, {"intercept": 0.0})):
        with pytest.raises(ValueError, match="without `penalty`"):
            verb(fit)


@pytest.mark.slow
def test_a_penalty_that_names_a_regime_is_not_undone_by_ordering_them(y):
    fit = rj.fit(MODEL, y, penalty=lambda params: 5 * (params["sigma"][0] - 3.0) ** 2)
    assert fit.params["sigma"][0] > 2 > fit.params["sigma"][1]
    assert "as the penalty" in fit.summary()
    assert_allclose(fit.loglikelihood, rj.fit(MODEL, y).loglikelihood, atol=0.1)


def test_a_fit_without_standard_errors_says_so_and_is_saved(y, tmp_path):
    fit = rj.fit(MODEL, y, covariance=None, fixed={"intercept": [np.nan, 0.0]})
    assert_allclose(fit.standard_errors["intercept"], [np.nan, 0.0])
    assert "std. error" not in fit.summary()
    fit.save(tmp_path / "fit")
    assert rj.load(tmp_path / "fit").summary() == fit.summary()
    with pytest.raises(ValueError, match="covariance=None"):
        rj.wald(fit, {"intercept[0]": 0.0})


@pytest.mark.slow
def test_many_fits_and_a_backtests_checkpoint_know_their_optimiser_and_penalty(y, tmp_path):
    options = {"method": ADAM, "starts": 1, "penalty": lambda params: jnp.sum(params["intercept"] ** 2)}
    assert_allclose(rj.fit_many(MODEL, {"a": y}, **options)["a"].history, rj.fit(MODEL, y, **options).history)
    options |= {"train": 500, "window": "fixed", "checkpoint": tmp_path / "windows"}
    first = rj.backtest(MODEL, y, **options)
    assert rj.backtest(MODEL, y, **options | {"method": optax.adam(0.05)}).predictions.equals(first.predictions)
    for name, other in (("method", optax.adam(0.04)), ("method", "lbfgs"), ("penalty", None)):
        with pytest.raises(ValueError, match=name):
            rj.backtest(MODEL, y, **options | {name: other})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "adam"}, r"optax.adam\(0.05\)"),
        ({"method": optax.adam}, r"optax.adam\(0.05\)"),
        ({"steps": 10}, "steps is for an Optax optimiser"),
        ({"method": ADAM, "steps": 0}, "steps must be"),
        ({"method": "em", "penalty": lambda _: 0.0}, "EM takes no penalty"),
        ({"covariance": "opg", "penalty": lambda _: 0.0}, "cannot see a penalty"),
        ({"penalty": lambda params: params["sigma"]}, "must return one number"),
        ({"model": BY_NAME["shock-piecewise"].model, "method": ADAM}, "jumps"),
    ],
)
def test_bad_options_are_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        rj.fit(**{"model": MODEL, "y": y} | options)
