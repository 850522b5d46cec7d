"""Ctrl-C. The work here would never end by itself, so no test depends on how fast the machine is."""

import signal
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import regimejax as rj
from regimejax.runtime import executables, executors, programs, tasks, threads
from regimejax.workflows.studies.plan import Plan

MODEL = rj.RegimeModel(rj.Regression(), rj.Markov(2))
PARAMS = {"intercept": [0.7, 0.0], "sigma": [1.0, 2.5], "transition": [[0.95, 0.05], [0.1, 0.9]]}


@pytest.fixture
def ctrl_c():
    """A job in the background of a shell inherits no handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_the_caller_goes_on_while_compiled_code_still_runs(ctrl_c):
    released, ended = threading.Event(), []

    def stuck(value):
        ctrl_c()
        ended.append(released.wait(60))
        return value

    program = programs.Program(lambda value: jax.pure_callback(stuck, value, value), ())
    with pytest.raises(KeyboardInterrupt):
        program(np.ones(1, np.float32))
    assert ended == []
    released.set()


class Endless:
    token = ""

    def __init__(self, ctrl_c):
        self.ctrl_c, self.ended = ctrl_c, threading.Event()

    def run(self, item):
        if item:
            try:
                self.ctrl_c()
                while not self.ended.wait(0.01):
                    tasks.stop_if_cancelled()
            finally:
                self.ended.set()


def complete(job):
    with executors.completed(job, [0, 1], None, 2) as results:
        list(results)


@pytest.mark.parametrize("call", [complete, lambda job: threads.map_in_threads(job.run, [0, 1], 2)])
def test_threads_that_were_left_behind_end_at_their_next_launch(ctrl_c, call):
    job = Endless(ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        call(job)
    assert job.ended.wait(60)
    tasks.stop_if_cancelled()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_a_checkpoint_keeps_the_searches_that_were_finished(tmp_path, monkeypatch):
    chunks, run = [], Plan.run

    def until_the_third(plan, numbers):
        chunks.append(numbers.tolist())
        if len(chunks) >= 3 and chunks[0] == [0]:
            raise KeyboardInterrupt
        return run(plan, numbers)

    monkeypatch.setattr(Plan, "run", until_the_third)
    options = {"length": 96, "replications": 12, "start": "search", "covariance": None, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        rj.monte_carlo(MODEL, PARAMS, checkpoint=tmp_path / "study", **options)
    assert chunks[:2] == [[0], [1]]
    chunks.clear()
    resumed = rj.monte_carlo(MODEL, PARAMS, checkpoint=tmp_path / "study", **options)
    assert np.concatenate(chunks).tolist() == list(range(2, 12))
    whole = rj.monte_carlo(MODEL, PARAMS, chunk=12, **options)
    np.testing.assert_allclose(resumed.loglikelihood["model"], whole.loglikelihood["model"], rtol=1e-9)


FOR_EVER = """
import signal, jax, numpy as np, regimejax as rj
from regimejax.runtime import programs, threads
signal.signal(signal.SIGINT, signal.default_int_handler)
program = programs.Program(lambda steps: jax.lax.fori_loop(0, steps, lambda _, each: jax.numpy.cos(each), 0.0), ())
program(np.int64(10**6))
print(flush=True)
try:
    threads.map_in_threads(lambda _: program(np.int64(%d)), range(10**9), 2)
except %s:
    pass
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "caught", "status"), [(10**15, "ValueError", -signal.SIGINT), (10**6, "KeyboardInterrupt", 0)]
)
def test_the_process_exits_cleanly_from_an_endless_launch_and_from_many_short_ones(steps, caught, status):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", FOR_EVER % (steps, caught)], **pipes) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == status
        finally:
            process.kill()


def test_a_launch_that_was_brief_before_is_watched_too(monkeypatch):
    program = programs.Program(
        lambda steps: jax.lax.fori_loop(0, steps, lambda _, each: (jax.numpy.cos(each) + each) / 2, np.arange(4096.0)),
        (),
    )
    for _ in range(20):
        program(np.int64(0))
    handed = []
    monkeypatch.setattr(executables, "interruptibly", lambda work: handed.append(work) or work())
    np.testing.assert_allclose(program(np.int64(5000)), 0.739085133)
    assert handed
