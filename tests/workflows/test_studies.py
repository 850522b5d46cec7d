"""Simulation studies: their results, and that these do not depend on how the work is run."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import regimejax as rj
from regimejax.workflows.studies.plan import Plan

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
TRUTH = {"intercept": [0.7, -0.5], "sigma": [1.0, 3.0], "transition": [[0.9, 0.1], [0.15, 0.85]]}


def study(**options):
    return rj.monte_carlo(MODEL, **{"params": TRUTH, "length": 256, "replications": 96} | options)


def assert_same(one, other):
    for name in ("estimates", "standard_errors", "loglikelihood", "converged", "confusion"):
        jax.tree.map(assert_array_equal, getattr(one, name), getattr(other, name))


@pytest.fixture(scope="module")
def reference():
    return study()


def test_summary_agrees_with_single_fits():
    result = study(statistic=lambda r: {"y": r.y, "states": r.states, "gap": np.diff(r.params["model"]["sigma"])[0]})
    fit = rj.fit(MODEL, result.statistics["y"][5])
    assert_allclose(result.loglikelihood["model"][5], fit.loglikelihood)
    assert_allclose(result.standard_errors["model"]["sigma"][5], fit.standard_errors["sigma"], rtol=1e-4)
    assert result.accuracy()[5] == (fit.regimes == result.statistics["states"][5]).mean()
    sigma, row = result.estimates["model"]["sigma"][:, 1], result.table().loc["model", "sigma[1]"]
    assert_allclose(row[["bias", "rmse"]], [sigma.mean() - 3, np.sqrt(np.mean((sigma - 3) ** 2))])
    assert abs(row["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 96)
    assert "gap" in result.summary()


def test_chunks_threads_and_the_number_of_replications_change_nothing(reference):
    assert_same(study(chunk=7), reference)
    with ThreadPoolExecutor(3) as pool:
        assert_same(study(chunk=50, executor=pool), reference)
    assert_array_equal(study(replications=10).loglikelihood["model"], reference.loglikelihood["model"][:10])
    assert not np.isin(study(seed=1).loglikelihood["model"], reference.loglikelihood["model"]).any()


def test_a_full_search_is_aligned_to_the_true_labels():
    backwards = {"intercept": [-0.5, 0.7], "sigma": [3.0, 1.0], "transition": [[0.85, 0.15], [0.1, 0.9]]}
    searched, local = (study(params=backwards, replications=12, start=start) for start in ("search", "truth"))
    assert_allclose(searched.estimates["model"]["sigma"], local.estimates["model"]["sigma"], rtol=1e-4)
    assert_allclose(searched.standard_errors["model"]["sigma"], local.standard_errors["model"]["sigma"], rtol=1e-3)
    assert_array_equal(searched.confusion["model"], local.confusion["model"])


@pytest.mark.filterwarnings("ignore:.* fits of 'model' (the sample|a regime|have no)")
@pytest.mark.slow
def test_failures_are_counted_and_kept():
    with pytest.warns(rj.FitWarning, match=r"of 64 fits of 'model' failed"):
        result = study(length=12, replications=64)
    failed = ~result.converged["model"]
    counted = ~failed & ~result._refits["model"].undetermined[:, 3]
    assert len(result.estimates["model"]["sigma"]) == 64
    assert f"{failed.sum()} of 64" in result.summary()
    assert_allclose(
        result.table().loc[("model", "sigma[1]"), "mean"], result.estimates["model"]["sigma"][counted, 1].mean()
    )


@pytest.mark.slow
def test_several_estimators_with_drawn_covariates():
    estimators = {"free": MODEL, "null": (MODEL, {"coef": 0.0})}
    result = study(
        params=TRUTH | {"coef": [[0.0], [0.0]]},
        x=lambda key, length: jax.random.normal(key, (length,)),
        estimators=estimators,
        covariance=None,
        statistic=lambda r: r.x[0, 0],
    )
    assert len(set(result.statistics["statistic"])) == 96
    assert (result.loglikelihood["free"] >= result.loglikelihood["null"] - 1e-6).all()
    assert abs(result.rejection_rate("null", "free", 0.2) - 0.2) < 4 * np.sqrt(0.2 * 0.8 / 96)


def test_a_checkpoint_of_another_study_is_refused_and_left_alone(tmp_path, reference):
    path = tmp_path / "study"
    study(replications=20, checkpoint=path)
    before = path.read_bytes()
    for change in ({"seed": 1}, {"params": TRUTH | {"sigma": [1.0, 3.1]}}, {"covariance": None}, {"replications": 5}):
        with pytest.raises(ValueError, match="different study"):
            study(checkpoint=path, **change)
    assert path.read_bytes() == before
    assert_same(study(checkpoint=path), reference)


KILLED = """
import os, sys
import regimejax as rj
from regimejax.workflows.running import Checkpoint

save = Checkpoint.save
def save_and_die(self):
    save(self)
    os.kill(os.getpid(), 9)
Checkpoint.save = save_and_die
model = rj.RegimeModel(rj.Regression(), rj.Markov(2))
rj.monte_carlo(model, {truth}, length=256, replications=96, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path, reference, monkeypatch):
    killed = subprocess.run([sys.executable, "-c", KILLED.format(truth=TRUTH), tmp_path / "study"])
    assert killed.returncode == -signal.SIGKILL
    run, done = Plan.run, []
    monkeypatch.setattr(Plan, "run", lambda plan, numbers: done.extend(numbers) or run(plan, numbers))
    assert_same(study(checkpoint=tmp_path / "study"), reference)
    assert 0 < len(done) < 96


@pytest.mark.slow
def test_a_dask_cluster_survives_the_loss_of_a_worker(tmp_path, reference):
    def die_once(replication):
        """The first worker to finish a replication is killed."""
        try:
            os.close(os.open(tmp_path / "killed", os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            time.sleep(0.001)
            return os.getpid()
        return os.kill(os.getpid(), signal.SIGKILL)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        result = study(executor=client.get_executor(), chunk=8, statistic=die_once)
    assert (tmp_path / "killed").exists()
    assert os.getpid() not in result.statistics["statistic"]
    assert_same(result, reference)


@pytest.mark.filterwarnings("ignore:.* fits of .* (failed|most starts collapsed)")
@pytest.mark.slow
def test_estimators_unlike_the_truth():
    truth = {"coef_mean": [0.0], "coef_variance": [0.5], "sigma": 1.0, "df": 3.0, "p00": 0.95, "p11": 0.2}
    estimators = {"plain": MODEL, "lagged": rj.RegimeModel(rj.Regression(1), rj.TimeVarying())}
    options = {"length": 256, "replications": 6, "covariance": None, "starts": 2, "z": np.sin(np.arange(256.0))}
    result = rj.monte_carlo(rj.MarkovBreaks(), truth, estimators=estimators, **options)
    assert (np.diff(result.estimates["plain"]["sigma"]) > 0).all()
    with pytest.raises(ValueError, match="different rows"):
        result.rejection_rate("plain", "lagged")


@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@pytest.mark.slow
def test_a_change_points_bootstrap_keeps_the_interval_of_a_waiting_time():
    y = np.random.default_rng(0).normal(size=128) + 4.0 * (np.arange(128) >= 30)
    fit = rj.fit(rj.RegimeModel(rj.Regression(), rj.ChangePoint(2)), y)
    row = rj.bootstrap(fit, 19).table(0.9).loc["transition[0, 1]"]
    assert_allclose(row[["lower", "upper"]], 1 - np.exp(np.log([0.95, 0.05]) / 30), rtol=0.05)


@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_calibrated_intervals_of_a_normal_sample_are_students():
    """Maximum likelihood divides by n, so its t-statistic is Student's times the root of n / (n - 1)."""
    y = np.random.default_rng(0).normal(size=12)
    fit = rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov(1)), y)
    found = rj.bootstrap(fit, 3999, interval="calibrated")
    row = found.table().loc["intercept[0]"]
    assert row["critical_value"] == pytest.approx(stats.t.ppf(0.975, 11) * np.sqrt(12 / 11), abs=0.12)  # 3 errors
    assert_allclose(row[["lower", "upper"]], y.mean() + np.array([-1, 1]) * row["critical_value"] * y.std() / 12**0.5)
    # The interval of sigma is symmetric in its logarithm, whose standard error is known.
    reach = found.table().loc["sigma[0]", "critical_value"] / np.sqrt(2 * 12)
    assert np.diff(stats.chi2.cdf(12 * np.exp([-2 * reach, 2 * reach]), 11))[0] == pytest.approx(0.95, abs=0.011)
    assert_allclose(found.table().loc["sigma[0]", ["lower", "upper"]], y.std() * np.exp([-reach, reach]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
@pytest.mark.parametrize("covariance", ["hessian", "sandwich"])
def test_the_small_sample_warning_names_a_call_that_widens_intervals_within_their_limits(covariance):
    model = rj.RegimeModel(rj.Regression(shared="sigma"), rj.Markov(2))
    truth = {"intercept": [-2.0, 1.0], "sigma": [1.0, 1.0], "transition": [[0.75, 0.25], [0.05, 0.95]]}
    y = np.array(model.simulate(truth, jax.random.key(0), 100).y)
    fit = rj.fit(model, y, fixed={"intercept": [np.nan, 1.0]}, covariance=covariance)
    assert any("bootstrap(fit, interval='calibrated')" in each for each in fit.warnings)
    found = rj.bootstrap(fit, 399, interval="calibrated")
    table, own = found.table(), fit.table()
    assert "small_sample" not in {each.code for each in found.warnings}
    assert "calibrated" in found.summary()
    assert table.loc["intercept[0]", "lower"] < own.loc["intercept[0]", "lower"]
    assert (table.loc["intercept[1]", ["lower", "upper"]] == 1.0).all()
    assert table.filter(like="transition", axis=0)[["lower", "upper"]].stack().between(0, 1).all()
    assert (found.table(0.8)["upper"] <= table["upper"]).all()


def test_intervals_that_cannot_be_calibrated_are_refused():
    model, y = rj.RegimeModel(rj.Regression(), rj.Markov(1)), np.random.default_rng(0).normal(size=40)
    with pytest.raises(ValueError, match="without covariance=None"):
        rj.bootstrap(rj.fit(model, y, covariance=None), interval="calibrated")
    with pytest.raises(ValueError, match="kind='parametric'"):
        rj.bootstrap(rj.fit(model, y), kind="wild", interval="calibrated")
    with pytest.warns(rj.FitWarning, match="needs 19 refits"):
        rj.bootstrap(rj.fit(model, y), 9, interval="calibrated").table()
