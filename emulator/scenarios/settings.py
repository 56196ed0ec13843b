"""The `[emulator]` table of a scenario: how the radio behaves, and what happens when. See docs/emulator.md."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, ValidationInfo, model_validator

from scheduler.errors import InputError
from scheduler.model.cell import (
    Group,
    Model,
    Name,
    Number,
    Probability,
    Share,
    SourceId,
    Weight,
    Whole,
    in_slots,
    parse_duration,
)

# For each action: the keys that it needs one of, then the others that it takes.
_KEYS = {
    **dict.fromkeys(("die", "vanish", "stick", "dry"), (("sources", "source_ids", "group"), ("until",))),
    "join": (("sources",), ("group",)),
    "leave": (("sources", "source_ids", "group"), ()),
    "move": (("to",), ("sources", "source_ids", "group")),
    "drift": (("success", "rotate"), ("group",)),
    "update": (("success", "weight", "count"), ("group", "channel_type")),
    "outage": (("until",), ("channel_type",)),
    "fail": (("channel_type", "until"), ()),
}
Action = Literal["die", "vanish", "stick", "dry", "join", "leave", "move", "drift", "update", "outage", "fail"]
Sampling = Literal["polled", "periodic", "random", "stuck", "absent"]
Quality = Literal["sinr", "cqi", "rssi", "useless"]


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _in_slots(whole: bool, least: int = 0) -> BeforeValidator:
    """Reads a time with a unit, by the `slot_duration` that `parse` was given."""

    def convert(time: object, info: ValidationInfo) -> object:
        return in_slots(time, (info.context or {}).get("slot_duration"), whole=whole, least=least)

    return BeforeValidator(convert)


WholeTime = Annotated[Whole, _in_slots(whole=True)]
Time = Annotated[Number, _in_slots(whole=False)]
Period = Annotated[Number, _in_slots(whole=False, least=1)]
Slot = Annotated[WholeTime, Field(ge=0, le=10**15)]
Chance = Annotated[Probability, Field(lt=1)]
# It is written out with its unit, so that settings can be changed and read again.
Duration = Annotated[float, BeforeValidator(parse_duration), PlainSerializer(lambda seconds: f"{seconds:.9f}s")]


class Event(Model):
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
    def _fits_action(self) -> Self:
        needed, others = _KEYS[self.action]
        given = {key for key, value in self if value is not None} - {"slot", "action"}
        if stray := given.difference(needed, others):
            raise ValueError(f"{self.action} takes no {min(stray)}; it takes {', '.join(needed + others)}")
        if given.isdisjoint(needed):
            raise ValueError(f"{self.action} needs {' or '.join(needed)}")
        if self.group is None and (
            self.action == "join" or (self.action == "update" and given & {"success", "weight"})
        ):
            raise ValueError(f"this {self.action} needs a group")
        if self.count is not None and self.channel_type is None:
            raise ValueError("count needs a channel_type")
        if self.until is not None and self.until <= self.slot:
            raise ValueError(f"until must come after slot {self.slot}")
        return self


class Devices(Model):
    """The keys that hold for all groups, unless a group gives its own."""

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

    def check_fit(self) -> None:
        """Only once a group's keys have been laid over the common ones can they be judged together."""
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
    # By name in lower case, as all keys of a file are read.
    groups: dict[Annotated[Name, AfterValidator(str.lower)], Devices] = Field(default_factory=dict)

    feedback_delay: WholeTime = Field(default=0, ge=0, le=10_000)
    feedback_jitter: WholeTime = Field(default=0, ge=0, le=10_000)
    lost_outcomes: Chance = 0.0
    reports: Annotated[Literal["outcomes", "acks", "ages", "both"], BeforeValidator(_lower)] = "outcomes"
    sample_ages: bool = True
    learn: bool = False
    tell_limits: bool = True

    tdd: Annotated[str, BeforeValidator(_lower)] = "u"
    skipped_slots: Chance = 0.0
    busy_instances: Chance = 0.0
    unsent_grants: Chance = 0.0
    empty_buffers: Chance = 0.0
    # Each state lasts 2 slots or more on average, so that the chain can be drawn as renewals.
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
    def _consistent(self) -> Self:
        if not re.fullmatch("[dsu]*u[dsu]*", self.tdd[:1000]):
            raise ValueError("tdd lists the slots of a frame as D, S and U, with at least one U, such as DDDDDDSUUU")
        return self

    def devices_of(self, group: Group) -> Devices:
        """The group's own keys go before the common ones, and those before the period that the group declares."""
        declared = {} if group.sample_period is None else {"sampling": "periodic", "sample_period": group.sample_period}
        keys = {key: value for key, value in declared.items() if key not in self.model_fields_set}
        if (own := self.groups.get(group.name.lower())) is not None:
            keys |= own.model_dump(exclude_unset=True)
        return self.model_copy(update=keys) if keys else self

    @property
    def has_mac(self) -> bool:
        """Whether a MAC may issue other grants than the assignment's."""
        return bool(self.mac_grants or self.mac_blocks or self.mac_elements)

    @property
    def ahead(self) -> int:
        """On the clock, how many slots before its own a report is sent."""
        return self.slots_ahead or max(1, self.feedback_delay)

    @property
    def delay(self) -> int:
        """The feedback delay, which asking ahead can lengthen."""
        return max(self.feedback_delay, self.ahead - 1 if self.slot_duration else 0)
