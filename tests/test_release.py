"""What a release exported, and the files that it wrote, hold in every later one."""

import functools
import json
import pathlib

import pytest
import surface

RELEASES = sorted((pathlib.Path(__file__).parent / "fixtures" / "released").glob("*.json"))
current = functools.cache(surface.describe)


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def assert_callable_as_before(name, before, now):
    """Old arguments keep their names, places and any defaults, and new ones are optional."""
    required = {argument[0] for argument in before if argument[2] is None}
    now = [[*argument[:2], None] if argument[0] in required else argument for argument in now]
    positional = [argument for argument in before if argument[1]]
    assert now[: len(positional)] == positional, name
    assert all(argument in now for argument in before), name
    assert all(argument in before or argument[2] is not None for argument in now), name


def test_names_and_their_arguments(released):
    for name, arguments in released["names"].items():
        assert name in current()["names"]
        if arguments is not None:
            assert_callable_as_before(name, arguments, current()["names"][name])


def assert_members_as_before(kind, before, now):
    assert set(before) <= set(now), kind
    for name, arguments in before.items():
        if arguments is not None:
            assert_callable_as_before(f"{kind}.{name}", arguments, now[name])


def test_attributes_of_results(released):
    for kind, members in released["results"].items():
        assert_members_as_before(kind, members, current()["results"][kind])


def test_a_users_subclass_has_all_that_it_had_and_need_write_no_more(released):
    for name, before in released.get("parts", {}).items():
        now = current()["parts"][name]
        assert_members_as_before(name, before["members"], now["members"])
        assert set(now["abstract"]) <= set(before["abstract"]), name


def test_flags(released):
    for flag, before in released["flags"].items():
        now = current()["flags"][flag]
        assert now["values"] == before["values"], flag
        assert not now["choices"] or set(before["choices"]) <= set(now["choices"]), flag


def test_saved_files_are_untouched(released):
    assert released["files"].items() <= current()["files"].items()
