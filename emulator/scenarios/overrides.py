"""Keys of a scenario that are given on the command line, as KEY=VALUE."""

import copy
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from emulator.scenarios.scenario import Scenario, as_written
from emulator.scenarios.settings import Radio
from scheduler.errors import InputError
from scheduler.files.cell_file import CELL_KEYS
from scheduler.files.complaints import at
from scheduler.files.text import expand_range
from scheduler.model.cell import parse_duration, suggestion

# Two ways to say one thing, so that setting either takes the other away.
_RIVALS = {"sources": "source_ids", "source_ids": "sources"}
# Each value is a whole comparison. A longer range is a slip of the finger.
_MOST_VALUES = 200
_CELL_SLOT = "slot_duration"
_CLOCK_SLOT = "emulator.slot_duration"
# A step of a key: a text in quotes, or else a word, which may hold the slash of a name such as vehicle/agv-3.
_STEP = re.compile(r""""[^"]*"|'[^']*'|([\w/-]+)""")


def overridden(scenario: Scenario, settings: Iterable[str]) -> Scenario:
    """A key is a dotted path as in the file. `emulator.` may be left out, unless the cell has the same key.

    A list's entry goes by its name, or if it has none by its position. The value `none` restores the default.
    """
    written = copy.deepcopy(scenario.written) or _written(scenario)
    for setting in settings:
        with at(setting):
            _put(written, *_parse_setting(setting))
    return as_written(scenario, {"name": scenario.cell.name, **written})


def slot_duration_of(settings: Iterable[str]) -> float | None:
    """The seconds that the settings give a slot, which a survey needs before it is read. The clock's go first."""
    given = {}
    for setting in settings:
        with at(setting):
            path, value = _parse_setting(setting)
            place = ".".join(path).lower()
            if place in (_CLOCK_SLOT, _CELL_SLOT):
                if isinstance(value, int | float):
                    raise InputError("needs a unit; write the number and its unit, such as 1ms or 500us")
                given[place] = None if value is None else parse_duration(value)
    return given.get(_CLOCK_SLOT) or given.get(_CELL_SLOT)


def _parse_setting(setting: str) -> tuple[list[str], Any]:
    """The whole path of KEY=VALUE in a file, and its value."""
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError("write KEY=VALUE, such as epoch_slots=20")
    path = _path(key)
    keys = [*CELL_KEYS, *Radio.model_fields]
    if path[0] not in keys:
        raise InputError(f"unknown key {path[0]!r}; {suggestion(path[0], keys)}")
    return path if path[0] in CELL_KEYS else ["emulator", *path], _value(text)


def swept_values(sweep: str) -> tuple[str, list[str]]:
    """The key and the values of KEY=a,b,c. A value may be a range such as 4-8, or a list in brackets."""
    key, _, text = sweep.partition("=")
    words = [word.strip() for word in re.findall(r"""(?:\[[^\]]*\]|"[^"]*"|[^,])+""", text)]
    values = list(dict.fromkeys(value for word in words if word for value in expand_range(word)))
    if not values:
        raise InputError("write KEY=a,b,c, such as feedback_delay=0,2,4 or channel_types.NAME.count=4-8")
    if _path(key) == ["policy"]:
        raise InputError("every value is run with each policy; list them with --policies")
    if len(values) > _MOST_VALUES:
        raise InputError(f"{len(values):,} values exceed the limit of {_MOST_VALUES}; list fewer")
    return key.strip(), values


def _written(scenario: Scenario) -> dict[str, Any]:
    """The keys of a file that would describe the scenario."""
    written = scenario.cell.model_dump(mode="json", exclude_none=True)
    if scenario.cell.slot_duration:
        written["slot_duration"] = f"{scenario.cell.slot_duration:.9f}s"
    return written | {"emulator": scenario.radio.model_dump(mode="json", exclude_unset=True, exclude_none=True)}


def _path(key: str) -> list[str]:
    quoted = _STEP.sub(lambda step: f'"{step[1]}"' if step[1] else step[0], key)
    try:
        table, path = tomllib.loads(f"{quoted} = 0"), []
    except tomllib.TOMLDecodeError:
        table = {}
    if len(table) != 1:
        raise InputError("cannot read the key; put a name with spaces or dots in double quotes")
    while isinstance(table, dict) and table:
        step, table = next(iter(table.items()))
        path.append(step)
    return [path[0].lower().replace("-", "_"), *path[1:]]


def _value(text: str) -> Any:
    """As TOML has it, but a text needs no quotes, and 0,05 is a number."""
    text = re.sub(r"^\s*0,([0-9]+)\s*$", r"0.\1", text)
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return None if text.strip().lower() == "none" else text.strip()


def _put(holder: Any, path: list[str], value: Any) -> None:
    step: Any = path[0].lower()
    if isinstance(holder, list):
        step = _position(holder, path[0])
    elif not isinstance(holder, dict):
        raise InputError(f"{step!r} follows a plain value, which has no keys")
    if len(path) > 1:
        _put(holder[step] if isinstance(holder, list) else holder.setdefault(step, {}), path[1:], value)
    elif value is not None:
        holder[step] = value
        # An event may have both.
        if isinstance(holder, dict) and step in _RIVALS and "name" in holder:
            holder.pop(_RIVALS[step], None)
    elif isinstance(holder, list) or step in holder:
        del holder[step]
        if isinstance(holder, dict) and step == "age_limit":
            holder.pop("limit_share", None)


def _position(entries: list[Any], step: str) -> int:
    names = [
        each.get("name", str(place)) if isinstance(each, dict) else str(place) for place, each in enumerate(entries)
    ]
    if step not in names:
        raise InputError(f"the list has no entry {step!r}; {suggestion(step, map(str, names))}")
    return names.index(step)
