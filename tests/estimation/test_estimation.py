"""Searches, standard errors and what a fit says about itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import BY_NAME, macro
from numpy.testing import assert_allclose

import regimejax as rj
from regimejax.models.sharing import with_columns
from regimejax.parts.data import Dims

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
TRUTH = {
    "intercept": np.array([0.7, -0.5]),
    "sigma": np.array([1.0, 3.0]),
    "transition": np.array([[0.95, 0.05], [0.1, 0.9]]),
}
THREE = rj.RegimeModel(rj.Regression(), rj.Markov(3))
boundaries_allowed = pytest.mark.filterwarnings("ignore:on a boundary", "ignore:a small sample")


def draw(seed=0):
    return np.asarray(MODEL.simulate(TRUTH, jax.random.key(seed), 256).y)


@boundaries_allowed
@pytest.mark.slow
def test_units_and_seeds_change_neither_the_optimum_nor_the_labels():
    truth = {"intercept": [1.0, 0.0, -1.0], "sigma": [0.5, 1.2, 3.0], "transition": 0.03 + 0.91 * np.eye(3)}
    y = np.asarray(THREE.simulate(truth, jax.random.key(0), 500).y)
    base = rj.fit(THREE, y)
    assert (np.diff(base.params["sigma"]) > 0).all()
    for scale, shift, seed in ((0.01, 0, 1), (100, 0, 2), (1, 1000, 3), (1e-12, 0, 0), (1e9, 1e12, 0)):
        fit = rj.fit(THREE, scale * y + shift, seed=seed)
        assert fit.converged
        assert_allclose(fit.loglikelihood + 500 * np.log(scale), base.loglikelihood, atol=1e-5)
        assert_allclose((fit.params["intercept"] - shift) / scale, base.params["intercept"], atol=1e-4)
        assert_allclose(fit.standard_errors["sigma"] / scale, base.standard_errors["sigma"], rtol=1e-3)


@pytest.mark.slow
def test_maximize_works_under_jit_and_vmap_and_reports_failure():
    samples = np.stack([draw(0), draw(1), np.where(np.arange(256) == 3, np.inf, draw(2))])
    found = jax.jit(jax.vmap(lambda y: rj.maximize(MODEL, TRUTH, y)))(samples)
    assert found.converged.tolist() == [True, True, False]
    assert found.status.tolist() == [0, 0, 3]
    assert (found.iterations[:2] > 0).all()
    for i in (0, 1):
        fit = rj.fit(MODEL, samples[i])
        assert_allclose(found.loglikelihood[i], fit.loglikelihood)
        assert_allclose(found.params["sigma"][i], fit.params["sigma"], rtol=1e-5)


@pytest.mark.slow
def test_maximize_profiles_over_traced_fixed_values():
    values = np.array([0.0, 0.4])
    profile = jax.vmap(lambda value: rj.maximize(MODEL, TRUTH, draw(), {"intercept": value}))(values)
    assert_allclose(profile.params["intercept"], np.c_[values, values])
    assert_allclose(profile.loglikelihood[1], rj.fit(MODEL, draw(), fixed={"intercept": 0.4}).loglikelihood)


def test_standard_errors_equal_the_inverse_hessian_on_the_natural_scale():
    y = draw()
    fit = rj.fit(MODEL, y)

    def value(v):
        matrix = jax.numpy.array([[1 - v[4], v[4]], [v[5], 1 - v[5]]])
        return MODEL.loglikelihood({"intercept": v[:2], "sigma": v[2:4], "transition": matrix}, y)

    labels = ["intercept[0]", "intercept[1]", "sigma[0]", "sigma[1]", "transition[0, 1]", "transition[1, 0]"]
    hessian = jax.jit(jax.hessian(value))(fit.table()["estimate"][labels].to_numpy())
    assert_allclose(fit.covariance.loc[labels, labels], np.linalg.inv(-hessian), rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_a_boundary_is_flagged_and_the_rest_equal_a_fit_with_it_fixed():
    matrix = np.array([[0.9, 0.1, 0.0], [0.05, 0.9, 0.05], [0.0, 0.1, 0.9]])
    y = THREE.simulate(
        {"intercept": [0.0, 5.0, 10.0], "sigma": [0.5, 0.7, 1.0], "transition": matrix}, jax.random.key(0), 500
    ).y
    with pytest.warns(rj.FitWarning, match=r"on a boundary.*transition\[0, 2\], transition\[2, 0\]"):
        free = rj.fit(THREE, y)
    held = rj.fit(THREE, y, fixed={"transition": np.where(matrix == 0, 0, np.nan)})
    assert free.converged
    assert (free.nparams, held.nparams) == (12, 10)
    assert (free.on_boundary["transition"] == (matrix == 0)).all()
    assert (np.isnan(free.standard_errors["transition"]) == (matrix == 0)).all()
    assert (held.params["transition"][matrix == 0] == 0).all()
    order = np.argsort(held.params["sigma"])
    assert_allclose(free.standard_errors["sigma"], held.standard_errors["sigma"][order], rtol=1e-4)


def test_a_saddle_point_is_reported():
    y = draw()
    twins = {"intercept": y.mean(), "sigma": y.std(), "transition": [[0.9, 0.1], [0.1, 0.9]]}
    with pytest.warns(rj.FitWarning, match="not negative definite"):
        fit = rj.fit(MODEL, y, start=twins)
    assert not fit.converged
    assert np.isnan(fit.standard_errors["sigma"]).all()
    assert "NO" in fit.summary()


def test_a_collapsed_variance_is_reported():
    y = np.where(np.arange(256) % 64 < 30, 0.0, draw())
    with pytest.warns(rj.FitWarning) as caught:
        fit = rj.fit(MODEL, y)
    assert "collapsed" in str(caught[0].message)
    assert not fit.converged
    assert fit.starts["degenerate"].all()


@pytest.mark.slow
def test_a_slope_that_runs_away_is_flagged():
    z = np.random.default_rng(0).normal(size=256)
    y = np.where(z > 0, 10.0, 0.0) + np.random.default_rng(1).normal(size=256)
    with pytest.warns(rj.FitWarning, match="running off to infinity"):
        fit = rj.fit(rj.RegimeModel(rj.Regression(shared="sigma"), rj.TimeVarying()), y, z=z, starts=2)
    assert np.isnan(fit.standard_errors["transition_coef"]).all()
    assert_allclose(
        fit.standard_errors["intercept"], fit.params["sigma"] / np.sqrt([(z <= 0).sum(), (z > 0).sum()]), rtol=1e-3
    )


@boundaries_allowed
@pytest.mark.parametrize(
    ("name", "model", "fixed"),
    [
        ("markov", None, None),
        ("markov", rj.RegimeModel(rj.Regression(1, shared="sigma"), rj.Markov(2, "estimated")), None),
        ("markov", rj.RegimeModel(rj.Regression(1), rj.Markov(2, "uniform")), {"ar": [[np.nan], [0.0]]}),
        ("time-varying", None, None),
        ("change-point-arch", None, None),
        ("var", None, None),
    ],
    ids=["stationary", "estimated", "fixed", "time-varying", "change-point", "var"],
)
@pytest.mark.slow_except("fixed")
def test_em_never_descends_and_ends_where_the_gradient_search_does(name, model, fixed):
    case = BY_NAME[name]
    data, model = case.draw(512), model or case.model
    em, climbed = (rj.fit(model, **data, fixed=fixed, start=case.params, method=method) for method in ("em", "lbfgs"))
    assert em.converged
    assert len(em.history) > 2
    assert (np.diff(em.history) > -1e-9).all()
    assert_allclose(em.loglikelihood, climbed.loglikelihood, atol=1e-5)
    assert_allclose(em.table()["estimate"], climbed.table()["estimate"], atol=2e-3)


@pytest.mark.filterwarnings("ignore:on a boundary", "ignore:a small sample")
@pytest.mark.slow
def test_three_regime_var_of_real_series():
    fit = rj.fit(rj.RegimeModel(rj.VAR(2), rj.Markov(3)), macro(), starts=4)
    assert fit.converged
    assert (np.diff(np.linalg.det(fit.params["covariance"])) > 0).all()
    assert fit.impulse_responses(4).shape == (15, 9)


def test_columns_are_shared_by_name_and_keep_their_names():
    index = pd.date_range("2000-01-01", periods=256, freq="MS")
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(256, 2)), index, ["size", "value"])
    fit = rj.fit(rj.RegimeModel(rj.Regression(shared=["value"]), rj.Markov()), draw() + x["value"], x)
    assert fit.model.observation.shared == (("coef", 1),)
    assert fit.params["coef"].shape == (2, 2)
    assert [label for label in fit.table().index if "coef" in label] == [
        "coef[0, size]",
        "coef[all, value]",
        "coef[1, size]",
    ]
    assert fit.smoothed.index.equals(index)


def test_every_start_is_kept_and_everything_may_be_fixed():
    fit = rj.fit(MODEL, draw(), starts=7)
    assert len(fit.starts) == 7
    assert_allclose(fit.starts["loglikelihood"].max(), fit.loglikelihood)
    held = rj.fit(MODEL, draw(), fixed=TRUTH)
    assert held.nparams == 0
    assert_allclose(held.loglikelihood, MODEL.loglikelihood(TRUTH, draw()))


@boundaries_allowed
@pytest.mark.slow
def test_a_fixed_intercept_equals_an_absent_one_for_a_series_in_levels():
    y = 7 + np.cumsum(np.random.default_rng(2).normal(size=200) * np.where(np.arange(200) // 40 % 2, 0.03, 0.01))
    held = rj.fit(rj.RegimeModel(rj.Regression(1), rj.Markov()), y, fixed={"intercept": 0.0})
    absent = rj.fit(rj.RegimeModel(rj.Regression(1, intercept=False), rj.Markov()), y)
    assert_allclose(held.loglikelihood, absent.loglikelihood, atol=1e-5)


def test_a_pair_shares_one_column():
    model = rj.RegimeModel(rj.Regression(shared=("coef", "b")), rj.Markov())
    assert with_columns(model, ["a", "b"], Dims(1, 2, 0)).observation.shared == (("coef", 1),)


def test_a_users_mean_may_have_its_own_constant():
    own = rj.CustomObservation(lambda p, regimes, lags, x: p["b"] @ x, lambda *_: 2.0, [rj.Parameter("b", [0.0, 0.0])])
    x = np.c_[np.ones(256), draw(1)]
    fit = rj.fit(rj.RegimeModel(own, rj.Markov(1)), draw(), x)
    assert_allclose(fit.params["b"], np.linalg.lstsq(x, draw())[0], atol=1e-5)


@pytest.mark.parametrize("offset", [0.0, 1e9])
@pytest.mark.slow
def test_the_hessian_is_exact_where_differences_of_the_gradient_would_fail(offset):
    """The mean exp(200 m) bends too steeply for them, and a large offset leaves them no digits."""
    y = 2 + np.random.default_rng(0).normal(size=60)
    part = rj.CustomObservation(lambda p, *_: offset + jnp.exp(200 * p["m"]), lambda *_: 1.0, [rj.Parameter("m", 0.0)])
    fit = rj.fit(rj.RegimeModel(part, rj.Markov(1)), offset + y, starts=1)
    assert_allclose(fit.standard_errors["m"], 1 / (200 * y.mean() * np.sqrt(60)), rtol=1e-6)
