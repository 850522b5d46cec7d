"""The machine code of one function for one set of shapes, from disk or from the compiler."""

import contextlib
import functools
import gc
import hashlib
import math
import os
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from regimejax.runtime import compiler, disk, identity, tasks
from regimejax.runtime.threads import interruptibly, is_main

# Full optimisation takes about four times as long as the quick level, and saves five sixths of the running time.
# Buying it once half its price has been wasted keeps the total within a small factor of the best choice in hindsight.
_PATIENCE = 2.0
# Only one thread can trace at a time anyway. If they take turns, the first compiles while the second reuses its work.
_tracing = threading.RLock()
_BRIEF = 0.01  # seconds. Code that last ran within them is not worth handing to another thread.
_LONG_COMPILATION = 0.5  # seconds. A shorter one frees too little memory to be worth returning.
_compiling = threading.local()
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


def _note_hit(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _compiling.was_cached = True


def _compiled(lowered: Any, options: dict[str, Any]) -> tuple[Any, bool]:
    """The code, and whether it came from JAX's own cache on disk. Such code is serialised without its kernels."""
    _compiling.was_cached = False
    return lowered.compile(options), _compiling.was_cached


jax.monitoring.register_event_listener(_note_hit)


def _on_host(results: Any) -> Any:
    """A launch that was brief the last time may be long now, so the main thread waits for it only for so long."""
    leaves, tree = jax.tree.flatten(results)
    deadline = time.perf_counter() + _BRIEF
    while not tasks.is_brief.get() and is_main() and leaves and not leaves[-1].is_ready():
        if time.perf_counter() > deadline:
            interruptibly(leaves[-1].block_until_ready)
        _give_way()
    return jax.tree.unflatten(tree, map(np.asarray, leaves))


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines only when it first lowers a call to one. Loaded code would crash without them."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))


def _described(lowered: Any) -> str | None:
    """A user's function is known by the operations that it was traced to, unless it calls back into Python.

    Their text leaves out the arguments that go unused, whose shapes the loaded code still insists on. From JAX 0.12 it
    also leaves out the values of large constants, which are stored with the code. JAX has no public way to ask for
    those, and should this one go, it is safe to store nothing.
    """
    text, constants = lowered.as_text(), getattr(getattr(lowered, "_lowering", None), "const_args", None)
    if "callback" in text or constants is None:
        return None
    if any(jax.dtypes.issubdtype(each.dtype, jax.dtypes.extended) for each in constants):
        return None
    arguments = [(each.shape, each.dtype) for each in jax.tree.leaves(lowered.args_info)]
    values = [hashlib.sha256(np.asarray(each).tobytes()).hexdigest() for each in constants]
    return f"{lowered.in_tree}{arguments}{values}{lowered.out_tree}{text}"


class Executable:
    """Compiled quickly at first, and again in full once it has run for long enough to repay that."""

    def __init__(self, lower: Callable[[], Any], description: str | None, work: str) -> None:
        self._lower, self._description, self._work = lower, description, work
        self._lock = threading.Lock()
        self._code: Any = None
        self._lowered: Any = None
        """Kept beside quick code, so that replacing it needs no second trace."""
        self._allowance: float | None = None
        """The seconds that quick code may still run, or None for code that will not be replaced."""
        self._entry: str | None = None
        """The name on disk of code that was loaded from there."""
        self._seconds = math.inf
        """What the last run took."""

    def _traced(self) -> Any:
        """Tracing makes millions of objects, and collecting among them would take a quarter of its time."""
        with _tracing:
            collecting = gc.isenabled()
            gc.disable()
            try:
                return self._lower()
            finally:
                if collecting:
                    gc.enable()

    def _name(self, lowered: Any) -> str | None:
        description = self._description or _described(lowered)
        return None if description is None else identity.name_for(description)

    def _load(self, name: str, level: int) -> bool:
        # An entry that passed its checksum can still be one that this JAX refuses, in any number of ways.
        with contextlib.suppress(Exception):
            if (entry := disk.load(name := f"{name}-{level}")) is not None:
                (code, inputs, outputs), devices, allowance = entry
                if b"lapack_" in code:
                    _link_lapack()
                chosen = [jax.devices()[number] for number in devices]
                self._code = serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=chosen)
                self._allowance, self._entry = allowance, name
                return True
        return False

    def _store(self, name: str, level: int) -> None:
        with contextlib.suppress(Exception):  # not every backend can serialise every program
            devices = [jax.devices().index(each) for each in self._code.runtime_executable().local_devices()]
            disk.store(f"{name}-{level}", (serialize_executable.serialize(self._code), devices, self._allowance))

    def _build(self, level: int, may_load: bool = True) -> None:
        lowered = self._lowered or (self._traced() if self._description is None else None)
        name = self._name(lowered) if disk.folder() else None
        if name and may_load and any(self._load(name, each) for each in dict.fromkeys([compiler.FULL, level])):
            return
        with tasks.compiling():
            lowered = lowered or self._traced()
            tasks.stop_if_cancelled()
            began, options = time.perf_counter(), compiler.options(level, self._work)
            self._code, was_cached = _compiled(lowered, options)
        self._entry, seconds = None, time.perf_counter() - began
        self._allowance = _PATIENCE * seconds if level == compiler.QUICK else None
        self._lowered = lowered if level == compiler.QUICK else None
        if name and not was_cached:
            self._store(name, level)
        if level == compiler.FULL and compiler.has_tiers() and seconds > _LONG_COMPILATION:
            compiler.return_memory()

    def prepare(self, optimised: bool) -> None:
        """Have code at hand. Threads that want the same wait for the first."""

        def is_wanting() -> bool:
            return self._code is None or (optimised and self._allowance is not None)

        def build() -> None:
            with self._lock:
                if is_wanting():
                    self._build(compiler.QUICK if compiler.has_tiers() and not optimised else compiler.FULL)

        if is_wanting():
            interruptibly(build)

    def _optimise(self) -> None:
        """One thread recompiles, and the others carry on with the quick code."""
        if self._lock.acquire(blocking=False):
            try:
                self._build(compiler.FULL)
            finally:
                self._lock.release()

    def _run(self, arguments: tuple) -> Any:
        """Loaded code that fails is dropped from the disk, and compiled again."""
        was_loaded = self._entry is not None
        try:
            return _on_host(self._code(*arguments))
        except jax.errors.JaxRuntimeError:
            if not was_loaded:
                raise
        with self._lock:
            if self._entry is not None:
                disk.drop(self._entry)
                self._build(compiler.FULL if self._allowance is None else compiler.QUICK, may_load=False)
        return self._run(arguments)

    def __call__(self, *arguments: Any) -> Any:
        """The results as NumPy arrays, on which nothing that the caller does will compile."""
        tasks.stop_if_cancelled()
        if (self._allowance or 0) < 0:
            interruptibly(self._optimise)
        began = time.perf_counter()
        result = self._run(arguments) if self._seconds < _BRIEF else interruptibly(lambda: self._run(arguments))
        self._seconds = time.perf_counter() - began
        if (allowance := self._allowance) is not None:
            self._allowance = allowance - self._seconds
        return result
