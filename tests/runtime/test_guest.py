"""The library among other people's code, files and figures."""

import errno
import importlib
import io
import os
import pickle
import platform
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import cloudpickle
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import regimejax as rj
from regimejax.results.storage import archives
from regimejax.runtime import executables
from regimejax.runtime.executors import run_remotely

PARAMS = {"intercept": [0.8, 0.7], "sigma": [0.4, 1.1], "transition": [[0.9, 0.1], [0.1, 0.9]]}


@pytest.fixture(scope="module")
def fit():
    return rj.evaluate(rj.RegimeModel(rj.Regression(), rj.Markov(2)), PARAMS, rj.gdp_growth(), names=["a", "b"])


@pytest.mark.slow
def test_other_peoples_heavy_loops_are_not_fused_and_a_file_of_flags_is_kept(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=2\n")
    code = (
        "import regimejax, jax, jax.numpy as jnp;"
        "f = lambda w, h: jax.lax.scan(lambda h, _: (jnp.sin((h[..., None] * w).sum(1)), None), h, length=9)[0];"
        "fused = lambda n: 'small_call' in jax.jit(f).lower(jnp.eye(n) + 0j, jnp.eye(n) + 0j).compile().as_text();"
        "print(jax.device_count(), fused(16), fused(128))"
    )
    environment = os.environ | {"XLA_FLAGS": str(tmp_path / "flags")}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "2 True False\n"


def test_a_fit_that_has_been_used_pickles(fit):
    before = fit.update(0.5).forecast(2).table()
    assert pickle.loads(pickle.dumps(fit.update(0.5))).forecast(2).table().round(12).equals(before.round(12))


def test_saving_keeps_the_mode_and_writes_through_to_pipes_and_devices(fit, tmp_path):
    fit.save(tmp_path / "fit")
    (tmp_path / "fit").chmod(0o640)
    fit.save(tmp_path / "fit")
    assert stat.S_IMODE((tmp_path / "fit").stat().st_mode) == 0o640
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        fit.save(tmp_path / "pipe")
        (tmp_path / "copy").write_bytes(reader.read())
    assert rj.load(tmp_path / "copy").summary() == fit.summary()
    assert (tmp_path / "pipe").is_fifo()


def test_saving_takes_any_name_that_open_does(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(21):  # to a folder whose whole path is too long for the system
        os.mkdir("d" * 200)
        os.chdir("d" * 200)
    os.symlink("target", "link")
    for name in ("x" * 255, "\u00e9" * 127, b"bytes\xff", "two words\n", "link"):
        fit.save(name)
        assert rj.load(name).loglikelihood == fit.loglikelihood
    assert len(os.listdir()) == 6
    assert os.path.islink("link")


@pytest.mark.parametrize(("step", "code"), [("open", errno.EACCES), ("replace", errno.EBUSY)])
def test_saving_to_a_closed_folder_or_a_mounted_file_writes_in_place(fit, tmp_path, monkeypatch, step, code):
    usual = getattr(os, step)

    def refuse(name, *rest):
        if str(tmp_path) in name:
            raise OSError(code, "refused")
        return usual(name, *rest)

    (tmp_path / "fit").touch()
    with monkeypatch.context() as patch:
        patch.setattr(os, step, refuse)
        fit.save(tmp_path / "fit")
    assert rj.load(tmp_path / "fit").loglikelihood == fit.loglikelihood
    assert os.listdir(tmp_path) == ["fit"]


FORKING = """
import multiprocessing, regimejax as rj
def value():
    try:
        return round(rj.evaluate(rj.RegimeModel(rj.Regression(), rj.Markov(2)), %r, [0.0]).loglikelihood, 6)
    except RuntimeError as error:
        return "spawn" in str(error)
def forked():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(value).get(100)
print(forked() == value(), forked())
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="nothing forks here")
def test_a_forked_worker_runs_unless_its_parent_used_jax_and_then_says_to_spawn():
    assert subprocess.check_output([sys.executable, "-W", "ignore", "-c", FORKING % PARAMS]).split() == [b"True"] * 2


def test_load_believes_no_size_that_a_file_claims(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(tmp_path / "fit", "a") as archive:
        archive.writestr("unused.npy", header.getvalue())
    assert rj.load(tmp_path / "fit").nobs == 202
    with zipfile.ZipFile(tmp_path / "fit", "a") as archive:
        archive.writestr("data/more.npy", header.getvalue())
    with pytest.raises(ValueError, match="damaged"):
        rj.load(tmp_path / "fit")
    monkeypatch.setattr(archives, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="the most that load"):
        rj.load(tmp_path / "fit")


def test_saved_plots_close_their_own_figures_and_draw_into_the_users(fit, tmp_path):
    shock = {"intercept": [0.0, 0.0], "sigma": [1.0, 2.0], "latent_intercept": [-1.0, 1.0], "rho": [[0.5]] * 2}
    switching = rj.evaluate(rj.RegimeModel(rj.Regression(), rj.ShockDriven()), shock, np.zeros(3)).plot_switching
    plt.close("all")
    for plot, panels in ((fit.plot, 2), (fit.plot_diagnostics, 4), (fit.forecast(2).plot, 1), (switching, 1)):
        plot(tmp_path / "own.png")
        assert plt.get_fignums() == []
        figure, axes = plt.subplots(panels)
        assert plot(tmp_path / "given.png", axes=axes) is figure
        assert all(each.has_data() for each in figure.axes)
        assert plt.get_fignums() == [figure.number]
        with pytest.raises(ValueError, match=f"has {panels} panel"):
            plot(axes=figure.axes * 2)
        plt.close(figure)


@pytest.mark.slow
def test_a_worker_compiles_a_study_once_though_each_task_copies_its_functions(monkeypatch, compilations):
    studies = importlib.import_module("regimejax.workflows.studies.monte_carlo")
    plans, run = [], studies.run
    monkeypatch.setenv("REGIMEJAX_CACHE", "off")
    monkeypatch.setattr(studies, "run", lambda plan, *rest: plans.append(plan) or run(plan, *rest))
    part = rj.CustomObservation(lambda p, *_: p["level"], lambda *_: 1.0, [rj.Parameter("level", 0.0)])
    truth = {"level": 0.0, "transition": [[1.0]]}
    rj.monte_carlo(rj.RegimeModel(part, rj.Markov(1)), truth, length=32, replications=1, covariance=None)
    counts = []
    for task in range(2):
        with compilations() as seen:
            run_remotely(pickle.loads(cloudpickle.dumps(plans[0])), np.array([task]))
        counts.append(len(seen))
    assert counts[0] > 0 == counts[1]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators return memory unasked")
def test_a_long_compilation_ends_by_returning_freed_memory(monkeypatch):
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    jax.devices()  # XLA reads its flags once, and must do so before they are changed
    # Each block that is kept stops the allocator from returning the freed ones below it.
    blocks = [b"x" * 50_000 for _ in range(4000)]
    blocks, before = blocks[::100], resident()
    monkeypatch.setattr(executables, "_LONG_COMPILATION", 0.0)
    monkeypatch.setenv("REGIMEJAX_CACHE", "off")
    monkeypatch.setenv("XLA_FLAGS", "")
    executables.Executable(lambda: jax.jit(lambda: 1.0).lower(), None, "small loops").prepare(optimised=True)
    assert resident() < before - 100e6
