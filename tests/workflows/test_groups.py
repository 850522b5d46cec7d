"""Several independent sequences that share their parameters."""

import functools
import json

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from cases import BY_NAME, SAVED
from hmmlearn import hmm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import stationary

import regimejax as rj
from regimejax.cli import main
from regimejax.engines import sequences
from regimejax.models.base import engine_of
from regimejax.parts.data import as_data
from regimejax.parts.sequences import Sequences

MODEL = rj.RegimeModel(rj.Regression(lags=1), rj.Markov(2))
TRUTH = {"intercept": [0.7, -0.5], "ar": [[0.5], [0.1]], "sigma": [1.0, 3.0], "transition": [[0.95, 0.05], [0.1, 0.9]]}
LENGTHS = {"Chile": 120, "Kenya": 75, "Japan": 110}


@functools.cache
def countries():
    series = {}
    for seed, (name, length) in enumerate(LENGTHS.items()):
        dates = pd.date_range(end="2019-10-01", periods=length, freq="QS", name="date")
        series[name] = pd.Series(np.array(MODEL.simulate(TRUTH, jax.random.key(seed), 128).y)[:length], dates)
    return pd.concat(series, names=["country"]).rename("growth")


@functools.cache
def fitted():
    return rj.fit(MODEL, countries(), groups="country")


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=200))
def test_every_row_gets_its_own_cell_and_padding_stays_in_proportion(lengths):
    first = np.isin(np.arange(sum(lengths)), np.cumsum([0, *lengths]))
    found = Sequences.of(first)
    rows = np.concatenate([(each.starts[:, None] + each.offsets).ravel() for each in found.buckets])
    assert_array_equal(rows[found.place], np.arange(len(first)))
    assert found.cells <= 5 * len(first) + 50_000 * len(found.buckets)


def test_a_fit_is_the_sum_of_its_sequences_and_is_indexed_by_them():
    fit = fitted()
    apart = {name: rj.evaluate(MODEL, fit.params, countries()[name]) for name in LENGTHS}
    assert fit.converged
    assert fit.nobs == sum(LENGTHS.values()) - 3
    assert fit.smoothed.index.equals(countries().index)
    assert_allclose(fit.loglikelihood, sum(each.loglikelihood for each in apart.values()))
    for name, own in apart.items():
        for table in ("smoothed", "filtered", "residuals", "pit"):
            assert_allclose(getattr(fit, table).loc[name], getattr(own, table), atol=1e-10)
        assert_array_equal(fit.most_likely_path()[name], own.most_likely_path())
        pd.testing.assert_frame_equal(fit.forecast(1, group=name).table(), own.forecast(1).table())
    assert fit.episodes().groupby("group")["periods"].sum().to_dict() == LENGTHS
    assert "3 sequences" in str(fit.summary())


def test_labels_may_come_in_any_form():
    y, labels = countries(), countries().index.get_level_values(0)
    expected, long = fitted().loglikelihood, y.reset_index(0)
    for values, groups in (
        (y.to_numpy(), list(labels)),
        (y.to_numpy(), pd.factorize(labels)[0]),
        (long, "country"),
        (pl.DataFrame({"country": list(labels), "growth": y.to_numpy()}), "country"),
        (long["growth"], long["country"].astype("category")),
    ):
        assert_allclose(rj.evaluate(MODEL, fitted().params, values, groups=groups).loglikelihood, expected)


def test_a_group_may_be_named_as_it_prints_and_a_lone_one_need_not_be():
    y = countries()["Chile"]
    by_day = rj.evaluate(MODEL, TRUTH, y, groups=y.index[np.arange(120) // 60 * 60])
    assert by_day.forecast(1, group="1990-01-01").mean.index[0] == y.index[60]
    lone = rj.evaluate(MODEL, TRUTH, y, groups=np.zeros(120))
    assert_allclose(lone.forecast(1).mean, rj.evaluate(MODEL, TRUTH, y).forecast(1).mean)


def test_mistakes_are_named():
    y = countries()
    for values in ([y["Chile"], y["Kenya"]], [y["Chile"].to_numpy(), y["Kenya"].to_numpy()], {"a": y["Chile"]}):
        with pytest.raises(ValueError, match="groups="):
            rj.fit(MODEL, values)
    for values, groups, message in (
        (y, [0, 1], "one label for each"),
        (y, "region", "names no column"),
        (y.to_numpy(), np.where(np.arange(len(y)) == 4, np.nan, 1), "missing labels"),
        (y.sort_index(level="date"), "country", "sort the rows by group"),
        (y[::-1], "country", "Japan"),
    ):
        with pytest.raises(ValueError, match=message):
            rj.fit(MODEL, values, groups=groups)
    with pytest.warns(rj.FitWarning, match="taken as one series.*groups="):
        rj.evaluate(MODEL, TRUTH, y)
    for group in (None, "Peru"):
        with pytest.raises(ValueError, match="Chile"):
            fitted().forecast(2, group=group)


def test_an_update_continues_one_sequence_or_begins_another():
    fit = fitted()
    later = fit.update([0.3, -1.0], groups="Kenya")
    assert later.filtered.loc["Kenya"].index[-1] == pd.Timestamp("2020-04-01")
    assert_allclose(later.filtered.loc["Kenya"], fit.sequence("Kenya").update([0.3, -1.0]).filtered)
    wider = fit.update(countries()["Kenya"][:4], groups="Peru")
    assert_allclose(wider.filtered.loc["Peru"], fit.filtered.loc["Kenya"][:4])


def test_a_saved_fit_keeps_its_groups(tmp_path):
    fitted().save(tmp_path / "fit")
    for loaded in (rj.load(tmp_path / "fit"), rj.load(SAVED / "v2-groups.fit")):
        assert list(loaded.smoothed.index) == list(countries().index)
        assert_allclose(loaded.contributions.sum(), loaded.loglikelihood)
        assert loaded.forecast(1, group="Japan").mean.index[0] == pd.Timestamp("2020-01-01")


def test_a_group_that_is_spelt_in_two_ways_is_doubted(tmp_path):
    (tmp_path / "a.csv").write_text("unit,year,y\nPer\u00fa,2001,1\nPeru\u0301,2002,2\nPER\u00da,2003,3\n", "utf-8")
    with pytest.warns(UserWarning, match="two groups"):
        table = rj.read_table(tmp_path / "a.csv", groups="unit")
    assert table.groupby("unit", sort=False).size().tolist() == [2, 1]


def test_the_command_line_reads_a_long_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    countries().reset_index().sort_values("date").to_csv("long.csv", index=False)
    assert (
        main(
            [
                "fit",
                "long.csv",
                "--groups",
                "country",
                "--lags",
                "1",
                "--json",
                "a.json",
                "--probabilities",
                "a.csv",
                "--save",
                "a.fit",
            ]
        )
        == 0
    )
    assert_allclose(json.loads((tmp_path / "a.json").read_text())["loglikelihood"], fitted().loglikelihood)
    assert list(pd.read_csv("a.csv").columns[:2]) == ["country", "date"]
    assert main(["forecast", "a.fit", "--group", "Kenya", "--horizon", "1"]) == 0
    capsys.readouterr()
    assert main(["fit", "long.csv"]) == 2
    assert "--groups" in capsys.readouterr().err


@pytest.mark.slow
def test_a_poisson_fit_agrees_with_hmmlearn():
    """It estimates where the chain starts, and we start it evenly in both."""
    model, lengths = rj.RegimeModel(rj.Poisson(), rj.Markov(2, "uniform")), np.random.default_rng(0).integers(1, 90, 30)
    groups, truth = np.repeat(range(30), lengths), {"intercept": [0.5, 2.0], "transition": TRUTH["transition"]}
    y = np.array(model.simulate(truth, jax.random.key(0), len(groups), groups=groups).y)
    theirs = hmm.PoissonHMM(2, n_iter=2000, tol=1e-11, params="tl", init_params="")
    theirs.startprob_, theirs.transmat_, theirs.lambdas_ = [0.5, 0.5], np.full((2, 2), 0.5), np.array([[1.0], [5.0]])
    counts = y.astype(int)[:, None]
    theirs.fit(counts, lengths)
    for method in ("lbfgs", "em"):
        fit = rj.fit(model, y, groups=groups, method=method)
        assert_allclose(fit.loglikelihood, theirs.score(counts, lengths), rtol=1e-9)
        assert_allclose(np.exp(fit.params["intercept"]), theirs.lambdas_[:, 0], rtol=1e-4)
        assert_allclose(fit.params["transition"], theirs.transmat_, atol=1e-4)
        assert_allclose(fit.smoothed, theirs.predict_proba(counts, lengths), atol=1e-3)


@pytest.mark.slow
def test_sandwich_errors_are_statsmodels_clustered_ones():
    rng, groups = np.random.default_rng(0), np.repeat(range(60), 8)
    x = rng.normal(size=60)[groups] + rng.normal(size=480)
    y = x + rng.normal(size=60)[groups] + rng.normal(size=480)
    fit = rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov(1)), y, x, groups=groups, covariance="sandwich")
    clusters = {"groups": groups, "use_correction": False}
    theirs = sm.OLS(y, sm.add_constant(x)).fit(cov_type="cluster", cov_kwds=clusters)
    assert_allclose(fit.table()["std_error"][:2], theirs.bse, rtol=1e-4)
    with pytest.warns(rj.FitWarning) as caught:
        rj.fit(MODEL, countries(), groups="country", covariance="sandwich")
    assert any("too few to cluster by" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_a_likelihood_ratio_needs_the_same_sequences():
    model, y = rj.RegimeModel(rj.Regression(), rj.Markov(2)), countries()
    with pytest.raises(ValueError, match="same groups="):
        rj.likelihood_ratio(rj.fit(model, y, fixed={"intercept": 0}), rj.fit(model, y, groups="country"))


@pytest.mark.slow
def test_a_likelihood_ratio_allows_each_sequence_earlier_rows_for_its_lags():
    y = countries()
    later = y[y.groupby("country").cumcount() > 0]
    small = rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov(1)), later, groups="country")
    large = rj.fit(rj.RegimeModel(rj.Regression(lags=1), rj.Markov(1)), y, groups="country")
    explained = sm.OLS(later, sm.add_constant(y.groupby("country").shift().dropna())).fit().rsquared
    assert rj.likelihood_ratio(small, large).statistic == pytest.approx(-len(later) * np.log1p(-explained), abs=1e-5)


@pytest.mark.slow
def test_each_simulated_sequence_starts_afresh():
    params = {"intercept": [0.0, 5.0], "sigma": [1.0, 1.0], "transition": [[0.99, 0.01], [0.03, 0.97]]}
    model = rj.RegimeModel(rj.Regression(), rj.Markov(2))
    states = np.array(model.simulate(params, jax.random.key(0), 12_000, groups=np.arange(12_000) // 3).states)
    assert abs(states[::3].mean() - stationary(np.array(params["transition"]))[1]) < 0.03
    assert abs(np.corrcoef(states[2:-1:3], states[3::3])[0, 1]) < 0.07


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_studies_keep_the_sequences():
    labels = countries().index.get_level_values(0)
    study = rj.monte_carlo(
        MODEL, TRUTH, length=len(labels), replications=2, groups=labels, statistic=lambda r: {"y": r.y}
    )
    again = rj.fit(MODEL, study.statistics["y"][1], groups=labels, start=TRUTH)
    assert_allclose(study.loglikelihood["model"][1], again.loglikelihood)
    ratios = rj.bootstrap(fitted(), 60).table()["std_error"] / fitted().table()["std_error"]
    assert ratios.between(0.6, 1.7).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_a_backtest_trains_on_the_dates_before_each_test():
    y = countries()
    test = rj.backtest(MODEL, y, groups="country", train=112, refit_every=8)
    early = rj.fit(MODEL, y[y.index.get_level_values("date") < "2018"], groups="country")
    expected = rj.evaluate(MODEL, early.params, y, groups="country")
    assert len(test.pit) == 24
    assert_allclose(test.pit, expected.pit[test.pit.index], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_a_posterior_centres_on_the_fit(tmp_path):
    posterior = rj.sample_posterior(MODEL, countries(), groups="country", chains=1, draws=100, warmup=150)
    table = posterior.table()
    assert ((table["mean"] - fitted().table()["estimate"][table.index]).abs() < table["sd"]).all()
    assert posterior.smoothed.index.equals(countries().index)
    posterior.save(tmp_path / "posterior")
    for each in (rj.load(tmp_path / "posterior"), rj.load(SAVED / "v2-groups.posterior")):
        assert each.forecast(1, group="Kenya").mean.index[0] == pd.Timestamp("2020-01-01")


@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@pytest.mark.parametrize("name", ["breaks", "dynamic-factor", "shock-linear"])
@pytest.mark.exhaustive
def test_other_engines_report_each_sequence_as_if_alone(name):
    case = BY_NAME[name]
    data, groups = case.draw(200), np.repeat([0, 1], [90, 110])
    fit = rj.evaluate(case.model, case.params, **data, groups=groups)
    alone = rj.evaluate(case.model, fit.params, **{key: values[90:] for key, values in data.items()})
    assert_allclose(fit.pit.loc[1], alone.pit, atol=1e-9)
    for path, values in alone.paths.items():
        assert_allclose(fit.paths[path].loc[1], values, atol=1e-8, err_msg=path)
    assert fit.plot().axes
    assert np.isfinite(fit.diagnostics()["p_value"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_sequences_of_other_lengths_compile_nothing(compilations):
    rng = np.random.default_rng(0)

    def fit(lengths):
        groups = np.repeat(range(len(lengths)), lengths)
        rj.fit(MODEL, rng.standard_t(4, len(groups)), groups=groups, start=TRUTH)

    fit(np.arange(20, 201))
    with compilations() as seen:
        fit(rng.permutation(np.arange(23, 204)))
    assert "jit(searches)" not in seen


@pytest.mark.slow
def test_the_estimators_derivatives_are_the_plain_ones_over_several_buckets():
    groups = np.repeat(np.arange(41), [2000] + [5] * 40)
    data = as_data(np.random.default_rng(0).normal(size=len(groups)), None, None).in_groups(groups)
    engine, params = engine_of(MODEL, data.dims), {name: np.array(value) for name, value in TRUTH.items()}
    assert len(data.sequences.buckets) > 1

    def derivatives(likelihood):
        both = jax.value_and_grad(lambda params: likelihood(engine, params, data, False))
        return jax.tree.leaves(jax.jit(lambda params: jax.jvp(both, (params,), (params,)))(params))

    found = zip(derivatives(sequences.loglikelihood_of_params), derivatives(sequences.loglikelihood), strict=True)
    for ours, plain in found:
        assert_allclose(ours, plain, rtol=1e-10)
