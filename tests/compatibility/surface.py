"""Prints what programs can rely on in the tree that it runs in: public names with their arguments, and flags."""

import enum
import inspect
import itertools
import json

import pydantic
import typer.main

import emulator.cli
import scheduler
import scheduler.cli
import scheduler.mdp


def arguments(function):
    """For each: whether it can be given by position and by name, and its default, or None if it is required."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return {}
    return {
        each.name: {
            "position": place if each.kind <= each.POSITIONAL_OR_KEYWORD else None,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for place, each in enumerate(parameters)
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }


def members(name, kind):
    for base in kind.__mro__:
        if base.__module__.startswith("scheduler"):
            for member in {*vars(base), *inspect.get_annotations(base)} - {"model_config"}:
                if not member.startswith("_") or member in ("__len__", "__iter__", "__enter__"):
                    value = getattr(kind, member, None)
                    yield f"{name}.{member}", arguments(value) if inspect.isfunction(value) else {}


def names():
    for module in (scheduler, scheduler.mdp):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            if not inspect.isclass(value):
                yield name, arguments(value)
                continue
            # What makes a `Stream`, a result or an enum's member is not the caller's business.
            yield name, {} if short == "Stream" or issubclass(value, enum.Enum) else arguments(value)
            yield from members(name, value)
            if issubclass(value, enum.Enum):
                yield from ((f"{name}.{each.name} = {each.value}", {}) for each in value)
            if not issubclass(value, pydantic.BaseModel):
                yield from ((f"{name} is a {base.__name__}", {}) for base in value.__mro__[1:-1])


def flags(name, command):
    yield name
    places = itertools.count()
    for each in command.params:
        is_option = each.opts[0].startswith("-")
        for spelling in each.opts if is_option else [f"argument {next(places)}"]:
            yield f"{name} {spelling}"
        if each.envvar:
            yield f"{name} ${each.envvar}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {word}", inner)


def all_flags():
    programs = ("swim-scheduler", scheduler.cli.app), ("swim-emulator", emulator.cli.app)
    return [flag for name, app in programs for flag in flags(name, typer.main.get_command(app))]


if __name__ == "__main__":
    print(json.dumps({"package": scheduler.__file__, "names": dict(names()), "flags": all_flags()}))
