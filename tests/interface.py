"""All that a program may rely on, as a flat list. A release keeps its own in `tests/data/`."""

import dataclasses
import inspect
import typing

import owrcli
from owrcli.cli import owr
from owrcli.formats.tables import ALL_TABLES
from owrcli.simulation.scenes import SCENES


def _fields(kind, path):
    for inner in typing.get_args(kind):
        yield from _fields(inner, path)
    if dataclasses.is_dataclass(kind):
        for name, hint in typing.get_type_hints(kind).items():
            yield f"{path}.{name}"
            yield from _fields(hint, f"{path}.{name}")


def _parameters(function, name):
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        yield f"{name}({one.name})"
        if one.default is not one.empty:
            yield f"{name}({one.name}={one.default!r})"
        if one.kind != one.KEYWORD_ONLY:
            yield f"{name}({one.name}) at {place}"


def _members(kind, path):
    if kind is owrcli.Recording:  # users make no other object themselves
        yield from _parameters(kind.__init__, path)
    for name, member in vars(kind).items():
        if not name.startswith("_"):
            yield f"{path}.{name}"
            if inspect.isfunction(member):
                yield from _parameters(member, f"{path}.{name}")


def interface():
    for name, command in owr.commands.items():
        for option in command.params:
            for flag in (flag for flag in option.opts if flag.startswith("-")):
                yield f"owr {name} {flag}" + " VALUE" * (not option.is_flag)
                yield from (f"owr {name} {flag}={c}" for c in getattr(option.type, "choices", ()))
    yield from (f"owr simulate {scene}" for scene in SCENES)
    yield from (f"{t.name} column {column.name}" for t in ALL_TABLES for column in t.columns)
    for name in owrcli.__all__:
        yield name
        yield from _fields(thing := getattr(owrcli, name), name)
        if inspect.isfunction(thing):
            yield from _parameters(thing, name)
        elif thing in (owrcli.Recording, owrcli.Calibration):
            yield from _members(thing, name)


if __name__ == "__main__":
    print("\n".join(interface()))
