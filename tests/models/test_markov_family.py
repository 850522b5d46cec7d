"""Models with exogenous transitions, against sums over paths and other libraries."""

import jax
import jax.flatten_util
import numpy as np
import oracles
import pytest
import statsmodels.api as sm
from arch import arch_model
from cases import macro
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import regimejax as rj

RNG = np.random.default_rng(0)
Y, X, Z = 2 * RNG.normal(size=7), RNG.normal(size=(7, 1)), RNG.normal(size=(7, 2))
GAPPED = np.where(np.arange(7) == 3, np.nan, Y)
MATRIX = np.array([[0.8, 0.2], [0.35, 0.65]])
POOL = {
    "intercept": [0.5, -1.0],
    "coef": [[0.4], [-0.7]],
    "sigma": [0.8, 2.0],
    "df": [4.0, 9.0],
    "omega": [0.3, 1.0],
    "beta": [0.6, 0.3],
}
PLAIN = rj.RegimeModel(rj.Regression(), rj.Markov(2))


def regression_params(spec):
    names = ["coef", *["intercept"] * spec.intercept, *["df"] * (spec.errors == "t")]
    params = {name: np.array(POOL[name]) for name in names + (["omega"] if spec.volatility else ["sigma"])}
    if spec.lags:
        params["ar"] = np.array([[0.5, -0.2], [0.1, 0.3]])[:, : spec.lags]
    if isinstance(spec.volatility, rj.GARCH):
        params |= {"alpha": np.array([[0.1], [0.4]]), "beta": np.array(POOL["beta"])}
    elif spec.volatility:
        params["alpha"] = np.array([[0.3, 0.1], [0.2, 0.5]])
    return params


def check(model, params, log_joint, y, **covariates):
    total, smoothed, paths, weights = oracles.over_paths(model.transition.regimes, len(y), log_joint)
    result = model.smooth(params, y, **covariates)
    assert_allclose([result.loglikelihood, model.loglikelihood(params, y, **covariates)], total, rtol=1e-11)
    assert_allclose(result.smoothed, smoothed, atol=1e-10)
    return paths, weights


@pytest.mark.parametrize(
    ("spec", "initial"),
    [
        (rj.Regression(2), (0.9, 0.1)),
        (rj.Regression(2, "mean", errors="t"), "uniform"),
        (rj.Regression(1, intercept=False, volatility=rj.ARCH(2)), "estimated"),
        (rj.Regression(1, "mean", errors="t", volatility=rj.GARCH()), "stationary"),
    ],
    ids=repr,
)
@pytest.mark.slow_except("Regression(lags=2)")
def test_regressions_equal_the_sum_over_paths(spec, initial):
    model = rj.RegimeModel(spec, rj.Markov(2, initial))
    start = {"uniform": [0.5, 0.5], "estimated": [0.3, 0.7], "stationary": oracles.stationary(MATRIX)}.get(
        initial, initial
    )
    params = regression_params(spec) | {"transition": MATRIX} | ({"initial": start} if initial == "estimated" else {})

    def log_joint(path):
        return oracles.chain(start, MATRIX, path) + oracles.regression_shocks(spec, params, GAPPED, X, path)[1].sum()

    paths, weights = check(model, params, log_joint, GAPPED, x=X)
    fit = rj.evaluate(model, params, GAPPED, X)
    assert_array_equal(fit.most_likely_path(), paths[weights.argmax()])
    drawn = fit.sample_paths(20_000).to_numpy().T @ 2 ** np.arange(7)[::-1]
    common = weights > 5e-4
    counts = np.bincount(drawn, minlength=128)
    assert (
        stats.chisquare(
            np.r_[counts[common], counts[~common].sum()], 20_000 * np.r_[weights[common], weights[~common].sum()]
        ).pvalue
        > 1e-3
    )


@pytest.mark.parametrize(("regimes", "link"), [(3, "logit"), (2, "probit")])
@pytest.mark.slow
def test_time_varying_equals_the_sum_over_paths(regimes, link):
    rng = np.random.default_rng(1)
    params = {"intercept": rng.normal(size=regimes), "sigma": 1.0 + np.arange(regimes)}
    params |= {
        "transition_intercept": rng.normal(size=(regimes, regimes - 1)),
        "transition_coef": rng.normal(size=(regimes, regimes - 1, 2)),
    }
    index = params["transition_intercept"] + np.einsum("ijq,tq->tij", params["transition_coef"], Z[:5])
    matrices = (
        special.softmax(np.dstack([index, 0 * index[..., 0]]), 2)
        if link == "logit"
        else special.ndtr(np.dstack([index, -index]))
    )

    def log_joint(path):
        density = oracles.regression_shocks(rj.Regression(), params, GAPPED[:5], None, path)[1].sum()
        return oracles.chain(oracles.stationary(matrices[0]), matrices, path) + density

    check(rj.RegimeModel(rj.Regression(), rj.TimeVarying(regimes, link)), params, log_joint, GAPPED[:5], z=Z[:5])


@pytest.mark.parametrize(
    "y", [Y[:6], [50.0, 0, 0, 0, 0, 0], [0, 70.0, -70, -70, -70, 0]], ids=["ordinary", "unreachable", "regretted"]
)
@pytest.mark.slow
def test_change_points_stay_exact_when_probabilities_underflow(y):
    """In the last case the path that wins is at one point over 1,000 logs behind."""
    matrix = np.array([[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1.0]])
    params = {"intercept": np.array([0.0, 30.0, 50.0]), "sigma": np.ones(3), "transition": matrix}
    model, y = rj.RegimeModel(rj.Regression(), rj.ChangePoint(3)), np.array(y)
    check(
        model,
        params,
        lambda path: oracles.chain([1, 0, 0], matrix, path) + stats.norm.logpdf(y - params["intercept"][path]).sum(),
        y,
    )
    assert np.isfinite(jax.flatten_util.ravel_pytree(jax.grad(model.loglikelihood)(params, y))[0]).all()


@pytest.mark.slow
def test_var_and_panel_with_ragged_rows_equal_the_sum_over_paths():
    rng = np.random.default_rng(2)
    y, x = rng.normal(size=(7, 3)), X
    y[2, 1] = y[6, 0] = np.nan
    roots = rng.normal(size=(2, 3, 3))
    shared = {"intercept": rng.normal(size=(2, 3)), "coef": rng.normal(size=(2, 3, 1)), "transition": MATRIX}
    var = shared | {"ar": 0.3 * rng.normal(size=(2, 2, 3, 3)), "covariance": roots @ roots.mT + np.eye(3)}
    panel = shared | {"loading": rng.normal(size=(2, 3)), "sigma": np.array([0.5, 1.0, 1.5])}

    def var_row(t, k):
        mean = var["intercept"][k] + var["coef"][k] @ x[t] + var["ar"][k, 0] @ y[t - 1] + var["ar"][k, 1] @ y[t - 2]
        return 0.0 if t < 2 or np.isnan(mean).any() else oracles.observed_normal(y[t], mean, var["covariance"][k])

    def panel_row(t, k):
        covariance = np.outer(panel["loading"][k], panel["loading"][k]) + np.diag(panel["sigma"] ** 2)
        return oracles.observed_normal(y[t], panel["intercept"][k] + panel["coef"][k] @ x[t], covariance)

    for part, params, row in ((rj.VAR(2), var, var_row), (rj.FactorPanel(), panel, panel_row)):
        table = np.array([[row(t, k) for k in (0, 1)] for t in range(7)])
        check(
            rj.RegimeModel(part, rj.Markov()),
            params,
            lambda path, table=table: (
                oracles.chain(oracles.stationary(MATRIX), MATRIX, path) + table[np.arange(7), path].sum()
            ),
            y,
            x=x,
        )


@given(st.integers(0, 10_000), st.sampled_from([1.0, 30.0]))
def test_random_chains_equal_the_sum_over_paths(seed, spread):
    rng = np.random.default_rng(seed)
    params = {
        "intercept": rng.normal(size=2),
        "sigma": rng.uniform(0.3, 3, 2),
        "transition": rng.dirichlet([0.3, 0.3], 2),
    }
    y, start = spread * rng.normal(size=4), params["transition"][[1, 0], [0, 1]]

    def log_joint(path):
        density = stats.norm.logpdf(y, params["intercept"][path], params["sigma"][path]).sum()
        return oracles.chain(start / start.sum(), params["transition"], path) + density

    check(PLAIN, params, log_joint, y)


@pytest.mark.slow
def test_both_modes_give_the_same_hessian_and_scores():
    params = {name: np.array(POOL[name]) for name in ("intercept", "sigma")} | {"transition": MATRIX}
    flat, unravel = jax.flatten_util.ravel_pytree(params)

    def value(flat):
        return PLAIN.loglikelihood(unravel(flat), GAPPED)

    def contributions(flat):
        return PLAIN.filter(unravel(flat), GAPPED).contributions

    plain = jax.jit(jax.hessian(lambda flat: contributions(flat).sum()))(flat)
    for second in (jax.hessian(value), jax.jacrev(jax.jacrev(value)), jax.jacfwd(jax.jacfwd(value))):
        assert_allclose(jax.jit(second)(flat), plain, atol=1e-9)
    assert_allclose(jax.jit(jax.jacrev(contributions))(flat), jax.jit(jax.jacfwd(contributions))(flat), atol=1e-12)


@pytest.mark.parametrize("transition", [rj.Markov(2), rj.ChangePoint(2)], ids=repr)
@pytest.mark.slow
def test_parallel_filter_equals_the_scan(transition):
    spec = rj.Regression(2, "mean")
    params = regression_params(spec) | {
        "transition": np.array([[0.97, 0.03], [0, 1.0]]) if isinstance(transition, rj.ChangePoint) else MATRIX
    }
    y, x = np.random.default_rng(3).normal(size=(2, 21))
    y[5], y[12] = np.nan, 60.0

    def outputs(parallel):
        model = rj.RegimeModel(spec, transition, parallel=parallel)
        result = model.smooth(params, y, x)
        return (
            jax.jit(jax.value_and_grad(model.loglikelihood))(params, y, x),
            result.contributions,
            result.predicted,
            result.smoothed,
        )

    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9, atol=1e-9), outputs(True), outputs(False))


def test_one_regime_is_ols():
    y, x = np.random.default_rng(4).normal(size=(2, 90)).cumsum(1)
    fit = rj.fit(rj.RegimeModel(rj.Regression(1), rj.Markov(1)), y, x)
    ols = sm.OLS(y[1:], sm.add_constant(np.c_[x[1:], y[:-1]])).fit()
    assert_allclose(fit.loglikelihood, ols.llf)
    assert_allclose(fit.table()["estimate"][:3], ols.params, rtol=1e-5)
    assert_allclose(fit.table()["std_error"][:3], ols.bse * np.sqrt(86 / 89), rtol=1e-5)


@pytest.mark.slow
def test_one_regime_is_statsmodels_var():
    fit, theirs = rj.fit(rj.RegimeModel(rj.VAR(2), rj.Markov(1)), macro()), sm.tsa.VAR(macro().to_numpy()).fit(2)
    assert_allclose(fit.loglikelihood, theirs.llf)
    assert_allclose(fit.params["ar"][0], theirs.coefs, atol=1e-5)
    assert_allclose(fit.params["covariance"][0], theirs.sigma_u_mle, rtol=1e-5)
    rescale = theirs.sigma_u_mle[0, 0] / theirs.sigma_u[0, 0]
    assert_allclose(
        fit.impulse_responses(6).to_numpy().reshape(7, 3, 3).mT, theirs.irf(6).orth_irfs * np.sqrt(rescale), atol=1e-4
    )
    forecast = fit.forecast(5)
    assert_allclose(forecast.mean, theirs.forecast(macro().to_numpy()[-2:], 5), atol=1e-4)
    assert_allclose(forecast.variance, np.diagonal(theirs.mse(5), axis1=1, axis2=2) * rescale, rtol=1e-4)


@pytest.mark.slow
def test_one_regime_is_arch_garch():
    model = rj.RegimeModel(rj.Regression(errors="t", volatility=rj.GARCH()), rj.Markov(1))
    truth = {"intercept": [0.1], "omega": [0.1], "alpha": [[0.1]], "beta": [0.85], "df": [6.0], "transition": [[1.0]]}
    y = np.asarray(model.simulate(truth, jax.random.key(0), 1024).y)
    fit = rj.fit(model, y)
    mu, omega, alpha, beta, df = (fit.params[name].item() for name in ("intercept", "omega", "alpha", "beta", "df"))
    peer, variances = arch_model(y, dist="t"), np.empty(len(y))
    bounds = np.tile([0.0, np.inf], (len(y), 1))
    peer.volatility.compute_variance(
        np.array([omega, alpha, beta]), y - mu, variances, omega / (1 - alpha - beta), bounds
    )
    assert_allclose(fit.prediction_variance, variances)
    assert_allclose(fit.loglikelihood, peer.distribution.loglikelihood([df], y - mu, variances))
    theirs = peer.fit(disp="off", backcast=omega / (1 - alpha - beta))
    assert (np.abs(theirs.params - [mu, omega, alpha, beta, df]) < 0.25 * theirs.std_err).all()


def test_most_likely_path_equals_hmmlearn():
    peer = GaussianHMM(3, random_state=0)
    peer.n_features, peer.startprob_ = 1, np.array([0.2, 0.5, 0.3])
    peer.transmat_ = np.array([[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
    peer.means_, peer.covars_ = np.array([[0.0], [1.5], [-1.0]]), np.array([[1.0], [0.5], [4.0]])
    y = peer.sample(1000)[0]
    params = {"intercept": peer.means_[:, 0], "sigma": np.sqrt([1.0, 0.5, 4.0]), "transition": peer.transmat_}
    fit = rj.evaluate(rj.RegimeModel(rj.Regression(), rj.Markov(3, peer.startprob_)), params, y)
    assert_allclose(fit.loglikelihood, peer.score(y))
    assert_array_equal(fit.most_likely_path(), peer.predict(y))
