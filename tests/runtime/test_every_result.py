"""All that a public call returns survives pickling, and never computes in single precision."""

import inspect
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import surface
from numpy.testing import assert_allclose

import regimejax as rj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::regimejax.FitWarning")]

ARGUMENTS = {
    "forecast": (2,),
    "quantile": (0.1,),
    "portfolio": ([2.0],),
    "update": (0.5,),
    "critical_value": (0.05,),
    "constrain": (np.full(6, 0.1),),
    "log_jacobian": (np.full(6, 0.1),),
    "posterior_predictive": (2,),
    "prior_predictive": (2,),
}
PARTS = ("model", "latent factor")
SLOW = ("plot", "to_arviz")


@pytest.fixture(scope="module")
def results():
    y, found = rj.gdp_growth(), surface.returned()
    fits = rj.fit_many(found["model"], {"a": y, "b": -y})
    network = rj.TimeVarying(2, network=eqx.nn.MLP(1, 2, 2, 1, key=jax.random.key(0)))
    return {name: each for name, each in found.items() if name not in PARTS} | {
        "fits": fits,
        "forecasts": fits.forecast(2),
        "portfolio": found["fit"].forecast(2).cumulative().portfolio([2.0]),
        "posterior forecast": found["posterior"].forecast(2, draws=100),
        "numpyro model": rj.numpyro_model(rj.RegimeModel(rj.Regression(), network)),
        "warning": found["posterior"].warnings[0],
    }


def use(result, name):
    """An attribute, or what a method returns. None if it needs arguments that are not known here."""
    value = getattr(result, name)
    if not callable(value):
        return value
    try:
        inspect.signature(value).bind(*ARGUMENTS.get(name, ()))
    except (TypeError, ValueError):
        return None
    try:
        return value(*ARGUMENTS.get(name, ()))
    except (ValueError, TypeError):  # it does not apply to this model
        return None


def numbers(value):
    if isinstance(value, rj.Forecast | rj.Fit):
        value = value.table()
    if isinstance(value, pd.Series | pd.DataFrame):
        value = pd.DataFrame(value).select_dtypes("number").to_numpy()
    leaves = [each for each in jax.tree.leaves(value) if isinstance(each, float | np.ndarray | jax.Array)]
    return np.concatenate([np.zeros(0), *(np.ravel(each) for each in leaves if np.asarray(each).dtype.kind == "f")])


def members(results):
    for kind, result in results.items():
        for name in surface.members(result):
            if not name.startswith(SLOW) and not isinstance(result, pd.DataFrame):
                yield f"{kind}.{name}", result, name


def copy(value):
    return pickle.loads(pickle.dumps(value))


def test_a_copy_of_any_result_gives_the_same_and_can_be_copied_after_use(results):
    compared = 0
    for label, result, name in members(results):
        own = use(result, name)
        assert_allclose(numbers(use(copy(result), name)), numbers(own), 1e-7, 1e-12, err_msg=label)
        if not inspect.isgenerator(own) and name not in ("items", "keys", "values"):
            copy(own)
        compared += len(numbers(own)) > 0
    assert compared > 100
    assert copy(results["numpyro model"]).__name__ == "regime_model"


def test_in_single_precision_each_result_is_refused_or_right_and_stays_right(results):
    refused = 0
    for label, result, name in members(results):
        right, fresh = numbers(use(copy(result), name)), copy(result)
        with jax.enable_x64(False):
            for each, tolerance in ((fresh, 1e-11), (result, 1e-9)):  # the second has been used
                try:
                    assert_allclose(numbers(use(each, name)), right, tolerance, 1e-13, err_msg=label)
                except RuntimeError as error:
                    refused += "64-bit" in str(error)
        assert_allclose(numbers(use(fresh, name)), right, 1e-11, 1e-14, err_msg=label)
    assert refused > 20
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        rj.wald(results["fit"], lambda params: params["sigma"][0] - 1)
