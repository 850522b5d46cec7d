import atexit
import contextlib
import gc
import importlib
import os
import shutil
import tempfile

# Most tests spend their time compiling, not running, so they ask for little optimisation. XLA reads its flags once,
# so those marked `users_flags` have a run of their own.
if os.environ.get("REGIMEJAX_TEST_FLAGS") != "users":
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"
os.environ["MPLBACKEND"] = "agg"
if "PYTEST_XDIST_WORKER" not in os.environ:  # one new cache for the run, which its workers inherit
    os.environ["REGIMEJAX_CACHE"] = tempfile.mkdtemp(prefix="regimejax-tests-")
    atexit.register(shutil.rmtree, os.environ["REGIMEJAX_CACHE"], ignore_errors=True)

import hypothesis
import jax
import pytest

if os.environ.get("REGIMEJAX_TEST_FLAGS") != "users" and jax.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

# Tracing makes millions of small objects, and the default thresholds rescan the whole heap too often.
gc.set_threshold(100_000, 20, 100)

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
hypothesis.settings.load_profile("quick")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ writes a file on its first import of the day, and fails if two workers do so at once."""
    importlib.import_module("arviz")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        # Tests that share compiled code stay in one process: those of a file, or of one case.
        given = item.callspec.params if hasattr(item, "callspec") else {}
        case = given["combination"].case if "combination" in given else given.get("case")
        item.add_marker(pytest.mark.xdist_group(getattr(case, "name", None) or item.module.__name__))
        for tier in ("slow", "exhaustive"):
            spared = item.get_closest_marker(f"{tier}_except")
            if spared is not None:
                name = item.callspec.id.replace("semi-markov", "semi")  # which is not spared along with "markov"
                if not any(text in name for text in spared.args):
                    item.add_marker(tier)
        if item.get_closest_marker("exhaustive"):
            item.add_marker("slow")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel holds memory maps, of which a process may have only 65,530."""
    yield
    from regimejax.runtime import programs  # not above, since the package must see the settings made there

    programs.forget()


@pytest.fixture
def compilations():
    """A context manager that lists the names of the programs compiled inside it."""

    @contextlib.contextmanager
    def listen():
        seen = []

        def record(event, _, **details):
            if event == "/jax/core/compile/backend_compile_duration":
                seen.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(record)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(record)

    return listen
