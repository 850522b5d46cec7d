"""A request that no machine could meet is refused before anything is allocated."""

import pathlib
import tracemalloc

import jax
import numpy as np
import optax
import pytest

import regimejax as rj
from regimejax.parts import limits

MODEL = rj.RegimeModel(rj.Regression(lags=1), rj.Markov(2))
PARAMS = {"intercept": [1, 0], "ar": [[0.3], [0.2]], "sigma": [1, 2], "transition": [[0.9, 0.1], [0.1, 0.9]]}
Y, KEY, HUGE = rj.gdp_growth(), jax.random.key(0), 10**9
WIDE = {"intercept": np.arange(64.0), "sigma": np.ones(64), "transition": np.full((64, 64), 1 / 64)}

REQUESTS = {
    "length": lambda _: MODEL.simulate(PARAMS, KEY, HUGE),
    "length by regimes": lambda _: rj.RegimeModel(rj.Regression(), rj.Markov(64)).simulate(WIDE, KEY, 4_000_000),
    "a study's length": lambda _: rj.monte_carlo(MODEL, PARAMS, length=HUGE // 10, replications=2),
    "replications": lambda _: rj.monte_carlo(MODEL, PARAMS, length=100, replications=HUGE),
    "a study's starts": lambda _: rj.monte_carlo(MODEL, PARAMS, length=192, replications=2, starts=HUGE),
    "a test's replications": lambda _: rj.switching_test(Y, replications=HUGE),
    "a test's lags": lambda _: rj.break_tests(Y, lags=HUGE),
    "starts": lambda _: rj.fit(MODEL, Y, starts=HUGE),
    "steps": lambda _: rj.fit(MODEL, Y, method=optax.sgd(1), steps=HUGE),
    "workers": lambda _: rj.fit_many(MODEL, {"y": Y}, workers=HUGE),
    "regimes to select": lambda _: rj.select(MODEL, Y, regimes=range(1, HUGE)),
    "lags to select": lambda _: rj.select(MODEL, Y, lags=range(HUGE)),
    "k": lambda _: rj.MarkovBreaks(HUGE),
    "chains": lambda _: rj.sample_posterior(MODEL, Y, chains=HUGE),
    "warmup": lambda _: rj.sample_posterior(MODEL, Y, warmup=HUGE),
    "draws by parameters": lambda _: rj.sample_posterior(MODEL, Y, draws=HUGE // 100),
    "a prior's sample": lambda _: rj.numpyro_model(MODEL)(shape=HUGE),
    "the model's horizon": lambda _: MODEL.forecast(PARAMS, HUGE, Y),
    "the filter's paths": lambda _: rj.filters.sample_paths(KEY, np.zeros((99, 1)), [[1.0]], draws=HUGE // 100),
    "pairs": lambda _: rj.filters.hamilton_smoother(np.zeros((2000, 400)), np.eye(400), np.eye(400)[0]),
    "horizon": lambda fit: fit.forecast(HUGE // 100),
    "a forecast's draws": lambda fit: fit.forecast(1, draws=HUGE),
    "paths": lambda fit: fit.sample_paths(HUGE // 100),
    "responses": lambda fit: fit.impulse_responses(HUGE),
    "draws of responses": lambda fit: fit.response_bands(1000, draws=HUGE // 1000),
    "diagnostics": lambda fit: fit.diagnostics(HUGE),
    "bootstrap": lambda fit: rj.bootstrap(fit, HUGE),
    "ratios": lambda fit: rj.likelihood_ratio(rj.fit(MODEL, Y, fixed={"ar": 0}), fit, bootstrap=True, starts=HUGE),
    "a profile's values": lambda fit: fit.profile("sigma[0]", np.linspace(0.3, 0.5, 10**5)),
}


@pytest.fixture(scope="module")
def fit():
    return rj.fit(MODEL, Y, starts=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", REQUESTS)
def test_a_huge_request_is_refused_at_once(name, fit):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="beyond the limit of"):
            REQUESTS[name](fit)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()


def test_the_manual_states_each_limit():
    table = (pathlib.Path(__file__).parents[2] / "docs" / "choosing-a-model.md").read_text().partition("## Limits")[2]
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            assert f"| {value:,}" in table or f"| {value // 10**6} million" in table, name
