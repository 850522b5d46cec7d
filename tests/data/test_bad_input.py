"""Bad input is refused, with its cause, before anything is compiled."""

import jax
import numpy as np
import pandas as pd
import pytest

import regimejax as rj

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
PARAMS = {"intercept": [0.0, 1.0], "sigma": [1.0, 2.0], "transition": [[0.9, 0.1], [0.3, 0.7]]}
Y, X = np.random.default_rng(0).normal(size=(2, 100))
DATED = pd.Series(Y, pd.date_range("2000-01-01", periods=100, freq="MS"))
GARCH = rj.RegimeModel(rj.Regression(volatility=rj.GARCH()), rj.Markov())


def with_value(values, value):
    return np.where(np.arange(100) == 7, value, values)


def markov(observation, regimes=2):
    return rj.RegimeModel(observation, rj.Markov(regimes))


REFUSALS = {
    "one series": lambda: rj.fit(MODEL, np.c_[Y, X]),
    "time as its first axis": lambda: rj.fit(MODEL, np.zeros((4, 5, 6))),
    "has no rows": lambda: rj.fit(MODEL, []),
    "99 rows where 100": lambda: rj.fit(MODEL, Y, X[1:]),
    "text, such as 'a'": lambda: rj.fit(MODEL, pd.Series([*Y, "a"])),
    "real numbers": lambda: rj.fit(MODEL, ["1", "2"]),
    "move dates to the index": lambda: rj.fit(MODEL, DATED.reset_index()),
    "infinity at 2000-08-01": lambda: rj.fit(MODEL, DATED * with_value(1.0, np.inf)),
    "x is NaN at 7": lambda: rj.fit(MODEL, Y, with_value(X, np.nan)),
    "z is NaN at row 7": lambda: rj.RegimeModel(rj.Regression(), rj.TimeVarying()).filter(
        {}, Y, z=with_value(X, np.nan)
    ),
    "is constant": lambda: rj.fit(MODEL, np.full(100, 0.1)),
    r"\['a', 'b'\] are collinear": lambda: rj.fit(MODEL, Y, pd.DataFrame({"a": X, "b": 1 - 1e6 * X, "c": X**2})),
    "constant like the intercept": lambda: rj.fit(MODEL, Y, np.full(100, 0.1)),
    "exact linear function": lambda: rj.fit(MODEL, Y, 2 * Y),
    "series in y .* are collinear": lambda: rj.fit(markov(rj.VAR(0)), np.c_[Y, X, Y - X]),
    "too few rows": lambda: rj.fit(MODEL, Y[:6]),
    "has 0 usable": lambda: rj.fit(MODEL, np.full(100, np.nan)),
    "too extreme": lambda: rj.fit(MODEL, 1e200 * Y),
    "misaligned": lambda: rj.fit(MODEL, DATED, DATED.shift(1, freq="MS")),
    "not sorted": lambda: rj.fit(MODEL, DATED[::-1]),
    "repeats": lambda: rj.fit(MODEL, pd.concat([DATED, DATED[-1:]])),
    r"fixed names \['rho'\]": lambda: rj.fit(MODEL, Y, fixed={"rho": 0.0}),
    r"fixed\['sigma'\] has shape": lambda: rj.fit(MODEL, Y, fixed={"sigma": [1.0, 2.0, 3.0]}),
    r"fixed\['sigma'\] must be positive": lambda: rj.fit(MODEL, Y, fixed={"sigma": [np.nan, 0.0]}),
    "entries that the model shares": lambda: rj.fit(markov(rj.Regression(shared="sigma")), Y, fixed={"sigma": [1, 2]}),
    r"alpha \+ beta must be below one": lambda: rj.fit(GARCH, Y, fixed={"alpha": 0.5, "beta": 0.6}),
    "shared names 'sigmas'": lambda: rj.fit(markov(rj.Regression(shared=["sigmas"])), Y),
    r"start\['sigma'\] must be positive": lambda: rj.fit(MODEL, Y, start={"sigma": -1}),
    "transpose it": lambda: MODEL.loglikelihood(PARAMS | {"transition": [[0.9, 0.3], [0.1, 0.7]]}, Y),
    r"lacks \['coef'\]": lambda: MODEL.loglikelihood(PARAMS, Y, X),
    "holds NaN": lambda: MODEL.filter(PARAMS | {"intercept": [0, np.nan]}, Y),
    "does not use z": lambda: rj.fit(MODEL, Y, z=X),
    "needs the covariates z": lambda: rj.fit(rj.RegimeModel(rj.Regression(), rj.TimeVarying()), Y),
    "state space is too large: a history": lambda: rj.fit(markov(rj.Regression(12, "mean"), 4), Y),
    "too large for memory": lambda: rj.fit(rj.MarkovBreaks(None), np.tile(Y, 500)),
    "at most 3 series": lambda: rj.fit(rj.ShockDrivenSystem(correlated_latent=True), np.c_[Y, X, Y**2, X**2]),
    "belong to the model's other part": lambda: rj.fit(
        rj.RegimeModel(
            rj.Regression(volatility=rj.ARCH()), rj.CustomTransition(max, max, [rj.Parameter("omega", 0.0)])
        ),
        Y,
    ),
    "EM needs": lambda: rj.fit(rj.MarkovBreaks(), Y, method="em"),
    "covariance must be": lambda: rj.fit(MODEL, Y, covariance="robust"),
    "expected a model": lambda: rj.fit(Y, MODEL),
    "JAX random key": lambda: MODEL.simulate(PARAMS, 0, 10),
    "regimes must be a whole number": lambda: rj.Markov(2.5),
    "rising order": lambda: rj.ShockDriven((1.0, 0.0)),
    "probit link needs two": lambda: rj.TimeVarying(3, "probit"),
    "need normal errors": lambda: rj.RegimeModel(rj.Regression(errors="t"), rj.LatentFactor()),
    "a shock for each series": lambda: rj.RegimeModel(rj.VAR(), rj.ShockDriven()),
    "common shock is not observed": lambda: rj.RegimeModel(rj.FactorPanel(), rj.ShockDriven()),
    "an observation and then a transition": lambda: rj.RegimeModel(rj.Markov(), rj.Regression()),
    "start of 'a' must be positive": lambda: rj.Parameter("a", -1.0, "positive"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message, compilations):
    with compilations() as seen, pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
    assert seen == []


def test_a_missing_regressor_under_jit_is_never_taken_for_zero():
    params = jax.tree.map(np.array, PARAMS | {"coef": [[1.0], [1.0]]}, is_leaf=lambda value: isinstance(value, list))
    assert np.isnan(jax.jit(MODEL.loglikelihood)(params, Y, with_value(X, np.nan)))


def test_a_users_function_of_the_wrong_shape_is_named():
    own = rj.CustomObservation(lambda p, *_: p["level"], lambda *_: 1.0, [rj.Parameter("level", [0.0, 1.0])])
    with pytest.raises(ValueError, match=r"your mean function returned shape \(2,\)"):
        rj.fit(markov(own), Y)
