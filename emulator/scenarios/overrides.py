"""Changes a scenario by *settings* from the command line, each of which is a text KEY=VALUE.

A key is a dotted *path* of *steps* into the tables and lists of a scenario file, such as groups.drives.sources. The
settings are applied to the file's keys, which are then parsed again.
"""

import copy
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from emulator.scenarios.scenario import Scenario, with_file_keys
from emulator.scenarios.settings import Radio
from scheduler.errors import InputError
from scheduler.files.cell_file import CELL_KEYS
from scheduler.files.error_context import at
from scheduler.files.text import expand_range
from scheduler.model.durations import parse_duration
from scheduler.model.validation import suggestion

# A group gives its sources by one of these two keys, so setting either removes the other.
_ALTERNATIVE_KEYS = {"sources": "source_ids", "source_ids": "sources"}
# Each value of a sweep costs a whole comparison, so a longer range is taken for a typing mistake.
_MAX_SWEPT_VALUES = 200
_CELL_SLOT_KEY = "slot_duration"
_CLOCK_SLOT_KEY = "emulator.slot_duration"
# A step is a text in quotes, or else a word, which may hold the slash of a name such as vehicle/agv-3.
_STEP = re.compile(r""""[^"]*"|'[^']*'|([\w/-]+)""")


def overridden(scenario: Scenario, settings: Iterable[str]) -> Scenario:
    """A checked copy of the scenario with the settings applied.

    A key may leave out `emulator.`, unless the cell has a key of the same name. A list's entry is addressed by its
    name, or by its position if it has none. The value `none` restores the default.
    """
    written = copy.deepcopy(scenario.written) or _file_keys(scenario)
    for setting in settings:
        with at(setting):
            _put(written, *_parse_setting(setting))
    return with_file_keys(scenario, {"name": scenario.cell.name, **written})


def slot_duration_of(settings: Iterable[str]) -> float | None:
    """The length of a slot in seconds, if the settings give one. A survey needs it before it can be read.

    `emulator.slot_duration`, which is that of a run in real time, overrides the cell's `slot_duration`.
    """
    given = {}
    for setting in settings:
        with at(setting):
            path, value = _parse_setting(setting)
            place = ".".join(path).lower()
            if place in (_CLOCK_SLOT_KEY, _CELL_SLOT_KEY):
                if isinstance(value, int | float):
                    raise InputError("needs a unit; write the number and its unit, such as 1ms or 500us")
                given[place] = None if value is None else parse_duration(value)
    return given.get(_CLOCK_SLOT_KEY) or given.get(_CELL_SLOT_KEY)


def _parse_setting(setting: str) -> tuple[list[str], Any]:
    """Split KEY=VALUE into the full path in a scenario file, with `emulator` put in where needed, and the value."""
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError("write KEY=VALUE, such as epoch_slots=20")
    path = _parse_path(key)
    keys = [*CELL_KEYS, *Radio.model_fields]
    if path[0] not in keys:
        raise InputError(f"unknown key {path[0]!r}; {suggestion(path[0], keys)}")
    if path[0] not in CELL_KEYS:
        path = ["emulator", *path]
    return path, _parse_value(text)


def swept_values(sweep: str) -> tuple[str, list[str]]:
    """Split KEY=a,b,c into the key and its distinct values. A value may be a range such as 4-8, or a bracketed list."""
    key, _, text = sweep.partition("=")
    # A comma inside brackets or quotes does not separate values.
    words = [word.strip() for word in re.findall(r"""(?:\[[^\]]*\]|"[^"]*"|[^,])+""", text)]
    values = list(dict.fromkeys(value for word in words if word for value in expand_range(word)))
    if not values:
        raise InputError("write KEY=a,b,c, such as feedback_delay=0,2,4 or channel_types.NAME.count=4-8")
    if _parse_path(key) == ["policy"]:
        raise InputError("every value is run with each policy; list them with --policies")
    if len(values) > _MAX_SWEPT_VALUES:
        raise InputError(f"{len(values):,} values exceed the limit of {_MAX_SWEPT_VALUES}; list fewer")
    return key.strip(), values


def _file_keys(scenario: Scenario) -> dict[str, Any]:
    """The keys of a file that would describe the scenario."""
    written = scenario.cell.model_dump(mode="json", exclude_none=True)
    if scenario.cell.slot_duration:
        written["slot_duration"] = f"{scenario.cell.slot_duration:.9f}s"
    return written | {"emulator": scenario.radio.model_dump(mode="json", exclude_unset=True, exclude_none=True)}


def _parse_path(key: str) -> list[str]:
    """The steps of a dotted key. The first may be typed in any letter case, and with dashes for underscores."""
    # With each step in quotes, the TOML parser turns the key into nested tables of one key each.
    quoted = _STEP.sub(lambda step: f'"{step[1]}"' if step[1] else step[0], key)
    try:
        table = tomllib.loads(f"{quoted} = 0")
    except tomllib.TOMLDecodeError:
        table = {}
    if len(table) != 1:
        raise InputError("cannot read the key; put a name with spaces or dots in double quotes")
    path = []
    while isinstance(table, dict) and table:
        step, table = next(iter(table.items()))
        path.append(step)
    return [path[0].lower().replace("-", "_"), *path[1:]]


def _parse_value(text: str) -> Any:
    """Read a TOML value, except that a text needs no quotes, 0,05 is a number, and `none` gives None."""
    text = re.sub(r"^\s*0,([0-9]+)\s*$", r"0.\1", text)
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return None if text.strip().lower() == "none" else text.strip()


def _put(container: Any, path: list[str], value: Any) -> None:
    """Set the entry at `path` inside nested tables and lists, making missing tables. A value of None deletes it."""
    step: Any = path[0].lower()
    if isinstance(container, list):
        step = _position(container, path[0])
    elif not isinstance(container, dict):
        raise InputError(f"{step!r} follows a plain value, which has no keys")
    if len(path) > 1:
        inner = container[step] if isinstance(container, list) else container.setdefault(step, {})
        _put(inner, path[1:], value)
    elif value is not None:
        container[step] = value
        # Only a group has a name. An event may have both of the alternative keys.
        if isinstance(container, dict) and step in _ALTERNATIVE_KEYS and "name" in container:
            container.pop(_ALTERNATIVE_KEYS[step], None)
    elif isinstance(container, list) or step in container:
        del container[step]
        # A limit_share means nothing without its age_limit.
        if isinstance(container, dict) and step == "age_limit":
            container.pop("limit_share", None)


def _position(entries: list[Any], step: str) -> int:
    """The position of the entry that `step` addresses: by its name, or by its position if it has no name."""
    names = [
        each.get("name", str(place)) if isinstance(each, dict) else str(place) for place, each in enumerate(entries)
    ]
    if step not in names:
        raise InputError(f"the list has no entry {step!r}; {suggestion(step, map(str, names))}")
    return names.index(step)
