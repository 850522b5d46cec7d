"""Write docs/api.md and docs/api-parts.md from the docstrings, which are in Google's style."""

import dataclasses
import functools
import inspect
import pathlib
from collections.abc import Iterator, Sequence
from typing import Any

import griffe

import regimejax as rj
from regimejax import filters, parts
from regimejax.engines.forecast import Forecasted
from regimejax.engines.outputs import Filtered, Simulated, Smoothed
from regimejax.estimation.maximize import Maximum
from regimejax.filters.hamilton import HamiltonFiltered, HamiltonSmoothed
from regimejax.filters.kim import KimFiltered, KimSmoothed
from regimejax.hypotheses.breaks import BreakTests
from regimejax.hypotheses.verdict import Verdict
from regimejax.parameters.constraints import Constraint
from regimejax.parts.structure import Structure
from regimejax.results.many import Fits, Forecasts
from regimejax.results.profile import Profile
from regimejax.results.summary import SideBySide, Summary
from regimejax.workflows.backtest import Backtest
from regimejax.workflows.backtest.portfolio import Portfolio
from regimejax.workflows.parameterizing import Bijection
from regimejax.workflows.selection import Selection
from regimejax.workflows.studies.bootstrap import Bootstrap
from regimejax.workflows.studies.study import Study

FOLDER = pathlib.Path(__file__).parent
EXPORTED = [getattr(rj, name) for name in rj.__all__ if name not in ("filters", "parts")]
FILTERS = [getattr(filters, name) for name in filters.__all__]
PARTS = [getattr(parts, name) for name in parts.__all__]
PROTOCOLS = (parts.Observation, parts.Transition, parts.ErrorLaw, parts.Volatility)
RETURNED = (
    *(HamiltonFiltered, HamiltonSmoothed, KimFiltered, KimSmoothed, Forecasted, Bijection),
    *(Filtered, Smoothed, Simulated, Maximum, Summary, SideBySide, Profile),
    *(Fits, Forecasts, Study, Bootstrap, Verdict, BreakTests, Selection, Backtest, Portfolio),
)
LISTS = {griffe.DocstringSectionKind.parameters: "Arguments", griffe.DocstringSectionKind.attributes: "Attributes"}


def signature(function: Any) -> str:
    """The arguments and their defaults, without annotations."""
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def settings(kind: Any) -> str:
    shown = (f.name + ("" if f.default is dataclasses.MISSING else f"={f.default!r}") for f in dataclasses.fields(kind))
    return f"({', '.join(shown)})"


def sections(thing: Any) -> list[griffe.DocstringSection]:
    return griffe.parse_google(griffe.Docstring(thing.__doc__), warnings=False)


def rendered(section: griffe.DocstringSection) -> str:
    if section.kind is griffe.DocstringSectionKind.text:
        return section.value
    if section.kind not in LISTS:
        raise ValueError(f"a docstring may have only text, Args and Attributes, not {section.as_dict()}")
    items = (f"- `{item.name}`: {' '.join(item.description.split())}" for item in section.value)
    return "\n".join([f"{LISTS[section.kind]}:\n", *items])


def prose(thing: Any) -> str:
    return "\n\n".join(map(rendered, sections(thing)))


def _is_protocol(kind: type) -> bool:
    return kind in PARTS or kind.__module__.startswith("regimejax.parts.capabilities")


def members(kind: type) -> Iterator[str]:
    """Documented methods and properties, with those of bases that have no entry of their own."""
    if issubclass(kind, Constraint) or kind in (parts.Declaration, parts.DataScale, parts.WeightRule):
        return  # parts build or read these, and leave their methods to the search
    listed = {*RETURNED, *EXPORTED, *PARTS} - {kind}
    for base in kind.__mro__:
        if base in listed or base is Structure or not base.__module__.startswith("regimejax"):
            return
        if base is not kind and base.__doc__:
            yield from (rendered(each) for each in sections(base) if LISTS.get(each.kind) == "Attributes")
        for name, member in vars(base).items():
            is_property = isinstance(member, property | functools.cached_property)
            if name.startswith("_") or not (is_property or inspect.isroutine(member)):
                continue
            if kind not in PARTS and any(_is_protocol(each) and name in vars(each) for each in kind.__mro__):
                continue  # the protocol's entry documents it
            call = "" if is_property else signature(getattr(base, name))
            required = " (required)" if getattr(member, "__isabstractmethod__", False) else ""
            yield f"**`.{name}{call}`**{required}\n\n{prose(getattr(base, name))}"


def entry(thing: Any, prefix: str) -> str:
    if not inspect.isclass(thing):
        return f"### `{prefix}{thing.__name__}{signature(thing)}`\n\n{prose(thing)}"
    is_built = prefix and dataclasses.is_dataclass(thing) and thing is not rj.Model and not inspect.isabstract(thing)
    call = settings(thing) if is_built else ""
    return "\n\n".join([f"### `{prefix}{thing.__name__}{call}`", prose(thing), *members(thing)])


def _page(title: str, chapters: list[tuple[str, Sequence[Any], str]]) -> str:
    blocks = [f"# {title}", "`make api` builds this page from the docstrings."]
    for heading, things, prefix in chapters:
        blocks += [f"## {heading}", *(entry(thing, prefix) for thing in things)]
    return "\n\n".join(blocks) + "\n"


def pages() -> dict[pathlib.Path, str]:
    """The text of each page."""
    main = [
        ("Functions", [thing for thing in EXPORTED if not inspect.isclass(thing)], "rj."),
        ("Classes", [thing for thing in EXPORTED if inspect.isclass(thing)], "rj."),
        ("Filters", FILTERS, "rj.filters."),
        ("Other results", RETURNED, ""),
    ]
    others = [thing for thing in PARTS if thing not in PROTOCOLS]
    sets = [thing for thing in others if inspect.isclass(thing) and issubclass(thing, Constraint | parts.WeightRule)]
    own = [
        ("Protocols", PROTOCOLS, "parts."),
        ("Capabilities", [thing for thing in others if _is_capability(thing)], "parts."),
        ("Values and helpers", [thing for thing in others if not (_is_capability(thing) or thing in sets)], "parts."),
        ("Constraints", sets, "parts."),
    ]
    return {FOLDER / "api.md": _page("API reference", main), FOLDER / "api-parts.md": _page("Parts reference", own)}


def _is_capability(thing: Any) -> bool:
    return inspect.isclass(thing) and inspect.isabstract(thing)


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
