"""What a cell is, and what makes one valid. File formats are in `scheduler.files`, and the wire in `scheduler.rpc`.

A *cell* is one base station. Its *sources* are the devices that send samples, and belong to *groups*. Its channels are
*instances* of *channel types*.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator

from scheduler.errors import InputError
from scheduler.model import size_limits
from scheduler.model.durations import SlotDuration, in_slots
from scheduler.model.shares import Probability, Share, check_share
from scheduler.model.validation import Model, Name, Number, Whole, check_limit, check_name, parse, suggestion
from scheduler.policies.catalog import OWN, POLICIES

POLICY_NAMES = tuple(POLICIES)
# The default share of the time in which an age may be above its limit.
LIMIT_SHARE = 0.001
# These fields of a cell and of a group are times, which may be given in slots or with a unit.
_CELL_TIMES = ("epoch_slots", "grant_expiry_slots")
_GROUP_TIMES = ("sample_period", "age_limit")

Weight = Annotated[Number, Field(ge=1e-6, le=1e6)]
SourceId = Annotated[int, Field(ge=0, lt=2**64)]


def policy_name(typed: str) -> str:
    """A policy's name as a user typed it, in lower case. What follows "own:" names a function, and keeps its case."""
    kind, colon, name = typed.strip().partition(":")
    return kind.lower() + colon + name


def _check_policy(name: str) -> str:
    """Return the name of a built-in policy, or one of the form "own:IDENTIFIER". Otherwise raise ValueError."""
    if name in POLICIES:
        return name
    if name.startswith(OWN):
        check_name(name)
        if name.removeprefix(OWN).isidentifier():
            return name
    raise ValueError(f"unknown value {name!r:.60}; {suggestion(name, POLICIES)}")


class ChannelType(Model):
    """`count` identical instances, each of which carries one transmission a slot."""

    name: Name
    count: Whole = Field(default=1, ge=0)


class Group(Model):
    """Sources with one weight and one success probability for each channel type.

    `learn` is "no" (trust `success`), "group" (one estimate for all its sources) or "source" (each learned alone).
    When learning, `success` is only the initial estimate. A group without `success` learns as a group by default.
    `sample_period` is the slots between a source's samples, if they are known. A source should be older than
    `age_limit` slots for at most `limit_share` of the time.
    """

    name: Name
    source_ids: tuple[SourceId, ...] = Field(default=(), fail_fast=True)
    success: tuple[Probability, ...] | None = None
    weight: Weight = 1.0
    learn: Literal["no", "group", "source"] = Field(
        default_factory=lambda fields: "group" if fields.get("success") is None else "no"
    )
    sample_period: Annotated[Number, Field(ge=1, le=size_limits.LONGEST_TIME)] | None = None
    age_limit: Annotated[Number, Field(ge=1, le=size_limits.LONGEST_TIME)] | None = None
    limit_share: Annotated[Share, AfterValidator(check_share)] = LIMIT_SHARE

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        """Refuse fields that are valid one by one, but not together."""
        if self.age_limit is None and self.limit_share != LIMIT_SHARE:
            raise ValueError("limit_share needs an age_limit; add one, or remove the share")
        if self.learn == "no" and self.success is None:
            raise ValueError("give success, or let the group learn")
        if self.learn == "no" and self.success and not any(self.success):
            raise ValueError("success is 0 on every channel type, so its age has no bound; remove it, or let it learn")
        return self


class Cell(Model):
    """One base station's channel types, sources and settings. docs/cells.md describes each field."""

    name: Name
    channel_types: tuple[ChannelType, ...] = Field(min_length=1)
    groups: tuple[Group, ...] = Field(min_length=1, fail_fast=True)
    policy: Annotated[str, AfterValidator(_check_policy)] = "swim"
    epoch_slots: Whole | None = Field(default=None, ge=1, le=10**9)
    cost_step: Number = Field(default=0.2, ge=0, le=1)
    initial_costs: tuple[Annotated[Number, Field(ge=0, le=1e18)], ...] | None = None
    # The default is the number of slots after which srsRAN stops waiting for a CRC result.
    grant_expiry_slots: Whole = Field(default=256, ge=1, le=2**20)
    wait_for_refresh: bool = False
    index_table: Name | None = None
    slot_duration: SlotDuration | None = None
    max_grants: Whole | None = Field(default=None, ge=1, lt=2**32)
    candidates: Whole = Field(default=0, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _convert_times(cls, data: Any) -> Any:
        """Convert the times that have a unit to slots. The groups' times are converted here too, by the cell's slot."""
        if not isinstance(data, Mapping) or not isinstance(data.get("groups"), list | tuple):
            return data
        data = dict(data)
        slot_duration = data.get("slot_duration")
        for key in data.keys() & _CELL_TIMES:
            data[key] = _field_in_slots(key, data[key], slot_duration, whole=True)
        return data | {"groups": [_group_in_slots(group, slot_duration) for group in data["groups"]]}

    @model_validator(mode="after")
    def _check_size_limits(self) -> Self:
        instances = sum(channel_type.count for channel_type in self.channel_types)
        check_limit("channel types", len(self.channel_types), size_limits.CHANNEL_TYPES)
        check_limit("groups", len(self.groups), size_limits.GROUPS)
        check_limit("sources", self.source_count, size_limits.SOURCES)
        check_limit("channel instances", instances, size_limits.INSTANCES)
        check_limit("candidates", self.candidates, size_limits.CANDIDATES)
        in_flight = instances * self.grant_expiry_slots
        check_limit("grants in flight (instances × grant_expiry_slots)", in_flight, size_limits.GRANTS_IN_FLIGHT)
        return self

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        """Refuse repeated names and ids, lists that do not match the channel types, and an unusable index table."""
        _check_unique("channel type", [channel_type.name for channel_type in self.channel_types])
        _check_unique("group", [group.name for group in self.groups])
        _check_unique("source id", [source for group in self.groups for source in group.source_ids])
        types = len(self.channel_types)
        for group in self.groups:
            if group.success is not None and len(group.success) != types:
                raise ValueError(
                    f"group {group.name!r}: success has {len(group.success)} values for {types} channel types; "
                    "give one for each"
                )
        if self.initial_costs is not None and len(self.initial_costs) != types:
            raise ValueError(f"initial_costs has {len(self.initial_costs)} values for {types} channel types")
        if self.index_table and (self.policy != "swim" or any(group.learn != "no" for group in self.groups)):
            raise ValueError("index_table needs the policy swim and groups that do not learn")
        return self

    @property
    def source_count(self) -> int:
        return sum(len(group.source_ids) for group in self.groups)

    def replace(self, **changes: Any) -> "Cell":
        """A validated copy with some fields changed."""
        return parse(Cell, {**dict(self), **changes})

    def with_sources(self, source_ids: Iterable[int], groups: Iterable[int]) -> "Cell":
        """The cell with just these sources, where `groups` has the position of each one's group."""
        members: list[list[int]] = [[] for _ in self.groups]
        for source_id, group in zip(source_ids, groups, strict=True):
            members[group].append(int(source_id))
        return self.replace(
            groups=[{**dict(group), "source_ids": ids} for group, ids in zip(self.groups, members, strict=True)]
        )

    def scaled(self, scale: int) -> "Cell":
        """The cell with `scale` times the sources, instances and grants. Sources are numbered anew from 0."""
        if scale == 1:
            return self
        if scale < 1:
            raise InputError(f"the scale must be 1 or more, not {scale}")
        check_limit("sources", self.source_count * scale, size_limits.SOURCES)
        groups = []
        first_id = 0
        for group in self.groups:
            count = len(group.source_ids) * scale
            groups.append({**dict(group), "source_ids": range(first_id, first_id + count)})
            first_id += count
        types = [{"name": each.name, "count": each.count * scale} for each in self.channel_types]
        max_grants = None if self.max_grants is None else self.max_grants * scale
        candidates = min(self.candidates * scale, size_limits.CANDIDATES)
        return self.replace(groups=groups, channel_types=types, max_grants=max_grants, candidates=candidates)


def _group_in_slots(group: Any, slot_duration: object) -> Any:
    """A group that is given as a dict, with its times converted to slots. Any other value passes unchanged."""
    if not isinstance(group, dict):
        return group
    for key in _GROUP_TIMES:
        if isinstance(group.get(key), str):
            place = f"group {group.get('name')!r:.60}: {key}"
            group = group | {key: _field_in_slots(place, group[key], slot_duration)}
    return group


def _field_in_slots(place: str, time: object, slot_duration: object, whole: bool = False) -> Any:
    """A field's time in slots, at least 1 if it has a unit. An error's message starts with `place`."""
    try:
        return in_slots(time, slot_duration, whole=whole, least=1)
    except InputError as error:
        raise ValueError(f"{place}: {error}") from None


def _check_unique(what: str, values: list[Any]) -> None:
    """Raise ValueError if any value is repeated, and name the most frequent one."""
    if len(set(values)) < len(values):
        repeated, _ = Counter(values).most_common(1)[0]
        raise ValueError(f"{what} {repeated!r} appears more than once")


def known_success(cell: Cell) -> NDArray[np.float64]:
    """The given success probabilities as (groups, channel types). Raises InputError if a group has none."""
    for group in cell.groups:
        if group.success is None:
            raise InputError(f"group {group.name!r} has no success probabilities, which this needs; add success")
    return np.array([group.success for group in cell.groups], dtype=np.float64)
