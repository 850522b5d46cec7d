"""Bayesian estimation."""

import copy
import dataclasses
import pickle
import subprocess
import sys

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from cases import BY_NAME, CASES, SAVED
from numpy.testing import assert_allclose
from numpyro import handlers, infer, optim
from scipy import special, stats

import regimejax as rj
from regimejax.cli import main
from regimejax.data.sample import align
from regimejax.estimation.bayes.draws import Convergence
from regimejax.models.base import blueprint_of, engine_of
from regimejax.parameters.validity import checked_params
from regimejax.parts.data import as_data
from regimejax.results import exporting
from regimejax.results.bands import path_bands
from regimejax.results.estimates import basis_of

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
TRUTH = {
    "intercept": np.array([0.7, -0.5]),
    "sigma": np.array([1.0, 3.0]),
    "transition": np.array([[0.9, 0.1], [0.15, 0.85]]),
}
short_chains = pytest.mark.filterwarnings("ignore:R-hat exceeds", "ignore:the effective sample size")


@pytest.fixture(scope="module")
def y():
    return np.asarray(MODEL.simulate(TRUTH, jax.random.key(0), 256).y)


@pytest.fixture(scope="module")
def posterior(y):
    return rj.sample_posterior(MODEL, y, chains=2, draws=1000, warmup=200)


@pytest.mark.slow
def test_posterior_matches_a_grid(y):
    y = y[:64]
    fixed = {"intercept": TRUTH["intercept"], "sigma": [1.0, np.nan], "transition": [[0.9, 0.1], [np.nan, np.nan]]}
    priors = {"sigma": dist.Gamma(4.0, 1.0), "transition": dist.Dirichlet(np.array([2.0, 3.0]))}
    result = rj.sample_posterior(MODEL, y, fixed=fixed, priors=priors, chains=2, draws=2000, warmup=200)
    sigma, leave = (a.ravel() for a in np.meshgrid(np.linspace(0.5, 9, 120), (np.arange(100) + 0.5) / 100))

    def value(sigma, leave):
        matrix = jax.numpy.array([[0.9, 0.1], [leave, 1 - leave]])
        return MODEL.loglikelihood(TRUTH | {"sigma": jax.numpy.array([1.0, sigma]), "transition": matrix}, y)

    weights = special.softmax(
        jax.vmap(value)(sigma, leave) + stats.gamma.logpdf(sigma, 4) + stats.beta.logpdf(leave, 2, 3)
    )
    for label, grid in (("sigma[1]", sigma), ("transition[1, 0]", leave)):
        row, mean = result.table().loc[label], weights @ grid
        assert abs(row["mean"] - mean) < 4 * row["sd"] / np.sqrt(row["ess"])
        assert_allclose(row["sd"], np.sqrt(weights @ (grid - mean) ** 2), rtol=4 / np.sqrt(row["ess"]))
    assert (result.samples["sigma"][..., 0] == 1).all()


@pytest.mark.slow
def test_summary_and_averages(posterior, y):
    fit = rj.fit(MODEL, y)
    assert posterior.warnings == []
    assert all(text in posterior.summary() for text in ("R-hat", "Divergences", "Dirichlet", "LogNormal"))
    assert (np.diff(posterior.samples["sigma"]) > 0).all()
    assert np.abs(posterior.smoothed - fit.smoothed).mean(axis=None) < 0.03
    lower, upper = posterior.bands()
    assert (lower <= upper).all(axis=None)
    assert len(posterior.plot().axes) == 2


@pytest.mark.slow
def test_forecasts_carry_parameter_uncertainty(posterior, y):
    forecast = posterior.forecast(1, draws=400_000)
    draws = posterior._problem.parameterization.unflatten(posterior._spread(400))
    weights = np.einsum("di,dij->dj", jax.vmap(lambda p: MODEL.filter(p, y).filtered[-1])(draws), draws["transition"])
    mean = (weights * draws["intercept"]).sum(1).mean()
    variance = (weights * (draws["sigma"] ** 2 + (draws["intercept"] - mean) ** 2)).sum(1).mean()
    assert abs(forecast.mean.iloc[0] - mean) < 4 * np.sqrt(variance / 400_000)
    assert_allclose(forecast.variance, variance, rtol=0.02)


@pytest.mark.slow
def test_predictive_draws(posterior, y):
    after, before = posterior.posterior_predictive(100), posterior.prior_predictive(100)
    assert after.shape == before.shape == (100, 256)
    assert abs(after.std(1).mean() - y.std()) < after.std(1).std() < before.std(1).std()


@pytest.mark.slow
def test_arviz(posterior, y):
    data = posterior.to_arviz()
    first = {name: draws[1, 3] for name, draws in posterior.samples.items()}
    assert_allclose(data["log_likelihood"]["y"][1, 3], MODEL.filter(first, y).contributions, rtol=1e-9)
    theirs = arviz.ess(data, var_names=["sigma"])["sigma"]
    assert_allclose(posterior.table()["ess"][["sigma[0]", "sigma[1]"]], theirs)


@pytest.mark.slow
def test_poor_chains_warn(y):
    with pytest.warns(rj.FitWarning) as caught:
        rj.sample_posterior(MODEL, y, chains=2, draws=10, warmup=0)
    assert any("effective sample size" in str(each.message) for each in caught)


@short_chains
@pytest.mark.slow
def test_priors_that_tell_the_regimes_apart_name_them(y):
    priors = {"sigma": dist.LogNormal(np.log([3.0, 1.0]), 0.2)}
    posterior = rj.sample_posterior(MODEL, y, priors=priors, chains=1, draws=50, warmup=50)
    assert (np.diff(posterior.samples["sigma"]) < 0).all()
    assert "as the priors name them" in posterior.summary()


@pytest.mark.parametrize("example", CASES, ids=lambda example: example.name)
@pytest.mark.slow_except("markov")
def test_default_priors_draw_valid_parameters(example):
    y = np.random.default_rng(0).normal(size=(20, blueprint_of(example.model).series(example.params) or 1))
    data = {"y": 1.0 * (y > 0) if example.whole_numbers else y} | example.covariates(20)
    declarations = engine_of(example.model, as_data(data["y"], data.get("x"), data.get("z")).dims).declarations
    model = rj.numpyro_model(example.model)

    def draw(key):
        trace = handlers.trace(handlers.seed(model, key)).get_trace(**data)
        return {d.name: trace[d.name]["value"] for d in declarations}

    assert checked_params(declarations, jax.jit(draw)(jax.random.key(0)))


@pytest.mark.slow
def test_the_site_of_the_sample_has_the_models_likelihood(y):
    site = handlers.trace(handlers.substitute(rj.numpyro_model(MODEL), TRUTH)).get_trace(y)["y"]
    assert_allclose(site["fn"].log_prob(site["value"]), MODEL.loglikelihood(TRUTH, y), rtol=1e-12)


@pytest.mark.slow
def test_numpyro_model_works_with_mcmc_svi_and_predictive(y):
    model = rj.numpyro_model(
        rj.RegimeModel(rj.Regression(shared="intercept"), rj.Markov()), fixed={"transition": TRUTH["transition"]}
    )
    start = infer.init_to_value(values={"sigma": TRUTH["sigma"], "intercept_draw": np.zeros(2)})
    mcmc = infer.MCMC(infer.NUTS(model, init_strategy=start), num_warmup=100, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    draws = mcmc.get_samples()
    assert (np.abs(draws["sigma"].mean(0) - TRUTH["sigma"]) < 4 * draws["sigma"].std(0)).all()
    assert (np.diff(draws["intercept"]) == 0).all()
    guide = infer.autoguide.AutoDelta(model, init_loc_fn=start)
    found = infer.SVI(model, guide, optim.Adam(0.02), infer.Trace_ELBO()).run(
        jax.random.key(0), 300, y, progress_bar=False
    )
    assert (np.abs(guide.median(found.params)["sigma"] - draws["sigma"].mean(0)) < draws["sigma"].std(0)).all()
    new = infer.Predictive(model, draws)(jax.random.key(1), y, predict=True)["y"]
    assert abs(new.std(1).mean() - y.std()) < 2 * new.std(1).std()


@pytest.mark.slow
def test_sampling_survives_arviz_being_imported_first():
    code = (
        "import arviz, numpyro.distributions, regimejax as rj; rj.numpyro_model(rj.MarkovBreaks());"
        "numpyro.handlers.seed(lambda: numpyro.factor('a', 0.0), 0)()"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_bad_priors_and_a_missing_extra_are_named(y, monkeypatch):
    with pytest.raises(ValueError, match=r"priors names \['rho'\]"):
        rj.sample_posterior(MODEL, y, priors={"rho": dist.Normal()})
    with pytest.raises(ValueError, match="Dirichlet"):
        rj.sample_posterior(MODEL, y, priors={"transition": dist.Beta(1.0, 1.0)})
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match=r"regimejax\[bayes\]"):
        rj.sample_posterior(BY_NAME["markov"].model, y)


def test_diagnostics_are_arvizs_and_see_a_stuck_chain():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    draws[0] *= 0.05
    found = Convergence.of(draws)
    assert found.r_hat[0] > 1.1
    tail = arviz.ess(draws[..., 0], method="tail", prob=(0.05, 0.95))
    expected = arviz.rhat(draws[..., 0]), arviz.ess(draws[..., 0]), tail
    assert_allclose(np.ravel(found), expected)
    assert Convergence.of(draws[1:2] + np.linspace(0, 3, 500)[:, None]).r_hat[0] > 1.1


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2021-03-10", periods=256, tz="America/New_York"),
        pd.MultiIndex.from_product([range(64), list("abcd")]),
        pd.Index(pd.date_range("2000", periods=256).date),
        pd.period_range("1950Q1", periods=256, freq="Q"),
        pd.interval_range(0, 256),
        pd.Index(range(256), dtype="Int64"),
    ],
    ids=["zoned", "levels", "dates", "periods", "intervals", "nullable"],
)
@pytest.mark.slow
def test_arviz_data_can_be_written_whatever_the_index(posterior, y, index, tmp_path):
    relabelled = copy.copy(posterior)
    relabelled._sample = dataclasses.replace(posterior._sample, index=index)
    relabelled.to_arviz().to_netcdf(tmp_path / "posterior.nc")
    data = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert_allclose(data["observed_data"]["y"], y)
    assert data["posterior_predictive"]["y"].shape == (2, 1000, 256)


@pytest.mark.slow
def test_arviz_data_can_be_written_whatever_the_names(tmp_path):
    own = [rj.Parameter(name, [0.0, 1.0]) for name in ("y", "time", "draw", "a/b", "a_b", "y__0")]
    model = rj.RegimeModel(rj.CustomObservation(lambda *_: 0.0, lambda *_: 1.0, own), rj.Markov(1))
    for each, series in ((model, 1), (BY_NAME["var"].model, 2)):
        sample = align(pd.DataFrame(np.zeros((5, series)), columns=[("a", 1), 7][:series]))
        engine = engine_of(each, sample.data.dims)
        draws = {d.name: np.zeros((2, 4, *d.shape)) for d in engine.declarations}
        by_period = {"log_likelihood": np.zeros((2, 4, 5)), "posterior_predictive": np.zeros((2, 4, 5, series))}
        data = exporting.to_arviz(
            arviz, engine, sample, np.ones(5, bool), draws, by_period, {"energy": np.zeros((2, 4))}
        )
        data.to_netcdf(tmp_path / f"{series}.nc")
        assert len(arviz.from_netcdf(tmp_path / f"{series}.nc")["posterior"].data_vars) == len(draws)


def prior_draws(case, priors, fixed=None):
    y = np.random.default_rng(0).normal(size=(20, blueprint_of(case.model).series(case.params) or 1))
    model = rj.numpyro_model(case.model, priors, fixed)
    return infer.Predictive(model, num_samples=4000)(jax.random.key(0), y, **case.covariates(20))


@pytest.mark.slow
def test_draws_from_a_prior_are_cut_as_its_density_is():
    draws = prior_draws(BY_NAME["shock-linear"], {"rho": dist.Normal(0.5, 1.0), "sigma": dist.Normal(0.0, 2.0)})
    assert stats.kstest(draws["rho"][:, 0, 0], stats.truncnorm(-1.5, 0.5, 0.5).cdf).pvalue > 1e-3
    assert stats.kstest(draws["sigma"][:, 1], stats.halfnorm(scale=2).cdf).pvalue > 1e-3
    assert ((prior_draws(BY_NAME["system"], {"rho": dist.Uniform(-1, 1)})["rho"] ** 2).sum(-1) < 1).all()


@pytest.mark.parametrize("given", [("alpha", "beta"), ("beta",)], ids=["both", "later"])
@pytest.mark.slow
def test_a_joint_constraint_reweights_every_prior_under_it(given):
    """Uniform weights that must sum to less than one are uniform on a triangle."""
    draws = prior_draws(BY_NAME["student-garch"], dict.fromkeys(given, dist.Uniform()))
    assert (draws["alpha"][..., 0] + draws["beta"] < 1).all()
    for values in (draws["alpha"][:, 0, 0], draws["beta"][:, 1]):
        assert stats.kstest(values, stats.beta(1, 2).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_prior_with_no_mass_in_range_is_named(posterior):
    outside = copy.copy(posterior)
    outside._given = {"sigma": dist.Normal(-50.0, 1.0)}
    with pytest.raises(ValueError, match=r"priors of \['sigma'\]"):
        outside.prior_predictive(1)


@pytest.mark.parametrize("name", ["exact-latent", "breaks"])
@pytest.mark.slow
def test_bands_over_several_draws_are_quantiles_of_their_mixture(name):
    """Where nothing is observed the path has its prior law, which here is one of two normals."""
    case, blank = BY_NAME[name], np.full(2, np.nan)
    if name == "breaks":
        model, path = rj.MarkovBreaks(2, variance_breaks=False), "coef"
        base = {"coef_mean": [0.0], "sigma": 1.0, "p00": 0.9, "p11": 0.1}
        fits = [rj.evaluate(model, base | {"coef_variance": [variance]}, blank) for variance in (1.0, 4.0)]
    else:
        path, params = "factor", [case.params | {"persistence": value} for value in (0.0, 0.75**0.5)]
        fits = [rj.evaluate(rj.RegimeModel(rj.Regression(), rj.LatentFactor()), each, blank) for each in params]
    first, draws = fits[0], [fit.params for fit in fits for _ in range(200)]
    upper = np.ravel(path_bands(basis_of(first).engine, draws, basis_of(first).sample, first.paths, path, 0.9)[1])
    assert_allclose(stats.norm.cdf(upper, scale=[[1], [2]]).mean(0), 0.95, atol=4 * np.sqrt(0.05 * 0.95 / 20_000))


@short_chains
def test_a_stored_posterior_opens_and_forecasts_from_the_command_line(capsys):
    path = SAVED / "v1-markov.posterior"
    stored = rj.load(path)
    assert stored.samples["sigma"].shape == (2, 200, 2)
    assert (abs(stored.samples["sigma"].mean((0, 1)) - TRUTH["sigma"]) < 3 * stored.samples["sigma"].std((0, 1))).all()
    assert main(["forecast", str(path), "--horizon", "2"]) == 0
    assert f"{stored.forecast(2).mean.iloc[0]:.4g}" in capsys.readouterr().out


@pytest.mark.slow
def test_a_posterior_pickles_and_is_saved(posterior, tmp_path):
    posterior.save(tmp_path / "posterior")
    for other in (rj.load(tmp_path / "posterior"), pickle.loads(pickle.dumps(posterior))):
        assert other.summary() == posterior.summary()
        assert other.forecast(2).table().equals(posterior.forecast(2).table())
        assert_allclose(other.prior_predictive(3), posterior.prior_predictive(3))
    own = copy.copy(posterior)
    own._given = {"sigma": dist.HalfNormal()}
    own.save(tmp_path / "own")
    with pytest.raises(ValueError, match="does not hold your own priors"):
        rj.load(tmp_path / "own").prior_predictive()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_the_prior_of_an_arch_models_omega_leaves_a_turbulent_regime_to_the_data():
    model = rj.RegimeModel(rj.Regression(intercept=False, volatility=rj.ARCH(1)), rj.Markov(2))
    fixed = {"alpha": [[0.1], [0.1]], "transition": [[0.99, 0.01], [0.05, 0.95]]}
    y = model.simulate(fixed | {"omega": [0.5, 10.0]}, jax.random.key(1), 500).y
    draws = rj.sample_posterior(model, y, fixed=fixed, chains=1, draws=200, warmup=100).samples["omega"][..., 1]
    assert abs(draws.mean() - rj.fit(model, y, fixed=fixed).params["omega"][1]) < draws.std()
