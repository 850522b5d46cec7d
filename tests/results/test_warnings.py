"""Warnings are values, each is in the manual, and the data's assumptions are checked."""

import pathlib
import pickle
import re
import typing

import numpy as np
import pandas as pd
import pytest
from cases import SAVED

import regimejax as rj
from regimejax._warnings import Code
from regimejax.results.storage.upgrades import with_codes

ROOT = pathlib.Path(__file__).parents[2]
MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
GARCH = {"intercept": [0.0], "omega": [0.2], "alpha": [[0.2]], "beta": [0.6], "transition": [[1.0]]}


def codes(result):
    return [each.code for each in result.warnings]


def test_the_manual_lists_every_code_and_no_other():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "warnings.md").read_text(), flags=re.M)
    assert sorted(listed) == sorted(typing.get_args(Code))


def test_a_warning_is_text_with_a_code_when_kept_raised_or_pickled():
    with pytest.warns(rj.FitWarning) as caught:
        fit = rj.fit(MODEL, rj.gdp_growth(), bounds={"sigma": (0.5, np.nan)})
    (kept,), (raised,) = fit.warnings, caught
    assert isinstance(kept, str) and kept == str(raised.message)
    assert {each.code for each in (kept, raised.message, *pickle.loads(pickle.dumps((kept, raised.message))))} == {
        "boundary"
    }
    assert raised.filename == __file__
    assert rj.FitWarning("mine").code is None


def test_a_released_files_sentences_get_their_codes():
    assert codes(rj.load(SAVED / "v1-bounded.fit")) == ["boundary"]
    assert with_codes(["what my own part said"], None)[0].code == "own_part"


def test_prices_are_told_from_returns_and_from_lasting_regimes():
    rng, model = np.random.default_rng(3), rj.RegimeModel(rj.Regression(volatility=rj.GARCH()), rj.Markov(1))
    returns = rng.normal(size=250)
    assert codes(rj.evaluate(model, GARCH, returns)) == []
    with pytest.warns(rj.FitWarning):
        assert codes(rj.evaluate(model, GARCH, returns.cumsum())) == ["unit_root"]
    steps = {"intercept": [0.0, 30.0], "sigma": [1.0, 1.0], "transition": [[0.99, 0.01], [0.01, 0.99]]}
    assert codes(rj.evaluate(MODEL, steps, returns + 30 * (np.arange(250) > 120))) == []


def test_a_forecast_says_when_the_last_value_is_long_past():
    y = rj.gdp_growth()
    params = {"intercept": [0.8, 0.7], "sigma": [0.4, 1.1], "transition": [[0.95, 0.05], [0.05, 0.95]]}
    with pytest.warns(rj.FitWarning, match="1999") as caught:
        rj.evaluate(MODEL, params, y.where(y.index.year < 2000)).forecast(1)
    assert caught[0].message.code == "old_origin"


def test_a_missing_regressor_is_named():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(202, 2)), rj.gdp_growth().index, ["slack", "oil"])
    x.iloc[:4, 1] = np.nan
    with pytest.raises(ValueError, match="oil"):
        rj.fit(MODEL, rj.gdp_growth(), x)
