"""The `[emulator]` table of a scenario: how the radio behaves, and which events happen when.

docs/emulator.md describes each key. Times are in slots once they are read, and a file may give them with a unit.
"""

import re
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, ValidationInfo, model_validator

from scheduler.errors import InputError
from scheduler.model.cell import Group, SourceId, Weight
from scheduler.model.durations import in_slots, parse_duration
from scheduler.model.shares import Probability, Share
from scheduler.model.validation import Model, Name, Number, Whole

# A `tdd` pattern is checked only up to this length, which bounds the time that its regular expression can take.
_CHECKED_FRAME_LENGTH = 1000


class _ActionKeys(NamedTuple):
    """The keys that an event with one action takes, beside `slot` and `action`."""

    one_needed: tuple[str, ...]  # at least one of these must be given
    optional: tuple[str, ...]


_SOURCE_KEYS = ("sources", "source_ids", "group")
_ACTION_KEYS = {
    "die": _ActionKeys(_SOURCE_KEYS, ("until",)),
    "vanish": _ActionKeys(_SOURCE_KEYS, ("until",)),
    "stick": _ActionKeys(_SOURCE_KEYS, ("until",)),
    "dry": _ActionKeys(_SOURCE_KEYS, ("until",)),
    "join": _ActionKeys(("sources",), ("group",)),
    "leave": _ActionKeys(_SOURCE_KEYS, ()),
    "move": _ActionKeys(("to",), _SOURCE_KEYS),
    "drift": _ActionKeys(("success", "rotate"), ("group",)),
    "update": _ActionKeys(("success", "weight", "count"), ("group", "channel_type")),
    "outage": _ActionKeys(("until",), ("channel_type",)),
    "fail": _ActionKeys(("channel_type", "until"), ()),
}
Action = Literal["die", "vanish", "stick", "dry", "join", "leave", "move", "drift", "update", "outage", "fail"]
Sampling = Literal["polled", "periodic", "random", "stuck", "absent"]
Quality = Literal["sinr", "cqi", "rssi", "useless"]


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _in_slots(whole: bool, least: int = 0) -> BeforeValidator:
    """A validator that converts a time with a unit into slots, by the `slot_duration` that `parse` was given.

    The time must be at least `least` slots, and a whole number of slots if `whole` is set.
    """

    def convert(time: object, info: ValidationInfo) -> object:
        return in_slots(time, (info.context or {}).get("slot_duration"), whole=whole, least=least)

    return BeforeValidator(convert)


WholeTime = Annotated[Whole, _in_slots(whole=True)]
Time = Annotated[Number, _in_slots(whole=False)]
Period = Annotated[Number, _in_slots(whole=False, least=1)]
Slot = Annotated[WholeTime, Field(ge=0, le=10**15)]
ProbabilityBelowOne = Annotated[Probability, Field(lt=1)]
# A time in seconds. It is serialized with its unit, so that dumped settings can be changed and parsed again.
Duration = Annotated[float, BeforeValidator(parse_duration), PlainSerializer(lambda seconds: f"{seconds:.9f}s")]


class Event(Model):
    """One change of the run, in `slot`. A fault or an outage lasts to just before `until`, or else for good.

    | Action | What happens | The scheduler is told |
    |---|---|---|
    | die | The sources' transmissions fail | no |
    | vanish | Their transmissions fail, and no outcome is reported | no |
    | stick | They repeat their last sample | no |
    | dry | They have nothing to send | no |
    | fail | Every transmission on a channel type fails | no |
    | drift | The true success probabilities become `success`, or shift by `rotate` channel types | no |
    | join, leave, move | Sources join `group`, leave the cell, or move to the group `to` | yes |
    | update | A group's `success` or `weight` changes, or a channel type's `count` | yes |
    | outage | A channel type is not usable | yes |
    """

    slot: Slot
    action: Annotated[Action, BeforeValidator(_lower)]
    until: Slot | None = None
    group: Name | None = None
    sources: Whole | None = Field(default=None, ge=1, le=10**6)
    source_ids: tuple[SourceId, ...] | None = None
    to: Name | None = None
    success: tuple[Probability, ...] | None = None
    rotate: Whole | None = Field(default=None, ge=-64, le=64)
    weight: Weight | None = None
    channel_type: Name | None = None
    count: Whole | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """Refuse keys that the action does not take, and the lack of those that it needs."""
        one_needed, optional = _ACTION_KEYS[self.action]
        given = {key for key, value in self if value is not None} - {"slot", "action"}
        unexpected = given.difference(one_needed, optional)
        if unexpected:
            raise ValueError(f"{self.action} takes no {min(unexpected)}; it takes {', '.join(one_needed + optional)}")
        if given.isdisjoint(one_needed):
            raise ValueError(f"{self.action} needs {' or '.join(one_needed)}")
        updates_group = self.action == "update" and not given.isdisjoint(("success", "weight"))
        if self.group is None and (self.action == "join" or updates_group):
            raise ValueError(f"this {self.action} needs a group")
        if self.count is not None and self.channel_type is None:
            raise ValueError("count needs a channel_type")
        if self.until is not None and self.until <= self.slot:
            raise ValueError(f"until must come after slot {self.slot}")
        return self


class Devices(Model):
    """How the sources of a group sample, sleep and fade, and what one of their grants costs the MAC."""

    sampling: Annotated[Sampling, BeforeValidator(_lower)] = "polled"
    sample_period: Period = Field(default=1, ge=1, le=10**9)
    sample_jitter: Time = Field(default=0, ge=0)
    sample_latency: WholeTime = Field(default=0, ge=0, le=10**9)
    sample_drift: Share = Field(default=0, ge=0, le=0.5)
    queue: Whole = Field(default=1, ge=1, le=10**9)
    sleep_period: WholeTime | None = Field(default=None, ge=1, le=10**9)
    awake_slots: WholeTime | None = Field(default=None, ge=1)
    fading_slots: Period | None = Field(default=None, ge=1, le=10**9)
    grant_blocks: Whole = Field(default=1, ge=1, le=10**6)
    grant_elements: Whole = Field(default=1, ge=1, le=10**6)

    def check_consistent(self) -> None:
        """Refuse keys that contradict each other.

        This is no validator, because it can run only after a group's own keys have been merged with the common ones.
        """
        if self.sample_jitter >= self.sample_period:
            raise InputError(f"sample_jitter must be less than the sample_period of {self.sample_period:g}")
        if self.sampling == "random" and (self.sample_jitter or self.sample_drift):
            raise InputError("random sampling has no sample_jitter or sample_drift; set them to 0")
        if self.sampling == "polled" and self.queue > 1:
            raise InputError('a polled source has no queue; set sampling to "periodic" or "random"')
        if (self.sleep_period is None) != (self.awake_slots is None):
            raise InputError("sleep_period and awake_slots go together; give both")
        if (self.awake_slots or 0) > (self.sleep_period or 0):
            raise InputError(f"awake_slots must be at most the sleep_period of {self.sleep_period}")


class Radio(Devices):
    """The whole `[emulator]` table. The keys of `Devices` hold for every group that does not give its own."""

    # Each group's own keys, by its name in lower case, because all keys of a file are read in lower case.
    groups: dict[Annotated[Name, AfterValidator(str.lower)], Devices] = Field(default_factory=dict)

    feedback_delay: WholeTime = Field(default=0, ge=0, le=10_000)
    feedback_jitter: WholeTime = Field(default=0, ge=0, le=10_000)
    lost_outcomes: ProbabilityBelowOne = 0.0
    reports: Annotated[Literal["outcomes", "acks", "ages", "both"], BeforeValidator(_lower)] = "outcomes"
    sample_ages: bool = True
    learn: bool = False
    tell_limits: bool = True

    tdd: Annotated[str, BeforeValidator(_lower)] = "u"
    skipped_slots: ProbabilityBelowOne = 0.0
    busy_instances: ProbabilityBelowOne = 0.0
    unsent_grants: ProbabilityBelowOne = 0.0
    empty_buffers: ProbabilityBelowOne = 0.0
    # These bounds keep the probability that a link draws its state anew, 1 / (slots × (1 − share)), at most 1.
    burst_slots: Period | None = Field(default=None, ge=2, le=10_000)
    burst_share: Share = Field(default=0.1, gt=0, le=0.5)

    mac_grants: Whole | None = Field(default=None, ge=1, le=10**9)
    mac_blocks: Whole | None = Field(default=None, ge=1, le=10**9)
    mac_elements: Whole | None = Field(default=None, ge=1, le=10**6)

    harq_retries: Whole = Field(default=0, ge=0, le=32)
    harq_slots: WholeTime = Field(default=8, ge=1, le=10_000)
    outcome_channel_types: bool = True

    measure_every: WholeTime = Field(default=0, ge=0, le=10**9)
    quality: Annotated[Quality, BeforeValidator(_lower)] = "sinr"
    measurement_delay: WholeTime = Field(default=0, ge=0, le=10_000)
    measurement_bias: Number = Field(default=0, ge=0, le=100)
    measurement_noise: Number = Field(default=0, ge=0, le=100)
    measured_share: Annotated[Probability, Field(gt=0)] = 1.0

    replace_every: WholeTime | None = Field(default=None, ge=1)
    slot_duration: Duration | None = None
    slots_ahead: WholeTime | None = Field(default=None, ge=1, le=1000)
    events: tuple[Event, ...] = ()

    @model_validator(mode="after")
    def _check_frame(self) -> Self:
        if not re.fullmatch("[dsu]*u[dsu]*", self.tdd[:_CHECKED_FRAME_LENGTH]):
            raise ValueError("tdd lists the slots of a frame as D, S and U, with at least one U, such as DDDDDDSUUU")
        return self

    def devices_of(self, group: Group) -> Devices:
        """The group's settings. Its own keys override the common ones, which override the period that it declares."""
        declared = {} if group.sample_period is None else {"sampling": "periodic", "sample_period": group.sample_period}
        keys = {key: value for key, value in declared.items() if key not in self.model_fields_set}
        own = self.groups.get(group.name.lower())
        if own is not None:
            keys |= own.model_dump(exclude_unset=True)
        return self.model_copy(update=keys) if keys else self

    @property
    def has_mac(self) -> bool:
        """Whether a MAC may issue other grants than the assignment's."""
        return bool(self.mac_grants or self.mac_blocks or self.mac_elements)

    @property
    def ahead(self) -> int:
        """How many slots early a report is sent in a run on the clock, which is one in real time."""
        return self.slots_ahead or max(1, self.feedback_delay)

    @property
    def delay(self) -> int:
        """The effective feedback delay in slots. On the clock it can be longer, because reports are sent early."""
        return max(self.feedback_delay, self.ahead - 1 if self.slot_duration else 0)
