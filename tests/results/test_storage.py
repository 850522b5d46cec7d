"""Saved fits."""

import datetime
import json
import signal
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from cases import BY_NAME, OWN_OBSERVATION, OWN_TRANSITION, SAVED
from hypothesis import given
from hypothesis import strategies as st
from own_parts import MANUALS_TEXT, Leverage, OwnStudent, Sticky

import regimejax as rj

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2, (0.25, 0.75)))
PARAMS = {"intercept": [0.0, 1.0], "coef": [[1.0], [2.0]], "sigma": [1.0, 2.0], "transition": [[0.9, 0.1], [0.3, 0.7]]}
Y = np.random.default_rng(0).normal(size=12)
INDEXES = [
    pd.RangeIndex(5, 29, 2),
    pd.Index(np.arange(12.0), name="t"),
    pd.date_range("2000-01-31", periods=12, freq="ME", name="date"),
    pd.date_range("2021-03-10", periods=12, tz="America/New_York"),
    pd.date_range("2021-03-10", periods=12, tz="UTC"),
    pd.bdate_range("2021-03-10", periods=12, freq="C", holidays=["2021-03-15"]),
    pd.period_range("1990Q1", periods=12, freq="Q-NOV"),
    pd.Index(list("abcdefghijkl")),
    pd.Index([datetime.date(2000, month, 1) for month in range(1, 13)]),
    pd.MultiIndex.from_product([[2000, 2001, 2002], [1, 2, 3, 4]], names=["year", "quarter"]),
]
NAMES = st.one_of(st.text(), st.integers(), st.tuples(st.text(), st.integers()))


@pytest.fixture
def saved(tmp_path):
    rj.evaluate(MODEL, PARAMS, Y, Y**2).save(tmp_path / "saved.fit")
    return tmp_path / "saved.fit"


@pytest.mark.filterwarnings("ignore:the last value is for", "ignore:.* wanders like")
@given(
    st.sampled_from(INDEXES), NAMES, NAMES, st.lists(st.floats(-1e6, 1e6) | st.just(np.nan), min_size=12, max_size=12)
)
def test_round_trip(tmp_path_factory, index, y_name, x_name, values):
    path = tmp_path_factory.getbasetemp() / "round-trip"
    fit = rj.evaluate(MODEL, PARAMS, pd.Series(values, index, name=y_name), pd.Series(Y, index, name=x_name))
    fit.save(path)
    loaded = rj.load(path)
    assert loaded.model == MODEL
    assert loaded.summary() == fit.summary()
    pd.testing.assert_series_equal(loaded.residuals, fit.residuals, check_exact=True, check_freq=False)
    pd.testing.assert_series_equal(
        loaded.forecast(2, [1.0, 2.0]).mean, fit.forecast(2, [1.0, 2.0]).mean, check_freq=False
    )


def test_a_released_fit_keeps_its_bounds_order_and_names():
    loaded = rj.load(SAVED / "v1-bounded.fit")
    options = {"bounds": {"sigma": (0.5, np.nan)}, "order": "intercept", "names": ["slow", "fast"], "starts": 4}
    with pytest.warns(rj.FitWarning, match="on a boundary"):
        fresh = rj.fit(loaded.model, rj.gdp_growth(), **options)
    pd.testing.assert_frame_equal(loaded.table(), fresh.table(), rtol=1e-4)
    assert loaded.smoothed.index.unit == "us"  # as it was saved, though pandas 2 makes new dates in nanoseconds
    smoothed = fresh.smoothed.set_axis(fresh.smoothed.index.as_unit("us"))
    pd.testing.assert_frame_equal(loaded.smoothed, smoothed, atol=1e-5, check_freq=False)
    assert loaded.warnings == fresh.warnings


def test_a_stored_exclusion_comes_back():
    y = rj.gdp_growth()
    fit, posterior = (rj.load(SAVED / f"v3-excluded.{kind}") for kind in ("fit", "posterior"))
    again = rj.evaluate(fit.model, fit.params, y, exclude=slice("2008", "2009"))
    assert (fit.nobs, fit.loglikelihood) == (195, pytest.approx(again.loglikelihood))
    np.testing.assert_allclose(fit.smoothed, again.smoothed)
    assert posterior.filtered.loc["2008-10-01", 1] > 0.99


def test_a_released_fit_whose_likelihood_was_corrected_opens_and_says_so():
    with pytest.warns(rj.FitWarning) as caught:
        loaded = rj.load(SAVED / "v1-factor-change-point.fit")
    assert caught[0].message.code == loaded.warnings[-1].code == "corrected_likelihood"
    assert np.isfinite(loaded.forecast(1).mean).all(axis=None)


def test_a_loaded_fit_updates_as_the_original(saved):
    original = rj.evaluate(MODEL, PARAMS, Y, Y**2)
    pd.testing.assert_frame_equal(rj.load(saved).update(1.0, 2.0).filtered, original.update(1.0, 2.0).filtered)


def test_damage_anywhere_is_refused_or_harmless(saved):
    whole, summary, refused = saved.read_bytes(), rj.load(saved).summary(), 0
    for cut in range(0, len(whole), 97):
        saved.write_bytes(whole[:cut])
        with pytest.raises(ValueError, match="truncated, damaged"):
            rj.load(saved)
        saved.write_bytes(whole[:cut] + bytes([whole[cut] ^ 0xFF]) + whole[cut + 1 :])
        try:
            assert rj.load(saved).summary() == summary
        except ValueError:
            refused += 1
    assert refused > 10


def test_a_newer_version_is_refused(saved):
    with zipfile.ZipFile(saved) as archive:
        header = json.loads(archive.read("header.json"))
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("header.json", json.dumps(header | {"version": 4}))
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
        rj.load(saved)


def test_a_users_model_is_asked_for_and_checked(tmp_path):
    case = BY_NAME["free-form"]
    rj.evaluate(case.model, case.params, Y).save(tmp_path / "own")
    with pytest.raises(ValueError, match=r"load\(path, model=model\)"):
        rj.load(tmp_path / "own")
    other = rj.CustomObservation(lambda *_: 0.0, OWN_OBSERVATION.scale, OWN_OBSERVATION.parameters, lags=1)
    with pytest.raises(ValueError, match="functions differ"):
        rj.load(tmp_path / "own", rj.RegimeModel(other, OWN_TRANSITION))


@pytest.mark.slow
def test_a_process_killed_while_saving_leaves_the_earlier_file_whole(saved):
    before = saved.read_bytes()
    code = (
        "import os, sys, numpy, regimejax as rj; fit = rj.load(sys.argv[1]);"
        "numpy.lib.format.write_array = lambda *a, **k: os.kill(os.getpid(), 9); fit.save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", code, saved]).returncode == -signal.SIGKILL
    assert saved.read_bytes() == before


def test_a_dateutil_zone_keeps_its_instants(tmp_path):
    index = pd.date_range("2021-03-20", periods=12, tz="dateutil/Europe/London")
    rj.evaluate(MODEL, PARAMS, pd.Series(Y, index), Y**2).save(tmp_path / "zoned")
    assert (rj.load(tmp_path / "zoned").smoothed.index == index).all()


def test_a_users_parts_come_back_by_their_classes(tmp_path):
    model = rj.RegimeModel(rj.Regression(errors=OwnStudent(), volatility=Leverage(), shared="df"), Sticky(2))
    params = {"intercept": [0.0, 1.0], "base": [0.3, 1.0], "fear": [0.2, 0.1], "memory": [0.5, 0.4], "df": [6.0, 6.0]}
    fit = rj.evaluate(model, params | {"stay": 0.9}, Y)
    fit.save(tmp_path / "own")
    assert rj.load(tmp_path / "own").model == model


SAVE = """
model = rj.RegimeModel(Laplace(lags=1), rj.Markov(1))
params = {"intercept": [0.0], "ar": [[0.5]], "spread": [2.0], "transition": [[1.0]]}
rj.evaluate(model, params, [1.0, 3.0, 2.0]).save("own.fit")
print(rj.load("own.fit").loglikelihood)
"""
LOAD = """
import sys, jax, regimejax as rj
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: compiled.append(details["fun_name"]) if "backend_compile" in event else None
)

def attempt():
    try:
        print(rj.load("own.fit").loglikelihood)
    except ValueError as error:
        print(error)

attempt()
print("mine" in sys.modules)
import mine
attempt()
print([name for name in compiled if "loglikelihood" in name])
exec(open("mine.py").read().replace("2 * spread", "3 * spread"))
attempt()
"""


@pytest.mark.slow
def test_a_users_class_in_a_new_process(tmp_path):
    """It is never imported on a file's word, its compiled code is found again, and an edit to it is noticed."""
    (tmp_path / "mine.py").write_text(MANUALS_TEXT)

    def run(code):
        done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    (saved,) = run("from mine import *" + SAVE)
    undefined, imported, loaded, compiled, edited = run(LOAD)
    assert "Laplace" in undefined and "import" in undefined
    assert (imported, loaded, compiled) == ("False", saved, "[]")
    assert "functions differ" in edited


@pytest.mark.parametrize("name", ["os.system", "subprocess.Popen", "Path", "Program", "Fit"])
def test_a_file_can_name_only_a_model_or_a_part(saved, name):
    with zipfile.ZipFile(saved) as archive:
        members = {each: archive.read(each) for each in archive.namelist()}
    header = json.loads(members["header.json"])
    header["model"] = {"class": name, "settings": {}}
    with zipfile.ZipFile(saved, "w") as archive:
        for each, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(each, content)
    with pytest.raises(ValueError, match=name):
        rj.load(saved)
