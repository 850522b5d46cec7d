"""Equinox modules as parameters."""

import json
import pickle
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import LEVELS, MATRIX
from numpy.testing import assert_allclose
from scipy import special

import regimejax as rj
from regimejax import parts
from regimejax.estimation.labels.symmetries import Symmetries
from regimejax.models.base import engine_of
from regimejax.parameters.validity import checked_params

pytestmark = pytest.mark.filterwarnings("error:A JAX array is being set as static")

RNG = np.random.default_rng(0)
Y, Z = RNG.normal(size=32), RNG.normal(size=32)


def mlp(inputs=1, outputs=2, activation=jax.nn.tanh, seed=0):
    return eqx.nn.MLP(inputs, outputs, 4, 1, activation, key=jax.random.key(seed))


def driven_by(network, regimes=2):
    return rj.RegimeModel(rj.Regression(), rj.TimeVarying(regimes, network=network))


def test_the_logits_are_the_moves_from_each_regime_in_turn_and_relabelling_keeps_the_likelihood():
    network = mlp(outputs=6)
    model, params = driven_by(network, 3), {"intercept": [0.0, 1.0, 2.0], "sigma": [1.0, 2.0, 3.0], "network": network}
    moves = special.softmax(np.pad(jax.vmap(network)(Z[:, None]).reshape(32, 3, 2), ((0, 0), (0, 0), (0, 1))), -1)
    densities = jax.scipy.stats.norm.logpdf(Y[:, None], np.array(params["intercept"]), np.array(params["sigma"]))
    expected, engine = rj.filters.hamilton_filter(densities, moves).loglikelihood, engine_of(model, parts.Dims(1, 0, 1))
    images = [each(checked_params(engine.declarations, params)) for each in Symmetries(engine, {}).relabellings]
    assert len(images) == 5
    assert_allclose([model.loglikelihood(each, Y, z=Z) for each in (params, *images)], expected, rtol=1e-12)


@pytest.mark.slow
def test_equinox_differentiates_the_likelihood_by_the_module():
    network = mlp()
    model = driven_by(network)

    def value(network):
        return model.loglikelihood(LEVELS | {"network": network}, Y, z=Z)

    gradient = eqx.filter_jit(eqx.filter_grad(value))(network)
    up, down = (value(eqx.apply_updates(network, jax.tree.map(lambda g, h=h: h * g, gradient))) for h in (1e-6, -1e-6))
    assert_allclose((up - down) / 2e-6, sum((leaf**2).sum() for leaf in jax.tree.leaves(gradient)), rtol=1e-6)


def ridge(params):
    return 0.02 * sum((layer.weight**2).sum() for layer in params["network"].layers)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_network_beats_the_linear_logit_where_staying_is_u_shaped_and_its_fit_does_all_that_others_do(tmp_path):
    z, linear = np.random.default_rng(1).normal(size=3072), rj.RegimeModel(rj.Regression(), rj.TimeVarying())
    truth = LEVELS | {"transition_intercept": [[-1.0], [1.0]], "transition_coef": [[[4.0]], [[-4.0]]]}
    y = np.array(linear.simulate(truth, jax.random.key(0), 3072, z=z**2).y)
    model, search = driven_by(mlp()), {"method": optax.adam(0.05), "steps": 500, "penalty": ridge, "starts": 1}
    fit = rj.fit(model, y[:2048], z=z[:2048], **search, covariance=None)
    later, rival = (each.update(y[2048:], z=z[2048:]) for each in (fit, rj.fit(linear, y[:2048], z=z[:2048])))
    gains = (later.contributions - rival.contributions)[2048:]
    assert gains.mean() > 3 * gains.sem()

    assert isinstance(fit.params["network"], eqx.nn.MLP)
    assert "MLP with 18 weights" in fit.summary()
    assert not fit.table().index.str.contains("network").any()
    assert_allclose(
        fit.forecast(2, z=z[2048:2050]).variance, model.forecast(fit.params, 2, y[:2048], z=z[:2050]).variance
    )
    test = rj.backtest(model, y, z=z, train=2048, window="fixed", **search)
    assert_allclose(test.predictions, later.predictions[2048:], atol=1e-6)
    fit.save(tmp_path / "fit")
    for again in (rj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary()
        assert_allclose(again.filtered, fit.filtered, atol=1e-12)


class Bend(eqx.Module):
    weights: jax.Array

    def __call__(self, value):
        return self.weights[0] * value + self.weights[1] * value**2


class Named(eqx.Module):
    weights: jax.Array
    name: str = eqx.field(static=True)

    def __call__(self, row):
        return self.weights * row


class Curved(parts.LocationScale):
    curve: Bend

    def declare(self, dims, regimes):
        return [rj.Parameter("curve", self.curve), parts.declare_scale("sigma", regimes)]

    def density(self, params, rows):
        assert isinstance(params["curve"], Bend)
        return parts.single_series(rows, params["curve"](rows.x), params["sigma"][:, None])


@pytest.mark.slow
def test_a_users_module_in_a_users_part_is_least_squares_and_loads_only_with_its_model(tmp_path):
    model, y = rj.RegimeModel(Curved(Bend(jnp.zeros(2))), rj.Markov(1)), Y + Z**2
    fit, expected = rj.fit(model, y, Z), np.linalg.lstsq(np.column_stack([Z, Z**2]), y)[0]
    assert_allclose(fit.params["curve"].weights, expected, atol=1e-5)
    assert_allclose(rj.maximize(model, fit.params, y, Z).params["curve"].weights, expected, atol=1e-5)
    assert_allclose(fit.forecast(1, [2.0]).mean, expected @ [2, 4], atol=1e-4)
    assert rj.fit(model, y, Z, fixed={"curve": fit.params["curve"]}).nparams == 1
    fit.save(tmp_path / "fit")
    with pytest.raises(ValueError, match=r"load\(path, model=model\)"):
        rj.load(tmp_path / "fit")
    assert rj.load(tmp_path / "fit", model).summary() == fit.summary()


class Learnt(parts.Volatility):
    def declare(self, regimes, law):
        return [rj.Parameter("curve", Bend(jnp.array([0.0, 0.2]))), parts.declare_scale("omega", regimes)]

    def long_run_variance(self, params):
        return params["omega"] / (1 - params["curve"](1.0))

    def advance(self, params, carry, news):
        return params["omega"] + params["curve"](news.residual)


def _log_density(params, regime, y, x):
    return jax.scipy.stats.norm.logpdf(y, params["curve"](x[0]), 1.0 + regime)


def _system(params, regime, x):
    return 0.0, 0.0, 0.5, params["curve"](x[0]), 1.0, (1.0 + regime) ** 2 - 0.5


CURVE = [rj.Parameter("curve", Bend(jnp.ones(2)))]
HOLDERS = {
    "functions": rj.CustomObservation(lambda p, s, _, x: p["curve"](x[0]), lambda p, s, *_: 1.0 + s[0], CURVE),
    "density": rj.CustomDensity(_log_density, lambda p, regime, key, x: p["curve"](x[0]), CURVE),
    "system": rj.StateSpace(_system, CURVE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HOLDERS)
def test_functions_are_handed_the_module(name):
    plain = {"intercept": [0.0, 0.0], "coef": [[0.5, 0.2]] * 2, "sigma": [1.0, 2.0], "transition": MATRIX}
    expected = rj.RegimeModel(rj.Regression(), rj.Markov(2)).loglikelihood(plain, Y, np.column_stack([Z, Z**2]))
    params = {"curve": Bend(jnp.array([0.5, 0.2])), "transition": MATRIX}
    assert_allclose(rj.RegimeModel(HOLDERS[name], rj.Markov(2)).loglikelihood(params, Y, Z), expected, rtol=1e-12)


@pytest.mark.slow
def test_a_volatility_is_handed_the_module():
    params = {"intercept": [0.0, 0.1], "omega": [0.5, 2.0], "transition": MATRIX}
    ours, arch = (rj.RegimeModel(rj.Regression(volatility=each), rj.Markov(2)) for each in (Learnt(), rj.ARCH(1)))
    found = ours.filter(params | {"curve": Bend(jnp.array([0.0, 0.2]))}, Y)
    assert_allclose(found.contributions, arch.filter(params | {"alpha": [[0.2], [0.2]]}, Y).contributions, rtol=1e-12)


@pytest.mark.slow
def test_a_file_can_name_no_code_and_no_huge_network(tmp_path):
    network = mlp(activation=jax.nn.relu)
    rj.evaluate(driven_by(network), LEVELS | {"network": network}, Y, z=Z).save(tmp_path / "fit")
    assert rj.load(tmp_path / "fit").model == driven_by(network)
    for old, new in (('"relu"', '"os.system"'), ('"MLP"', '"Popen"'), ('"width_size": 4', '"width_size": 4000000000')):
        with zipfile.ZipFile(tmp_path / "fit") as source, zipfile.ZipFile(tmp_path / "changed", "w") as target:
            for name in source.namelist():
                text = source.read(name)
                target.writestr(name, json.dumps(json.loads(text)).replace(old, new) if name.endswith("json") else text)
        with pytest.raises(ValueError, match="damaged"):
            rj.load(tmp_path / "changed")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rj.fit(driven_by(mlp(outputs=3)), Y, z=Z), r"shape \(1,\), to 2 logits, but returns"),
        (lambda: rj.fit(driven_by(mlp(inputs=2)), Y, z=Z), r"shape \(1,\), to 2 logits, but on such a row it fails"),
        (lambda: driven_by(mlp()).loglikelihood(LEVELS | {"network": mlp(2)}, Y, z=Z), "has arrays of the shapes"),
        (lambda: driven_by(mlp()).filter(LEVELS | {"network": mlp(activation=jnp.sin)}, Y, z=Z), "an activation"),
        (
            lambda: driven_by(Named(jnp.ones(2), "a")).filter(LEVELS | {"network": Named(jnp.ones(2), "b")}, Y, z=Z),
            "more than",
        ),
        (lambda: rj.Parameter("curve", Bend(jnp.ones(2)), "positive"), "no constraint"),
        (lambda: parts.for_each_regime(CURVE[0], 2), "an output for each regime"),
    ],
)
def test_a_module_that_does_not_fit_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
