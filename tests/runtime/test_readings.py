"""A value that a user's code reads is part of the model."""

import functools
import pickle
import sys
import types

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import regimejax as rj
from regimejax.runtime import programs
from regimejax.runtime.readings import Readings

PRELUDE = """
import dataclasses, functools, logging, types
import equinox as eqx, jax, jax.numpy as jnp, numpy as np, optax, pandas as pd, regimejax as rj
"""
WAYS = {
    "a global": ("A = 1\ndef f(): return A", "A = 2"),
    "a helper's global": ("A = 1\ndef g(): return A\ndef f(): return g()", "A = 2"),
    "a helper": ("def g(): return 1\ndef f(): return g()", "def g(): return 2"),
    "an inner function's global": ("A = 1\ndef f(): return [A * i for i in (lambda: [A])()]", "A = 2"),
    "a closure": (
        "def make(a):\n def put(b):\n  nonlocal a; a = b\n return (lambda: a), put\nf, put = make(1)",
        "put(2)",
    ),
    "a default": ("def f(a=[1]): return a[0]", "f.__defaults__[0][0] = 2"),
    "an entry": ("A = {'a': [1]}\ndef f(): return A['a'][0]", "A['a'][0] = 2"),
    "an array's entry": ("A = np.zeros(3)\ndef f(): return jnp.asarray(A).at[0].add(1)", "A[1] = 2"),
    "a JAX array": ("A = jnp.zeros(3)\ndef f(): return A", "A = A + 1"),
    "a random key": ("A = jax.random.key(0)\ndef f(): return A", "A = jax.random.key(1)"),
    "a table": ("A = pd.Series([1.0])\ndef f(): return A[0]", "A[0] = 2.0"),
    "an attribute": ("A = types.SimpleNamespace(a=1)\ndef g(b): return b.a\ndef f(): return A, g", "A.a = 2"),
    "a setter": ("class C:\n def put(self, a): self.a = a\nA = C(); A.put(1)\ndef f(): return A.a", "A.put(2)"),
    "a class attribute": ("class C: a = 1\ndef f(): return C.a", "C.a = 2"),
    "a property": ("A = 1\nclass C: a = property(lambda _: A)\nB = C()\ndef f(): return B.a", "A = 2"),
    "a module's attribute": ("m = types.ModuleType('mine'); m.a = 1\ndef f(): return m.a", "m.a = 2"),
    "a callable object": ("class C:\n def __call__(self): return self.a\nf = C(); f.a = 1", "f.a = 2"),
    "a method": ("class C:\n def g(self): return self.a\nA = C(); A.a = 1; f = A.g", "A.a = 2"),
    "a partial": ("A = [1]\nf = functools.partial(max, A)", "A[0] = 2"),
    "jit and vmap": ("A = 1\nf = jax.jit(jax.vmap(lambda b: A * b))", "A = 2"),
    "a schedule": ("A = 1\nf = optax.adam(lambda _: A)", "A = 2"),
    "a module": ("A = 1\nclass C(eqx.Module):\n def __call__(self): return A\nf = eqx.nn.Lambda(C())", "A = 2"),
    "a part": (
        "A = 1\nclass C(rj.Markov):\n def start(self, *_): return A\nf = rj.RegimeModel(rj.Regression(), C(2))",
        "A = 2",
    ),
    "a unit": ("A = 1\nf = rj.Parameter('a', 1.0, unit=lambda _: A)", "A = 2"),
}
HARMLESS = {
    "the same again": ("A, B = 1.5, np.ones(2)\ndef f(): return A, B", "A, B = float('1.5'), np.ones(2)"),
    "another global": ("A = B = 1\ndef f(): return A", "B = 2"),
    "another attribute": ("A = types.SimpleNamespace(a=1, b=1)\ndef f(): return A.a", "A.b = 2"),
    "a count": ("A = 0\ndef f():\n global A; A += 1", "f()"),
    "a list of calls": ("A = []\ndef f(): A.append(1)", "f()"),
    "a memo": ("A = {}\ndef f(): A[len(A)] = 1", "f()"),
    "its own count": ("class C:\n calls = 0\n def __call__(self): self.calls += 1\nf = C()", "f()"),
    "a log": ("A = logging.getLogger('mine')\ndef f(): A.debug('')", "f()"),
    "a cycle": ("def f(): return g()\ndef g(): return f", "f()"),
}


def defined(text):
    names = {"__name__": "notebook"}
    exec(PRELUDE + text, names)
    return names


@pytest.mark.parametrize("way", [*WAYS, *HARMLESS])
def test_a_change_is_seen_however_it_is_reached_and_only_if_it_is_read(way):
    text, change = (WAYS | HARMLESS)[way]
    names = defined(text)
    before = Readings(names["f"])
    assert Readings(names["f"]) == before
    exec(change, names)
    assert (Readings(names["f"]) == before) == (way in HARMLESS)


OWN = """
DEGREES = 3.0
density = jax.jit(lambda y: jax.scipy.stats.t.logpdf(y, DEGREES))
def log_density(params, regime, y, x): return density(y - params["mean"])
def draw(params, regime, key, x): return params["mean"] + DEGREES + 0 * jax.random.normal(key)
"""


@pytest.fixture
def own(monkeypatch):
    """A user's module, and a model of its functions."""
    module = types.ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", module)
    exec(PRELUDE + OWN, vars(module))
    part = rj.CustomDensity(module.log_density, module.draw, [rj.Parameter("mean", 0.0)])
    return module, rj.RegimeModel(part, rj.Markov(1))


PARAMS, Y = {"mean": 0.0, "transition": [[1.0]]}, np.random.default_rng(0).normal(0, 2, 32)


def test_new_results_have_the_new_value_and_old_ones_never_do(own):
    module, model = own
    old = rj.evaluate(model, PARAMS, Y)
    module.DEGREES = 30.0
    assert_allclose(rj.evaluate(model, PARAMS, Y).contributions, stats.t.logpdf(Y, 30))
    assert_allclose(jax.jit(model.loglikelihood)(PARAMS, Y), stats.t.logpdf(Y, 30).sum())
    for use in (lambda: old.contributions, lambda: old.update(0.0), lambda: old.apply(Y), lambda: pickle.dumps(old)):
        with pytest.raises(RuntimeError, match=r"DEGREES\) has changed"):
            use()
    module.DEGREES = 3.0
    assert_allclose(old.contributions, stats.t.logpdf(Y, 3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::regimejax.FitWarning")
def test_no_result_goes_on_with_a_changed_model(own):
    module, model = own
    fit = rj.fit(model, Y, starts=1)
    backtest, profile = rj.backtest(model, Y, train=30, window="fixed", starts=1), fit.profile("mean", [-1.5, 1.5])
    module.DEGREES = 30.0
    uses = [
        backtest.value_at_risk,
        lambda: backtest.training,
        profile.interval,
        functools.partial(rj.bootstrap, fit, 4),
    ]
    for use in (*uses, functools.partial(fit.forecast, 1), functools.partial(fit.profile, "mean")):
        with pytest.raises(RuntimeError, match="has changed"):
            use()


def test_a_function_among_a_programs_arguments_is_traced_again_after_a_change():
    rate = [1.0]
    optimiser = optax.sgd(lambda _: rate[0])
    step = programs.Program(lambda own, gradient: own.update(gradient, own.init(gradient))[0], (0,))
    assert step(optimiser, np.ones(1)) == -1
    rate[0] = 2.0
    assert step(optimiser, np.ones(1)) == -2
