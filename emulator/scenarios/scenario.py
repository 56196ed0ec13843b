"""What the emulator plays: a cell, its radio and perhaps a trace, from a file or by a bundled name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from emulator.scenarios.settings import Devices, Event, Radio
from emulator.scenarios.trace import Trace, looks_like_trace, read_trace
from scheduler.cli.terminal import parse_numbers
from scheduler.errors import InputError
from scheduler.files.cell_file import cell_of, read_as_written
from scheduler.files.complaints import at, naming, quote
from scheduler.files.read_options import ReadOptions
from scheduler.model import size_limits
from scheduler.model.cell import (
    Cell,
    ChannelType,
    Model,
    check_limit,
    in_slots,
    parse,
    parse_duration,
    policy_name,
    suggestion,
)
from scheduler.policies.catalog import OWN, POLICIES
from scheduler.policies.own import load_score, name_of

_FOLDER = Path(__file__).parent
BUNDLED = (*sorted(path.stem for path in _FOLDER.glob("*.toml")), "large")


class _File(Model):
    emulator: Radio


@dataclass(frozen=True)
class Scenario:
    cell: Cell  # with the true probabilities, unless an event of slot 0 gives others
    radio: Radio
    table_folder: Path = Path()
    replay: Trace | None = None
    never_heard: Sequence[int] = ()
    own_policy: str | None = None  # FILE.py:FUNCTION or MODULE:FUNCTION, if the cell names a policy of the user's
    age_limit: int | None = None  # in slots; the time that sources spend above it is counted
    # The file's keys, while they still describe the scenario. A time with a unit must outlast a new slot_duration.
    written: dict[str, Any] | None = field(default=None, compare=False, repr=False)

    @property
    def slot_duration(self) -> float | None:
        """In seconds: the clock's, or else the one that the cell states."""
        return self.radio.slot_duration or self.cell.slot_duration

    @property
    def devices(self) -> list[Devices]:
        """For each group."""
        return [self.radio.devices_of(group) for group in self.cell.groups]

    @property
    def has_limits(self) -> bool:
        return any(group.age_limit is not None for group in self.cell.groups)

    @property
    def has_old_samples(self) -> bool:
        """Whether a sample can be sent later than in the slot of its birth."""
        return (
            any(each.sample_period > 1 or each.sample_latency > 0 or each.sampling != "polled" for each in self.devices)
            or self.radio.harq_retries > 0
            or any(event.action == "stick" for event in self.radio.events)
        )

    def checked(self) -> "Scenario":
        """Itself, unless the radio does not fit the cell."""
        cell, radio, names = self.cell, self.radio, [group.name.lower() for group in self.cell.groups]
        for position, event in enumerate(radio.events):
            with at(f"emulator.events[{position}]"):
                _check_event(event, cell)
        for name, count in ((name, names.count(name)) for name in radio.groups):
            if count != 1:
                cure = "they differ only in case, so rename one" if count else suggestion(name, names)
                raise InputError(f"emulator.groups: {count or 'no'} groups are named {name!r}; {cure}")
        for group, devices in zip(cell.groups, self.devices, strict=True):
            with at(f"emulator: group {group.name!r}"):
                devices.check_fit()
                for unit in ("blocks", "elements"):
                    needed, room = getattr(devices, f"grant_{unit}"), getattr(radio, f"mac_{unit}")
                    if needed > (room or 1):
                        raise InputError(f"grant_{unit} = {needed} needs mac_{unit} of at least that")
        joining = sum(event.sources or 0 for event in radio.events if event.action == "join")
        check_limit("sources", cell.source_count + joining, size_limits.SOURCES)
        given = {event.group for event in radio.events if event.slot == 0 and event.success}
        for group in cell.groups:
            if group.success is None and given.isdisjoint((group.name, None)):
                raise InputError(
                    f"group {group.name!r} has no success, and the emulator needs the truth; add success and run with "
                    '--learn, or give it in an event with slot = 0 and action = "drift"'
                )
        if radio.quality == "rssi" and self.replay is None:
            raise InputError('quality = "rssi" needs a K7 trace that is replayed; choose "sinr" or "cqi"')
        if radio.quality == "rssi" and self.replay is not None and np.isnan(self.replay.first_rssi).all():
            raise InputError('the trace has no mean_rssi; choose the quality "sinr" or "cqi"')
        if radio.quality != "sinr" and not radio.measure_every:
            raise InputError(f"quality = {radio.quality!r} needs measurements; give measure_every, such as 10")
        return self

    def slots_in(self, text: str, whole: bool = True) -> float:
        """`text` is a time such as 20ms, or a number of slots."""
        if re.fullmatch(r"\s*\+?[0-9]+(_[0-9]+)*\s*", text[:100]):
            return int(text[:100])
        if not text.strip()[-1:].isalpha():
            raise InputError(f"cannot read {quote(text)}; write a whole number of slots, or a time such as 20ms")
        parse_duration(text)
        if self.slot_duration is None:
            raise InputError("a time needs the length of a slot; add --set slot_duration=1ms, or give slots")
        return float(in_slots(text, self.slot_duration, whole=whole, least=1))

    def with_age_limit(self, text: str | None) -> "Scenario":
        if text is None:
            return self
        with at("--age-limit"):
            # Ages are whole slots, so those above 2.5 are those above 2.
            return replace(self, age_limit=int(self.slots_in(text, whole=False)))

    def with_radio(self, **changes: Any) -> "Scenario":
        """Settings given as None stay as they are."""
        given = {key: value for key, value in changes.items() if value is not None}
        radio = parse(Radio, self.radio.model_dump(exclude_unset=True) | given, slot_duration=self.slot_duration)
        return replace(self, radio=radio, written=None)

    def off_clock(self) -> "Scenario":
        """The same in lock step, with outcomes as late as asking ahead made them."""
        changes = {"slot_duration": None, "feedback_delay": self.radio.delay}
        return replace(self.with_cell(slot_duration=self.slot_duration), radio=self.radio.model_copy(update=changes))

    def with_cell(self, **changes: Any) -> "Scenario":
        return replace(self, cell=self.cell.replace(**changes), written=None)

    def with_policy(self, policy: str | None) -> "Scenario":
        """A name from the catalog, a user's function to load, or own:NAME for one that the target has loaded."""
        if policy is None:
            return self
        if ":" not in policy or policy_name(policy).startswith(OWN):
            policy = policy if "." in policy else policy_name(policy)
        own = policy if ":" in policy and not policy.startswith(OWN) else None
        if ":" not in policy and policy not in POLICIES:
            cure = f"name its function too, as in {policy}:score" if "." in policy else suggestion(policy, POLICIES)
            raise InputError(f"unknown policy {policy!r}; {cure}")
        name = policy if own is None else name_of(load_score(own))
        table = self.cell.index_table if name == "swim" else None
        return replace(self.with_cell(policy=name, index_table=table), own_policy=own)

    @property
    def keeps_capacity(self) -> bool:
        return self.cell.policy not in POLICIES or POLICIES[self.cell.policy].feasible

    def scaled(self, scale: int) -> "Scenario":
        if scale == 1:
            return self
        if any(event.source_ids for event in self.radio.events):
            raise InputError("--scale numbers the sources anew, so events cannot list source_ids; give them a count")
        events = [
            {key: value * scale if key in ("sources", "count") and value else value for key, value in event}
            for event in self.radio.events
        ]
        mac = {key: value * scale for key, value in self.radio if key.startswith("mac_") and value}
        return replace(self.with_radio(events=events, **mac), cell=self.cell.scaled(scale))


def load_scenario(
    name: str,
    gateway: int | None = None,
    channels: Sequence[int | str] | None = None,
    average: bool = False,
    slot_duration: float | None = None,
) -> Scenario:
    """A file's times with a unit are converted by `slot_duration`, in seconds, if that is given."""
    path = Path(name)
    if name in BUNDLED and not path.is_file():
        path = _FOLDER / f"{name}.toml"
    elif name.replace("-", "_").isidentifier() and not path.exists():
        raise InputError(f"{name}: is no file and no bundled scenario; {suggestion(name, BUNDLED)}")
    chosen = None if channels is None else [str(each) for each in channels]
    if looks_like_trace(path):
        numbers = None if chosen is None else parse_numbers(",".join(chosen), "--channels")
        return _from_trace(path, read_trace(path, gateway, numbers), average)
    if gateway is not None or average:
        raise InputError(f"{name}: is not a K7 trace, so it takes no --gateway or --average")
    if path == _FOLDER / "large.toml":
        if chosen is not None:
            raise InputError("large: --channels is for surveys and traces")
        return Scenario(random_cell("large", 1024, 16), Radio())
    cell, written = read_as_written(path, ReadOptions(chosen, slot_duration))
    with naming(path):
        return as_written(Scenario(cell, Radio(), path.parent), written, cell)


def as_written(scenario: Scenario, written: dict[str, Any] | None, cell: Cell | None = None) -> Scenario:
    """The scenario with the cell and the radio of a file's keys. `cell` is `cell_of(written)`, if that is at hand."""
    if written is None:
        return scenario.checked()
    keys = written.get("emulator", {})
    # On the clock a slot lasts as long as the clock says, and times with a unit keep their length.
    if isinstance(keys, dict) and "slot_duration" in keys:
        with at("emulator.slot_duration"):
            parse_duration(keys["slot_duration"])
        stated = cell_of(written | {"slot_duration": keys["slot_duration"]})
        cell = stated.replace(slot_duration=written.get("slot_duration"))
    else:
        cell = stated = cell or cell_of(written)
    radio = parse(_File, {"emulator": keys}, slot_duration=stated.slot_duration).emulator
    return replace(scenario, cell=cell, radio=radio, written=written).checked()


def random_cell(name: str, sources: int, types: int) -> Cell:
    """Each source has its own probabilities, 0.1 to 0.95, and each type one instance. It is the same every time."""
    success = np.random.RandomState(0).uniform(0.1, 0.95, (sources, types)).round(3).tolist()
    groups = [{"name": f"source-{row}", "source_ids": [row], "success": each} for row, each in enumerate(success)]
    channel_types = [ChannelType(name=f"type-{m}") for m in range(types)]
    return parse(Cell, {"name": name, "channel_types": channel_types, "groups": groups})


def _from_trace(path: Path, trace: Trace, average: bool) -> Scenario:
    success = np.where(trace.average > 0, np.maximum(trace.average, size_limits.SMALLEST_SUCCESS), 0.0).tolist()
    names = [f"channel-{channel}" for channel in trace.channels] or ["any-channel"]
    definition = {
        "name": "".join(filter(str.isprintable, path.name.split(".")[0])).strip()[:100] or "trace",
        "channel_types": [{"name": name, "count": trace.instances} for name in names],
        "groups": [
            {"name": f"source-{source}", "source_ids": [source], "success": each}
            for source, each in zip(trace.source_ids, success, strict=True)
        ],
    }
    with naming(path):
        return Scenario(parse(Cell, definition), Radio(), path.parent, None if average else trace, trace.never_heard)


def _check_event(event: Event, cell: Cell) -> None:
    groups, types = [each.name for each in cell.groups], [each.name for each in cell.channel_types]
    for name, kind, names in (
        (event.group, "group", groups),
        (event.to, "group", groups),
        (event.channel_type, "channel type", types),
    ):
        if name is not None and name not in names:
            raise InputError(f"there is no {kind} {name!r}; {suggestion(name, names)}")
    if event.success is not None and len(event.success) != len(types):
        raise InputError(f"success has {len(event.success)} values for {len(types)} channel types; give one for each")
    if unknown := set(event.source_ids or ()).difference(*(group.source_ids for group in cell.groups)):
        raise InputError(f"the cell has no source {min(unknown)}")
    if event.action == "update":
        updated(cell, event)


def updated(cell: Cell, event: Event) -> Cell:
    """The definition after an `update` event."""
    changes = {key: value for key, value in event if key in ("success", "weight") and value is not None}
    return cell.replace(
        groups=[{**dict(each), **changes} if each.name == event.group else each for each in cell.groups],
        channel_types=[
            {"name": each.name, "count": event.count}
            if each.name == event.channel_type and event.count is not None
            else each
            for each in cell.channel_types
        ],
    )
