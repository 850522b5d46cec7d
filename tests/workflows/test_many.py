"""One model fitted apart to many series."""

import json
import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import SAVED
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import regimejax as rj
from regimejax.cli import main

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
TRUTH = {"intercept": [0.7, -0.5], "sigma": [1.0, 3.0], "transition": [[0.95, 0.05], [0.1, 0.9]]}
DATES = pd.date_range("2000-01-01", periods=256, freq="MS", name="month", unit="us")  # as in the saved file
pytestmark = pytest.mark.filterwarnings("ignore::regimejax.FitWarning")


def universe(count=3):
    columns = {f"s{seed}": np.array(MODEL.simulate(TRUTH, jax.random.key(seed), 256).y) for seed in range(count)}
    columns["s1"][:40] = columns["s2"][-30:] = columns["s2"][100] = np.nan
    return pd.DataFrame(columns, DATES)


def with_hopeless(ys):
    few = np.where(np.arange(256) < 4, ys["s0"], np.nan)
    return ys.assign(flat=1.0, empty=np.nan, few=few, infinite=np.where(np.arange(256) == 9, np.inf, 1.0), text="a")


def alone(series, **options):
    return rj.fit(MODEL, series.loc[series.first_valid_index() : series.last_valid_index()], **options)


@pytest.fixture(scope="module")
def fits():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rj.fit_many(MODEL, with_hopeless(universe()))


def assert_same_fit(found, expected):
    assert_allclose(found.loglikelihood, expected.loglikelihood, rtol=1e-10)
    assert_frame_equal(found.table(), expected.table(), rtol=1e-4, atol=1e-6)
    assert_frame_equal(found.smoothed, expected.smoothed, atol=1e-5)
    assert (found.warnings, len(found.starts)) == (expected.warnings, len(expected.starts))


@pytest.mark.parametrize("count", [3, 40], ids=["few", "in lanes"])
def test_each_equals_the_fit_of_its_own_rows(count):
    ys = universe(count)
    found = rj.fit_many(MODEL, ys)
    assert list(found) == list(ys)
    for name in ys.columns[[0, 1, 2, -1]]:
        assert_same_fit(found[name], alone(ys[name]))


def test_a_hopeless_series_gets_a_row_that_says_why_and_changes_no_other(fits):
    table = fits.table()
    reasons = {"flat": "constant", "empty": "empty", "few": "too few rows", "infinite": "infinity", "text": "text"}
    for name, reason in reasons.items():
        assert reason in table.loc[name, "warnings"]
        assert np.isnan(table.loc[name, "loglikelihood"]) and not table.loc[name, "converged"]
        assert fits.filtered[name].isna().all(axis=None)
        with pytest.raises(KeyError, match=reason):
            fits[name]
    assert_frame_equal(table.iloc[:3], rj.fit_many(MODEL, universe()).table(), check_exact=True)
    with pytest.warns(rj.FitWarning, match=r"1 of 1 series could not be fitted \('flat'\)"):
        assert not rj.fit_many(MODEL, {"flat": np.ones(99)})


def test_the_table_and_the_probabilities_are_each_series_own(fits):
    row, fit = fits.table().loc["s2"], fits["s2"]
    assert_allclose(row[fit.table().index].astype(float), fit.table()["estimate"])
    assert_allclose(row[["filtered[0]", "filtered[1]"]].astype(float), fit.filtered.iloc[-1])
    for kind in ("filtered", "smoothed"):
        frame = getattr(fits, kind)
        assert frame.index.equals(DATES) and frame.columns.names == ["series", "regime"]
        for name in fits:
            assert_frame_equal(
                frame[name].dropna(), getattr(fits[name], kind), check_freq=False, check_column_type=False
            )


def test_forecasts_are_for_the_same_periods_even_after_an_early_end(fits):
    ahead = fits.forecast(2)
    assert ahead.mean.index.tolist() == pd.date_range("2021-05-01", periods=2, freq="MS").tolist()
    assert_allclose(ahead.probabilities["s0"], fits["s0"].forecast(2).probabilities)
    assert_allclose(ahead.value_at_risk(0.01)["s2"], fits["s2"].forecast(32).value_at_risk(0.01)[-2:])
    assert ahead.variance["flat"].isna().all()


def test_an_update_equals_filtering_all_the_rows(fits):
    dates = pd.date_range("2021-05-01", periods=2, freq="MS", name="month")
    rows = pd.DataFrame({"s0": [1.0, -4.0], "s2": [np.nan, 2.0]}, dates)
    later, whole = fits.update(rows), pd.concat([universe(), rows])
    for name in ("s0", "s2"):
        expected = rj.evaluate(MODEL, fits[name].params, whole[name])
        assert_allclose(later[name].loglikelihood, expected.loglikelihood)
        assert_allclose(later.filtered[name], expected.filtered, atol=1e-12)
    assert later["s1"].filtered.index[-1] == DATES[-1] and later.filtered.index[-1] == dates[-1]
    assert_frame_equal(fits.update(rows.iloc[0]).update(rows.iloc[1]).table(), later.table())
    with pytest.raises(ValueError, match="'s9'"):
        fits.update(rows.rename(columns={"s0": "s9"}))
    with pytest.raises(ValueError, match="new rows"):
        fits.update(universe().iloc[-2:])
    with pytest.warns(rj.FitWarning, match="1 series could not be updated"):
        assert list(fits.update(rows.assign(s0=np.inf))) == ["s1", "s2"]


def test_saving_and_pickling_keep_everything(fits, tmp_path):
    fits.save(tmp_path / "all")
    copies = rj.load(tmp_path / "all"), pickle.loads(pickle.dumps(fits))
    for copy in copies:
        assert copy.table()["warnings"].equals(fits.table()["warnings"])
    for copy in (*copies, rj.load(SAVED / "v1-universe.fits")):
        assert copy.failures == fits.failures
        # A file keeps the advice in the words of the release that wrote it.
        tables = (each.table().assign(warnings=lambda t: t["warnings"].str.split(";").str[0]) for each in (copy, fits))
        assert_frame_equal(*tables, rtol=1e-4, atol=1e-6)
        assert_frame_equal(copy.forecast(1).mean, fits.forecast(1).mean, rtol=1e-4)
    (tmp_path / "cut").write_bytes((tmp_path / "all").read_bytes()[:-99])
    with pytest.raises(ValueError, match="damaged"):
        rj.load(tmp_path / "cut")


def test_dicts_arrays_and_other_tables_give_the_same(fits):
    ys, expected = universe(), fits.table()["loglikelihood"][:3]
    forms = (
        {name: ys[name].loc[ys[name].first_valid_index() :] for name in ys},
        {name: ys[name].to_numpy() for name in ys},
        ys.to_numpy(),
        pl.from_pandas(ys.reset_index()),
    )
    for form in forms:
        assert_allclose(rj.fit_many(MODEL, form).table()["loglikelihood"], expected, rtol=1e-10)
    apart = rj.fit_many(MODEL, {"late": ys["s0"][30:], "early": ys["s0"][:-30], "odd": ys["s0"][1::2]})
    assert apart.smoothed.index.equals(DATES)


@pytest.mark.slow
def test_options_and_covariates_are_those_of_fit():
    ys, x = universe(), pd.Series(np.sin(np.arange(256.0)), DATES, name="wave")
    options = {"fixed": {"intercept": [np.nan, 0.0]}, "starts": 3, "covariance": "sandwich", "names": ["a", "b"]}
    ragged = {name: ys[name].loc[ys[name].first_valid_index() :] for name in ys}
    for found in (rj.fit_many(MODEL, ys, x, **options), rj.fit_many(MODEL, ragged, dict.fromkeys(ys, x), **options)):
        assert_same_fit(found["s1"], rj.fit(MODEL, ys["s1"][40:], x[40:], **options))
        assert "filtered[b]" in found.table()


@pytest.mark.slow
def test_a_series_without_a_finite_likelihood_stops_no_other():
    spread = [rj.Parameter("spread", 1.0, "positive")]
    part = rj.CustomObservation(lambda p, s, lags, x: jax.numpy.log(lags[0]), lambda p, *_: p["spread"], spread, 1)
    model, y = rj.RegimeModel(part, rj.Markov(1)), universe()["s0"]
    found = rj.fit_many(model, {"signed": y, "positive": y.abs()})
    assert "not finite" in found.failures["signed"]
    assert_same_fit(found["positive"], rj.fit(model, y.abs()))


@pytest.mark.slow
def test_each_column_may_hold_several_sequences():
    ys = universe()[["s0", "s2"]].reset_index(drop=True).assign(unit=np.repeat(["a", "b"], 128))
    found = rj.fit_many(MODEL, ys, groups="unit")
    assert_same_fit(found["s2"], rj.fit(MODEL, ys[["s2", "unit"]], groups="unit"))
    assert_allclose(found.smoothed["s0"], found["s0"].smoothed)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ys": rj.gdp_growth()}, "a column for each series"),
        ({"ys": {}}, "no series"),
        ({"ys": pd.DataFrame(np.ones((9, 2)), columns=["a", "a"])}, "two columns named"),
        ({"x": np.ones(7)}, "7 rows"),
        ({"x": {"other": np.ones(256)}}, "lacks 's0'"),
        ({"fixed": {"rho": 0.0}}, "rho"),
        ({"order": "height"}, "order must name"),
        ({"starts": 0}, "starts"),
    ],
)
def test_a_mistake_in_the_call_is_raised(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rj.fit_many(MODEL, **{"ys": universe()} | change)


def test_threads_and_progress(fits, capsys):
    with ThreadPoolExecutor(3) as pool:
        found = rj.fit_many(MODEL, universe(), executor=pool, progress=True)
    assert_frame_equal(found.table(), fits.table().iloc[:3], check_exact=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.slow
def test_other_processes_give_the_same(fits):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_frame_equal(rj.fit_many(MODEL, with_hopeless(universe()), executor=pool).table(), fits.table())


def test_the_command_fits_every_column(fits, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    prices = np.exp(universe()[["s0", "s1"]].cumsum() / 100).assign(**{"=flat": 1.0, "negative": -1.0})
    prices.to_csv("prices.csv")
    files = "--csv a.csv --json a.json --probabilities p.csv --save a.fits"
    assert main(f"fit-many prices.csv --transform log-growth {files}".split()) == 0
    expected = alone(100 * np.log(prices["s1"]).diff())
    assert_allclose(json.loads((tmp_path / "a.json").read_text())["s1"]["loglikelihood"], expected.loglikelihood)
    assert pd.read_csv("a.csv")["series"].tolist() == ["s0", "s1", "'=flat", "negative"]
    assert_allclose(pd.read_csv("p.csv")["s1_smoothed_1"].dropna(), expected.smoothed[1], atol=1e-5)
    assert list(rj.load("a.fits")) == ["s0", "s1"]
    errors = capsys.readouterr().err
    assert "is constant" in errors and "needs positive values" in errors
    assert main(["forecast", "a.fits"]) == 2
