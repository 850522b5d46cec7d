"""Values computed elsewhere: by sums over paths, adaptive quadrature, and published fits."""

import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from cases import FIXTURES
from numpy.testing import assert_allclose
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as hamilton
from statsmodels.tsa.regime_switching.tests import test_markov_regression as stata

import regimejax as rj

pytestmark = pytest.mark.users_flags

SMALL = json.loads((FIXTURES / "reference_cases.json").read_text())
HAMILTON = rj.Regression(lags=4, form="mean", shared=("ar", "sigma"))


@pytest.mark.parametrize("small", SMALL, ids=lambda small: small["name"])
def test_small_case(small):
    model = eval(small["model"], {"rj": rj})
    data = {name: np.array(values, dtype=float) for name, values in small["data"].items()}
    result = model.smooth(small["params"], **data)
    for name, expected in small["expected"].items():
        assert_allclose(getattr(result, name), expected, rtol=0, atol=small["tolerance"], err_msg=name)
    value = model.loglikelihood(small["params"], **data)
    assert_allclose(value, small["expected"]["loglikelihood"], rtol=0, atol=small["tolerance"])


def test_hamilton():
    fit = rj.fit(rj.RegimeModel(HAMILTON, rj.Markov(2)), hamilton.rgnp)
    assert_allclose(fit.loglikelihood, -181.26339, atol=1e-4)
    assert (fit.nobs, fit.nparams) == (131, 9)
    theirs = hamilton.markov_autoregression.MarkovAutoregression(hamilton.rgnp, 2, order=4, switching_ar=False).fit()
    order = np.argsort(theirs.params[2:4])
    assert_allclose(fit.smoothed[4:], theirs.smoothed_marginal_probabilities[:, order], atol=2e-3)
    assert_allclose(fit.standard_errors["ar"][0], theirs.bse[5:], rtol=5e-3)


@pytest.mark.slow
def test_filardo():
    table = pd.read_csv(pathlib.Path(hamilton.__file__).parent / "results" / "mar_filardo.csv")
    fit = rj.fit(
        rj.RegimeModel(HAMILTON, rj.TimeVarying()), table["dlip"].to_numpy()[1:], z=table["dmdlleading"].to_numpy()[:-1]
    )
    assert_allclose(fit.loglikelihood, -586.5718, atol=1e-3)


@pytest.mark.filterwarnings("ignore:a small sample")
@pytest.mark.parametrize(("lags", "optimum"), [(0, -508.63592), (1, -264.71069)])
def test_stata(lags, optimum):
    fit = rj.fit(rj.RegimeModel(rj.Regression(lags, shared="sigma"), rj.Markov(2)), stata.fedfunds)
    assert_allclose(fit.loglikelihood, optimum, atol=1e-4)
    assert fit.params["intercept"][0] < fit.params["intercept"][1]


@pytest.mark.parametrize(("ours", "theirs"), [("hessian", "approx"), ("opg", "opg"), ("sandwich", "robust")])
def test_probabilities_and_standard_errors_equal_statsmodels(ours, theirs):
    y = rj.gdp_growth()
    fit = rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov(2)), y, covariance=ours)
    p, e = fit.params, fit.standard_errors
    peer = MarkovRegression(y.to_numpy(), 2, switching_variance=True)
    other = peer.smooth(np.r_[p["transition"][:, 0], p["intercept"], p["sigma"] ** 2], cov_type=theirs)
    assert_allclose([fit.loglikelihood, fit.aic, fit.bic], [other.llf, other.aic, other.bic])
    for name in ("predicted", "filtered", "smoothed"):
        assert_allclose(getattr(fit, name), getattr(other, f"{name}_marginal_probabilities"), atol=1e-9)
    assert_allclose(np.r_[e["transition"][:, 0], e["intercept"], 2 * p["sigma"] * e["sigma"]], other.bse, rtol=1e-4)
    assert_allclose(fit.durations, other.expected_durations)
