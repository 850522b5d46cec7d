"""From flags to a model. Each flag comes from the declaration of a setting, so a new part needs nothing here."""

import argparse
import dataclasses
import typing
from typing import Any, Literal

from regimejax.cli.inputs import Options
from regimejax.models.base import Model
from regimejax.models.regime import RegimeModel
from regimejax.parts.catalogue import Flag, choices
from regimejax.parts.observation import Observable
from regimejax.parts.structure import Structure
from regimejax.parts.transition import Transition


def _alternatives(field: dataclasses.Field) -> tuple[Any, ...]:
    """The members of the union that a setting is annotated with."""
    is_union = typing.get_origin(field.type) not in (None, Literal)
    return typing.get_args(field.type) if is_union else (field.type,)


def _parts_for(field: dataclasses.Field) -> dict[str, type[Structure]]:
    """The parts that a setting may hold, by short name."""
    return choices(*(each for each in _alternatives(field) if isinstance(each, type) and issubclass(each, Structure)))


def _flagged(kind: type[Structure], note: str = "flag") -> dict[str, tuple[dataclasses.Field, Flag]]:
    """The settings that have flags, by the name under which argparse keeps their values."""
    flags = ((field, field.metadata.get(note)) for field in dataclasses.fields(kind))
    return {flag.name or field.name: (field, flag) for field, flag in flags if flag is not None}


def _inner_parts(kind: type[Structure]) -> list[tuple[str, str, type[Structure]]]:
    """Each setting that holds a part and has no flag, with a name and a class for it. That name is then the flag."""
    fields = (field for field in dataclasses.fields(kind) if "flag" not in field.metadata)
    return [(field.name, name, part) for field in fields for name, part in _parts_for(field).items()]


def _argument(name: str, field: dataclasses.Field, flag: Flag) -> tuple[str, dict[str, Any]]:
    """A flag's spelling, and what argparse needs to read it."""
    spelling, options = name.replace("_", "-"), dict[str, Any](dest=name)
    literals = [each for each in _alternatives(field) if typing.get_origin(each) is Literal]
    if field.type is bool and field.default:
        spelling, options["action"] = f"no-{spelling}", "store_false"
    elif field.type is bool:
        options["action"] = "store_true"
    elif literals:
        options["choices"] = typing.get_args(literals[0])
    elif parts := _parts_for(field):
        options["choices"] = tuple(parts)
    elif int in _alternatives(field):
        options["type"] = int
    return f"--{spelling}", options | flag.options


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the model").add_argument
    models, observations = choices(Transition, Model), choices(Observable)
    add("--model", choices=tuple(models), help="how regimes change (default: markov)")
    add(
        "--observation",
        choices=tuple(observations),
        help="what is observed (default: regression, or var for several series)",
    )
    owners: dict[str, list[str]] = {}
    arguments: dict[str, dict[str, Any]] = {}
    for owner, kind in (observations | models).items():
        inner = _inner_parts(kind)
        for each in (kind, *(part for _, _, part in inner)):
            for name, (field, flag) in _flagged(each).items():
                spelling, options = _argument(name, field, flag)
                known = arguments.setdefault(spelling, options | {"help": flag.help})
                if "choices" in options:  # parts that share a flag may each allow other values
                    known["choices"] = tuple(dict.fromkeys((*known["choices"], *options["choices"])))
                owners.setdefault(spelling, []).append(owner)
        switches = {name: f"{key} by {part.__name__}" for key, name, part in inner if name not in _flagged(part)}
        for name, text in (
            switches | {name: flag.help for name, (_, flag) in _flagged(kind, "without").items()}
        ).items():
            arguments[spelling := f"--{name.replace('_', '-')}"] = {"dest": name, "action": "store_true", "help": text}
            owners.setdefault(spelling, []).append(owner)
    for spelling, options in arguments.items():
        options["help"] = f"{', '.join(dict.fromkeys(owners[spelling]))}: {options['help']}"
        add(spelling, **options)


def _built(kind: type[Structure], options: Options) -> Any:
    settings: dict[str, Any] = {}
    for name, (field, flag) in _flagged(kind).items():
        if name in options:
            value = options.pop(name)
            settings[field.name] = value if flag.convert is None else flag.convert(value)
        elif field.default is dataclasses.MISSING:
            if flag.absent is None:
                raise ValueError(f"{kind.__name__} needs --{name.replace('_', '-')}: {flag.help}")
            settings[field.name] = flag.absent
    for name, (field, _) in _flagged(kind, "without").items():
        if options.pop(name, False):
            settings[field.name] = None
    for setting_name, name, part in _inner_parts(kind):
        if name in options and setting_name not in settings:
            settings[setting_name] = _built(part, options)
            options.pop(name, None)
    return kind(**settings)


def _usual_observation(choice: str, series: int) -> str:
    if series == 1:
        return "regression"
    return "panel" if choice == "latent" else "var"


def model(options: Options, series: int) -> Model:
    """The model that the flags describe. Any flag that it has no use for is refused."""
    choice = options.pop("model", "markov")
    if choice in choices(Model):
        built = _built(choices(Model)[choice], options)
    else:
        observation = choices(Observable)[options.pop("observation", _usual_observation(choice, series))]
        built = RegimeModel(_built(observation, options), _built(choices(Transition)[choice], options))
        if options.get("regimes") == built.transition.traits.regimes:  # one that is not a setting may still be stated
            del options["regimes"]
    if options:
        given = [f"no_{name}" if value is False else name for name, value in options.items()]
        flags = ", ".join("--" + name.replace("_", "-") for name in given)
        raise ValueError(f"{flags} does not apply to {built}; drop it or choose another --model")
    return built
