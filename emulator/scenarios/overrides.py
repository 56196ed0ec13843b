"""Keys of a scenario that are given on the command line, as KEY=VALUE."""

import tomllib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from emulator.scenarios.scenario import Scenario
from emulator.scenarios.settings import Radio
from scheduler.cell import Cell, parse, suggestion
from scheduler.errors import InputError
from scheduler.files.text import at


def overridden(scenario: Scenario, settings: Iterable[str]) -> Scenario:
    """A key is a dotted path as in the file. `emulator.` may be left out, unless the cell has the same key.

    A list's entry goes by its name, or if it has none by its position. The value `none` restores the default.
    """
    cell, radio = scenario.cell.model_dump(mode="json"), scenario.radio.model_dump(mode="json", exclude_unset=True)
    keys = [*Cell.model_fields, *Radio.model_fields]
    for setting in settings:
        with at(f"--set {setting}"):
            key, equals, text = setting.partition("=")
            if not equals:
                raise InputError("write KEY=VALUE, such as epoch_slots=20")
            path = _path(key)
            if path[0] not in keys and not (path[0] == "emulator" and path[1:]):
                raise InputError(f"unknown key {path[0]!r}; {suggestion(path[0], keys)}")
            if path[0] in Cell.model_fields:
                _put(cell, path, _value(text))
            else:
                _put(radio, [step.lower() for step in path[path[0] == "emulator" :]], _value(text))
    return replace(scenario, cell=parse(Cell, cell), radio=parse(Radio, radio)).checked()


def _path(key: str) -> list[str]:
    try:
        table, path = tomllib.loads(f"{key} = 0"), []
    except tomllib.TOMLDecodeError:
        table = {}
    if len(table) != 1:
        raise InputError("cannot read the key; put a name with spaces or dots in double quotes")
    while isinstance(table, dict) and table:
        step, table = next(iter(table.items()))
        path.append(step)
    return [path[0].replace("-", "_"), *path[1:]]


def _value(text: str) -> Any:
    """As TOML has it, but a text needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return None if text.strip().lower() == "none" else text.strip()


def _put(holder: Any, path: list[str], value: Any) -> None:
    step: Any = path[0]
    if isinstance(holder, list):
        step = _position(holder, path[0])
    elif not isinstance(holder, dict):
        raise InputError(f"{step!r} follows a plain value, which has no keys")
    if len(path) > 1:
        _put(holder[step] if isinstance(holder, list) else holder.setdefault(step, {}), path[1:], value)
    elif value is not None:
        holder[step] = value
    elif isinstance(holder, list) or step in holder:
        del holder[step]


def _position(entries: list[Any], step: str) -> int:
    names = [
        each.get("name", str(place)) if isinstance(each, dict) else str(place) for place, each in enumerate(entries)
    ]
    if step not in names:
        raise InputError(f"the list has no entry {step!r}; {suggestion(step, map(str, names))}")
    return names.index(step)
