"""A scenario is what the emulator plays: a cell, the settings of its radio, and perhaps a K7 trace to replay.

This module loads one from a file or by a bundled name, checks it, and makes changed copies of it. A run is *on the
clock* if `radio.slot_duration` makes it go in real time; otherwise it goes in lock step, as fast as it can.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from emulator.scenarios.k7 import looks_like_trace
from emulator.scenarios.settings import Devices, Event, Radio
from emulator.scenarios.trace import Trace, read_trace
from scheduler.cli.terminal import parse_numbers
from scheduler.errors import InputError
from scheduler.files.cell_file import cell_of, read_as_written
from scheduler.files.error_context import at, naming, quote
from scheduler.files.read_options import ReadOptions
from scheduler.model import size_limits
from scheduler.model.cell import Cell, ChannelType, policy_name
from scheduler.model.durations import in_slots, parse_duration
from scheduler.model.validation import Model, check_limit, parse, suggestion
from scheduler.policies.catalog import OWN, POLICIES
from scheduler.policies.own import load_score, name_of

_FOLDER = Path(__file__).parent
BUNDLED = (*sorted(path.stem for path in _FOLDER.glob("*.toml")), "large")
# The scenario "large" has no file. It is a random cell of this size.
_LARGE_SOURCES = 1024
_LARGE_CHANNEL_TYPES = 16
# The success probabilities of a random cell are uniform in this range.
_RANDOM_SUCCESS_RANGE = (0.1, 0.95)
# Only so many characters of a typed number are read, because `int` refuses very long texts.
_LONGEST_NUMBER = 100
# A trace's cell is named after its file, with at most so many characters.
_LONGEST_TRACE_NAME = 100


class _File(Model):
    """Wraps the radio's keys, so that an error names its place as `emulator.KEY`."""

    emulator: Radio


@dataclass(frozen=True)
class Scenario:
    """An immutable description of what to play. The methods named `with_…` return changed copies."""

    cell: Cell  # with the true probabilities, unless an event of slot 0 gives others
    radio: Radio
    table_folder: Path = Path()  # where the cell's index table is looked for
    replay: Trace | None = None  # a trace whose links change during the run
    never_heard: Sequence[int] = ()  # a trace's sources that are left out, because the gateway never heard them
    own_policy: str | None = None  # FILE.py:FUNCTION or MODULE:FUNCTION, if the cell names a policy of the user's
    age_limit: int | None = None  # in slots; the time that sources spend above it is counted
    # The file's keys as they were written, or None once they no longer describe the scenario. They are kept so that a
    # time with a unit can be converted again for a new slot_duration.
    written: dict[str, Any] | None = field(default=None, compare=False, repr=False)

    @property
    def slot_duration(self) -> float | None:
        """A slot's length in seconds: that of a run on the clock, or else the one that the cell states."""
        return self.radio.slot_duration or self.cell.slot_duration

    @property
    def devices(self) -> list[Devices]:
        """The device settings of each group, in the cell's order."""
        return [self.radio.devices_of(group) for group in self.cell.groups]

    @property
    def has_limits(self) -> bool:
        return any(group.age_limit is not None for group in self.cell.groups)

    @property
    def has_old_samples(self) -> bool:
        """Whether a sample can be sent in a later slot than the one in which it was generated."""
        return (
            any(each.sample_period > 1 or each.sample_latency > 0 or each.sampling != "polled" for each in self.devices)
            or self.radio.harq_retries > 0
            or any(event.action == "stick" for event in self.radio.events)
        )

    def checked(self) -> "Scenario":
        """Return this scenario, or raise InputError if the radio's settings do not fit the cell."""
        for position, event in enumerate(self.radio.events):
            with at(f"emulator.events[{position}]"):
                _check_event(event, self.cell)
        self._check_group_names()
        for group, devices in zip(self.cell.groups, self.devices, strict=True):
            with at(f"emulator: group {group.name!r}"):
                devices.check_consistent()
                _check_grant_fits("blocks", devices.grant_blocks, self.radio.mac_blocks)
                _check_grant_fits("elements", devices.grant_elements, self.radio.mac_elements)
        joining = sum(event.sources or 0 for event in self.radio.events if event.action == "join")
        check_limit("sources", self.cell.source_count + joining, size_limits.SOURCES)
        self._check_true_success()
        self._check_quality()
        return self

    def _check_group_names(self) -> None:
        """Each table `[emulator.groups.NAME]` must name exactly one group, without regard to case."""
        names = [group.name.lower() for group in self.cell.groups]
        for name in self.radio.groups:
            count = names.count(name)
            if count != 1:
                advice = "they differ only in case, so rename one" if count else suggestion(name, names)
                raise InputError(f"emulator.groups: {count or 'no'} groups are named {name!r}; {advice}")

    def _check_true_success(self) -> None:
        """Each group needs true success probabilities, from the cell or from an event of slot 0."""
        # An event without a group, which shows here as None, applies to all groups.
        given_by_event = {event.group for event in self.radio.events if event.slot == 0 and event.success}
        for group in self.cell.groups:
            if group.success is None and given_by_event.isdisjoint((group.name, None)):
                raise InputError(
                    f"group {group.name!r} has no success, and the emulator needs the truth; add success and run with "
                    '--learn, or give it in an event with slot = 0 and action = "drift"'
                )

    def _check_quality(self) -> None:
        """The chosen kind of channel measurement must be available."""
        quality = self.radio.quality
        if quality == "rssi":
            if self.replay is None:
                raise InputError('quality = "rssi" needs a K7 trace that is replayed; choose "sinr" or "cqi"')
            if np.isnan(self.replay.first_rssi).all():
                raise InputError('the trace has no mean_rssi; choose the quality "sinr" or "cqi"')
        if quality != "sinr" and not self.radio.measure_every:
            raise InputError(f"quality = {quality!r} needs measurements; give measure_every, such as 10")

    def slots_in(self, text: str, whole: bool = True) -> float:
        """The slots in `text`, which is a whole number of slots or a time such as 20ms.

        A time must be at least one slot, and a whole number of slots if `whole` is set.
        """
        if re.fullmatch(r"\s*\+?[0-9]+(_[0-9]+)*\s*", text[:_LONGEST_NUMBER]):
            return int(text[:_LONGEST_NUMBER])
        if not text.strip()[-1:].isalpha():
            raise InputError(f"cannot read {quote(text)}; write a whole number of slots, or a time such as 20ms")
        # A time that cannot be read is refused first, before the lack of a slot's length.
        parse_duration(text)
        if self.slot_duration is None:
            raise InputError("a time needs the length of a slot; add --set slot_duration=1ms, or give slots")
        return float(in_slots(text, self.slot_duration, whole=whole, least=1))

    def with_age_limit(self, text: str | None) -> "Scenario":
        """A copy that counts the time that all sources spend above the age in `text`. None changes nothing."""
        if text is None:
            return self
        with at("--age-limit"):
            # Ages are whole slots, so those above 2.5 are those above 2.
            return replace(self, age_limit=int(self.slots_in(text, whole=False)))

    def with_radio(self, **changes: Any) -> "Scenario":
        """A copy with these settings of the radio. A setting that is given as None stays as it is."""
        given = {key: value for key, value in changes.items() if value is not None}
        radio = parse(Radio, self.radio.model_dump(exclude_unset=True) | given, slot_duration=self.slot_duration)
        return replace(self, radio=radio, written=None)

    def off_clock(self) -> "Scenario":
        """A copy that runs in lock step, with the feedback delay that the run on the clock would have had."""
        changes = {"slot_duration": None, "feedback_delay": self.radio.delay}
        return replace(self.with_cell(slot_duration=self.slot_duration), radio=self.radio.model_copy(update=changes))

    def with_cell(self, **changes: Any) -> "Scenario":
        return replace(self, cell=self.cell.replace(**changes), written=None)

    def with_policy(self, policy: str | None) -> "Scenario":
        """A copy that is scheduled by `policy`. None changes nothing.

        `policy` is a name from the catalog; or FILE.py:FUNCTION or MODULE:FUNCTION for a user's function, which is
        loaded here; or own:NAME for a user's function that the target server has loaded.
        """
        if policy is None:
            return self
        # A name may be typed in any letter case, but a text with a dot may be a path and keeps its case.
        is_name = ":" not in policy or policy_name(policy).startswith(OWN)
        if is_name and "." not in policy:
            policy = policy_name(policy)
        if ":" not in policy and policy not in POLICIES:
            advice = f"name its function too, as in {policy}:score" if "." in policy else suggestion(policy, POLICIES)
            raise InputError(f"unknown policy {policy!r}; {advice}")
        own_policy = policy if ":" in policy and not policy.startswith(OWN) else None
        name = policy if own_policy is None else name_of(load_score(own_policy))
        table = self.cell.index_table if name == "swim" else None
        return replace(self.with_cell(policy=name, index_table=table), own_policy=own_policy)

    @property
    def keeps_capacity(self) -> bool:
        """Whether the policy never grants more instances than exist, as every policy of a user's must."""
        return self.cell.policy not in POLICIES or POLICIES[self.cell.policy].feasible

    def scaled(self, scale: int) -> "Scenario":
        """A copy with `scale` times the sources and instances, also in its events, and `scale` times the MAC's room."""
        if scale == 1:
            return self
        if any(event.source_ids for event in self.radio.events):
            raise InputError("--scale numbers the sources anew, so events cannot list source_ids; give them a count")
        events = [dict(event) for event in self.radio.events]
        for event in events:
            for key in ("sources", "count"):
                if event[key]:
                    event[key] *= scale
        mac_budgets = {key: value * scale for key, value in self.radio if key.startswith("mac_") and value}
        return replace(self.with_radio(events=events, **mac_budgets), cell=self.cell.scaled(scale))


def load_scenario(
    name: str,
    gateway: int | None = None,
    channels: Sequence[int | str] | None = None,
    average: bool = False,
    slot_duration: float | None = None,
) -> Scenario:
    """Load a bundled scenario, a cell file, a site survey or a K7 trace. A file goes before a bundled name.

    `channels` picks the channels of a survey or a trace. A trace also takes its receiving node as `gateway`, and is
    replayed unless `average` asks for each link's mean. If `slot_duration` is given, in seconds, it converts the file's
    times that have a unit.
    """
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
        return Scenario(random_cell("large", _LARGE_SOURCES, _LARGE_CHANNEL_TYPES), Radio())
    cell, written = read_as_written(path, ReadOptions(chosen, slot_duration))
    with naming(path):
        return with_file_keys(Scenario(cell, Radio(), path.parent), written, cell)


def with_file_keys(scenario: Scenario, written: dict[str, Any] | None, cell: Cell | None = None) -> Scenario:
    """A checked copy of the scenario, with the cell and the radio that a file's keys describe.

    `written` holds those keys, and None leaves the scenario as it is. A caller that already has `cell_of(written)`
    passes it as `cell`, which saves parsing it again.
    """
    if written is None:
        return scenario.checked()
    radio_keys = written.get("emulator", {})
    if isinstance(radio_keys, dict) and "slot_duration" in radio_keys:
        # On the clock, the radio's slot_duration converts the times that have a unit. The cell still states its own.
        with at("emulator.slot_duration"):
            parse_duration(radio_keys["slot_duration"])
        cell_on_clock = cell_of(written | {"slot_duration": radio_keys["slot_duration"]})
        slot_duration = cell_on_clock.slot_duration
        cell = cell_on_clock.replace(slot_duration=written.get("slot_duration"))
    else:
        cell = cell or cell_of(written)
        slot_duration = cell.slot_duration
    radio = parse(_File, {"emulator": radio_keys}, slot_duration=slot_duration).emulator
    return replace(scenario, cell=cell, radio=radio, written=written).checked()


def random_cell(name: str, sources: int, types: int) -> Cell:
    """A cell in which each source is a group with random links, and each type has one instance. The seed is fixed."""
    success = np.random.RandomState(0).uniform(*_RANDOM_SUCCESS_RANGE, (sources, types)).round(3).tolist()
    groups = [{"name": f"source-{row}", "source_ids": [row], "success": each} for row, each in enumerate(success)]
    channel_types = [ChannelType(name=f"type-{m}") for m in range(types)]
    return parse(Cell, {"name": name, "channel_types": channel_types, "groups": groups})


def _from_trace(path: Path, trace: Trace, average: bool) -> Scenario:
    """A scenario with a group for each source of the trace, and a channel type for each of its channels."""
    success = np.where(trace.average > 0, np.maximum(trace.average, size_limits.SMALLEST_SUCCESS), 0.0).tolist()
    names = [f"channel-{channel}" for channel in trace.channels] or ["any-channel"]
    file_stem = "".join(filter(str.isprintable, path.name.split(".")[0])).strip()
    definition = {
        "name": file_stem[:_LONGEST_TRACE_NAME] or "trace",
        "channel_types": [{"name": name, "count": trace.instances} for name in names],
        "groups": [
            {"name": f"source-{source}", "source_ids": [source], "success": each}
            for source, each in zip(trace.source_ids, success, strict=True)
        ],
    }
    with naming(path):
        return Scenario(parse(Cell, definition), Radio(), path.parent, None if average else trace, trace.never_heard)


def _check_grant_fits(unit: str, needed: int, budget: int | None) -> None:
    """One grant must fit into the MAC's budget of blocks or elements. Without a budget only the default of 1 fits."""
    if needed > (budget or 1):
        raise InputError(f"grant_{unit} = {needed} needs mac_{unit} of at least that")


def _check_event(event: Event, cell: Cell) -> None:
    """Raise InputError if the event names something that the cell lacks, or would make the cell invalid."""
    groups = [each.name for each in cell.groups]
    types = [each.name for each in cell.channel_types]
    for name, kind, names in (
        (event.group, "group", groups),
        (event.to, "group", groups),
        (event.channel_type, "channel type", types),
    ):
        if name is not None and name not in names:
            raise InputError(f"there is no {kind} {name!r}; {suggestion(name, names)}")
    if event.success is not None and len(event.success) != len(types):
        raise InputError(f"success has {len(event.success)} values for {len(types)} channel types; give one for each")
    unknown = set(event.source_ids or ()).difference(*(group.source_ids for group in cell.groups))
    if unknown:
        raise InputError(f"the cell has no source {min(unknown)}")
    if event.action == "update":
        # Making the new cell validates it.
        updated_cell(cell, event)


def updated_cell(cell: Cell, event: Event) -> Cell:
    """The cell's definition after an `update` event."""
    changes = {key: value for key, value in event if key in ("success", "weight") and value is not None}
    groups = [dict(group) | changes if group.name == event.group else group for group in cell.groups]
    channel_types: list[ChannelType | dict[str, Any]] = list(cell.channel_types)
    for m, channel_type in enumerate(cell.channel_types):
        if channel_type.name == event.channel_type and event.count is not None:
            channel_types[m] = {"name": channel_type.name, "count": event.count}
    return cell.replace(groups=groups, channel_types=channel_types)
