"""What a user's editor and type checker can see."""

import functools
import importlib.resources
import inspect
import typing

import pytest

import regimejax as rj
from regimejax import filters, parts

MODULES = (rj, filters, parts)
EXPORTED = [each for module in MODULES for name in module.__all__ if (each := getattr(module, name)) not in MODULES]


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("regimejax")


def returns_of(kind):
    """The return annotation of each public method and property."""
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property):
            member = member.fget
        elif isinstance(member, functools.cached_property):
            member = member.func
        if not name.startswith("_") and inspect.isfunction(member) and is_ours(member):
            yield f"{kind.__name__}.{name}", member.__annotations__.get("return", typing.Any)


def reachable():
    """What the exported names return, and what those results return in turn."""
    found, queue = {}, list(EXPORTED)
    for thing in queue:
        if inspect.isclass(thing):
            returns = dict(returns_of(thing))
        else:
            returns = {thing.__name__: thing.__annotations__.get("return", typing.Any)}
        found |= returns
        for hint in returns.values():
            kinds = (each for each in (hint, *typing.get_args(hint)) if inspect.isclass(each))
            queue += [kind for kind in kinds if is_ours(kind) and kind not in queue]
    return found


def test_the_package_says_that_it_is_typed():
    assert importlib.resources.files("regimejax").joinpath("py.typed").is_file()


def test_nothing_public_returns_any():
    # ArviZ's container is of another class in each of its major versions.
    assert [name for name, hint in reachable().items() if hint is typing.Any] == ["Posterior.to_arviz"]


@pytest.mark.parametrize("name", ["Fit.forecast", "Forecast.quantile", "Study.summary", "Posterior.table"])
def test_results_are_reached_through_annotations(name):
    assert name in reachable()
