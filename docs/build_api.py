"""Write docs/api.md from the docstrings."""

import dataclasses
import functools
import inspect
import pathlib
import re
from collections.abc import Iterator
from typing import Any

import regimejax as rj
from regimejax.estimation.local import Maximum
from regimejax.models.outputs import Filtered, Simulated, Smoothed
from regimejax.results.summary import SideBySide, Summary
from regimejax.studies.backtest import Backtest
from regimejax.studies.bootstrap import Bootstrap
from regimejax.studies.study import Study
from regimejax.studies.verdict import Verdict

PAGE = pathlib.Path(__file__).with_name("api.md")
RETURNED = (Filtered, Smoothed, Simulated, Maximum, Summary, SideBySide, Study, Bootstrap, Verdict, Backtest)


def signature(function: Any) -> str:
    """The arguments and their defaults, without annotations."""
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def settings(kind: Any) -> str:
    shown = (f.name + ("" if f.default is dataclasses.MISSING else f"={f.default!r}") for f in dataclasses.fields(kind))
    return f"({', '.join(shown)})"


def prose(thing: Any) -> str:
    """A docstring as Markdown, with its arguments and attributes as lists."""
    text = re.sub(r"^(Args|Attributes|Raises|Returns):\n", r"\1:\n\n", inspect.cleandoc(thing.__doc__), flags=re.M)
    return re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.M).replace("\n        ", "\n  ")


def members(kind: type) -> Iterator[str]:
    """Public methods and properties, with those of bases that have no entry of their own."""
    listed = {*RETURNED, *(getattr(rj, name) for name in rj.__all__)} - {kind}
    for base in kind.__mro__:
        if base in listed or not base.__module__.startswith("regimejax"):
            return
        if base is not kind and "Attributes:" in (base.__doc__ or ""):
            yield "Attributes:" + prose(base).partition("Attributes:")[2]
        for name, member in vars(base).items():
            is_property = isinstance(member, property | functools.cached_property)
            if not name.startswith("_") and (is_property or inspect.isroutine(member)):
                call = "" if is_property else signature(getattr(base, name))
                yield f"**`.{name}{call}`**\n\n{prose(getattr(base, name))}"


def entry(thing: Any, prefix: str) -> str:
    if not inspect.isclass(thing):
        return f"### `{prefix}{thing.__name__}{signature(thing)}`\n\n{prose(thing)}"
    call = settings(thing) if prefix and dataclasses.is_dataclass(thing) and thing is not rj.Model else ""
    return "\n\n".join([f"### `{prefix}{thing.__name__}{call}`", prose(thing), *members(thing)])


def page() -> str:
    exported = [getattr(rj, name) for name in rj.__all__]
    parts = ["# API reference", "`make api` builds this page from the docstrings."]
    for title, things, prefix in (
        ("Functions", [thing for thing in exported if not inspect.isclass(thing)], "rj."),
        ("Classes", [thing for thing in exported if inspect.isclass(thing)], "rj."),
        ("Other results", RETURNED, ""),
    ):
        parts += [f"## {title}", *(entry(thing, prefix) for thing in things)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
