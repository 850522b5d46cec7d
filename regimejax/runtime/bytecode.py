"""The names that a Python function reads and writes, from its bytecode."""

import dis
import functools
import types
from typing import NamedTuple

_VARIABLES = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"}
_ATTRIBUTES = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"}
_ASSIGNMENTS = {"STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"}
_MUTATORS = {"add", "append", "appendleft", "clear", "extend", "insert", "pop", "setdefault", "update"}


class Names(NamedTuple):
    variables: frozenset[str]
    """Those that are not its own."""
    attributes: frozenset[str]
    written: frozenset[str]
    """The variables and attributes that it assigns or adds to, as it would a count of its calls or a memo."""


def _changed_in_place(steps: list[dis.Instruction]) -> set[str]:
    """In `log.calls[0] += 1` and `log.calls.append(1)`, that is the last name loaded from where the change starts."""
    latest: dict[tuple, str] = {}
    changed = set()
    for step in steps:
        start = (step.positions.lineno, step.positions.col_offset) if step.positions else ()
        is_change = step.opname == "STORE_SUBSCR" or (step.opname in _ATTRIBUTES and step.argval in _MUTATORS)
        if is_change and start in latest:
            changed.add(latest[start])
        elif step.opname in _VARIABLES | _ATTRIBUTES:
            latest[start] = step.argval
    return changed


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> Names:
    """With those of the functions that are defined within it."""
    steps = list(dis.get_instructions(code))
    variables = {step.argval for step in steps if step.opname in _VARIABLES}
    attributes = {step.argval for step in steps if step.opname in _ATTRIBUTES}
    written = {step.argval for step in steps if step.opname in _ASSIGNMENTS} | _changed_in_place(steps)
    for constant in code.co_consts:
        if isinstance(constant, str):  # as `getattr` takes
            attributes.add(constant)
        elif isinstance(constant, types.CodeType):
            for own, inner in zip((variables, attributes, written), names_in(constant), strict=True):
                own |= inner
    local = set(code.co_cellvars)
    return Names(frozenset(variables - local), frozenset(attributes), frozenset(written - local))
