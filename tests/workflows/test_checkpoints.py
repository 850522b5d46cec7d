"""A checkpoint resumes its own study, whichever release began it, and no other."""

import pathlib
import shutil

import checkpointed
import jax.numpy as jnp
import numpy as np
import pytest
from cases import SAVED
from checkpointed import MODEL, TRUTH
from numpy.testing import assert_allclose, assert_array_equal

import regimejax as rj
from regimejax.results.storage.archives import read_archive
from regimejax.workflows.studies import checkpoints

VERSIONS = pytest.mark.parametrize("version", [1, 2])


def released(name, folder, version=1):
    path = shutil.copy(SAVED / f"v{version}-{name}.checkpoint", folder)
    return path, read_archive(path, {"regimejax.checkpoint": version}, ("results",))[1]


@VERSIONS
def test_a_released_study_resumes_with_its_results_and_then_as_a_new_one_would(tmp_path, version):
    path, saved = released("restricted", tmp_path, version)
    checkpointed.restricted(path, 8)
    resumed, fresh = checkpointed.restricted(path, 10), checkpointed.restricted(None, 10)
    assert_array_equal(resumed.loglikelihood["null"][:6], saved["results/1/loglikelihood"])
    assert_allclose(resumed.table(), fresh.table(), rtol=1e-4, atol=1e-6)


def test_a_zero_with_another_machines_rounding_error_is_the_same_zero(tmp_path, monkeypatch):
    (path, saved), numbers = released("restricted", tmp_path, 2), checkpoints._numbers
    monkeypatch.setattr(checkpoints, "_numbers", lambda plan: {name: a + 6e-17 for name, a in numbers(plan).items()})
    assert_array_equal(checkpointed.restricted(path, 8).loglikelihood["null"][:6], saved["results/1/loglikelihood"])


def test_a_released_study_keeps_drawing_in_its_own_labelling(tmp_path):
    path, _ = released("backwards", tmp_path)
    checkpointed.backwards(path, 8)
    means = checkpointed.backwards(path, 12).statistics["statistic"]
    assert_allclose(means[[0, 7, 11]], [0.45083322, 0.47875259, 0.36496471], rtol=1e-7)  # as that release gave them


@pytest.mark.slow
@VERSIONS
def test_a_released_study_of_another_model_resumes(tmp_path, version):
    path, saved = released("lagged", tmp_path, version)
    assert_array_equal(checkpointed.lagged(path, 8).loglikelihood["lagged"][:6], saved["results/0/loglikelihood"])


@pytest.mark.slow
@VERSIONS
def test_a_released_bootstrap_resumes(tmp_path, version):
    path, saved = released("resampled", tmp_path, version)
    resumed, fresh = checkpointed.resampled(path, 10), checkpointed.resampled(None, 10)
    assert_array_equal(resumed.estimates["intercept"][:6], saved["results/0/estimates"][:, :2])
    assert_allclose(resumed.estimates["sigma"], fresh.estimates["sigma"], rtol=1e-4)


@pytest.mark.slow
def test_a_released_wild_bootstrap_goes_on_with_its_own_signs(tmp_path):
    path, _ = released("wild", tmp_path, 2)
    fit = rj.fit(rj.RegimeModel(rj.Regression(), rj.Markov(1)), rj.gdp_growth())
    with pytest.warns(rj.FitWarning):  # of the standard errors that it cannot give
        resumed = rj.bootstrap(fit, 8, kind="wild", checkpoint=path)
    assert_allclose(resumed.estimates["intercept"][5:, 0], [0.8140299, 0.76180467, 0.75701437], rtol=1e-6)


def test_a_released_search_resumes_on_the_same_samples(tmp_path):
    path, saved = released("backwards", tmp_path, 2)
    resumed, fresh = checkpointed.backwards(path, 8), checkpointed.backwards(None, 8)
    assert_allclose(fresh.statistics["statistic"][:6], saved["results/statistic/statistic"], rtol=1e-12)
    assert_allclose(resumed.loglikelihood["model"], fresh.loglikelihood["model"], rtol=1e-9)


@VERSIONS
def test_other_fixed_entries_and_another_statistic_of_the_same_name_are_refused(tmp_path, version):
    path = pathlib.Path(released("restricted", tmp_path, version)[0])
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other fixed entries"):
        checkpointed.restricted(path, 8, intercept=(np.nan, 0.0))
    with pytest.raises(ValueError, match="other fixed values"):
        checkpointed.restricted(path, 8, intercept=(0.6, np.nan))
    with pytest.raises(ValueError, match="other statistic"):
        checkpointed.restricted(path, 8, centre=np.median)
    assert path.read_bytes() == before


def test_a_random_statistic_still_resumes(tmp_path):
    options = {"length": 256, "checkpoint": tmp_path / "study", "statistic": lambda _: np.random.default_rng().random()}
    first, second = (rj.monte_carlo(MODEL, TRUTH, replications=count, **options) for count in (2, 4))
    assert_array_equal(second.statistics["statistic"][:2], first.statistics["statistic"])


@pytest.mark.slow
def test_functions_that_agree_at_the_start_alone_are_refused(tmp_path):
    def study(curve):
        own = [rj.Parameter("pull", 0.0), rj.Parameter("spread", 2.0, "positive")]
        part = rj.CustomObservation(lambda p, s, lags, x: p["pull"] * curve(lags[0]), lambda p, *_: p["spread"], own, 1)
        options = {"estimators": {"own": rj.RegimeModel(part, rj.Markov(1))}, "starts": 1, "covariance": None}
        return rj.monte_carlo(MODEL, TRUTH, length=256, replications=2, checkpoint=tmp_path / "study", **options)

    assert_array_equal(study(jnp.tanh).loglikelihood["own"], study(jnp.tanh).loglikelihood["own"])
    with pytest.raises(ValueError, match="other functions"):
        study(jnp.sin)
