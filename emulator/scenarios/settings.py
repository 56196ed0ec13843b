"""The `[emulator]` table of a scenario: how the radio behaves, and what happens when. See docs/emulator.md."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from scheduler.cell import Model, Name, Number, Probability, SourceId, Weight, Whole, parse_duration

# For each action: the keys that it needs one of, then the others that it takes.
_KEYS = {
    "die": (("sources", "source_ids", "group"), ("until",)),
    "join": (("sources",), ("group",)),
    "leave": (("sources", "source_ids", "group"), ()),
    "move": (("to",), ("sources", "source_ids", "group")),
    "drift": (("success", "rotate"), ("group",)),
    "update": (("success", "weight", "count"), ("group", "channel_type")),
    "outage": (("until",), ("channel_type",)),
}


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


Slot = Annotated[Whole, Field(ge=0, le=10**15)]
Chance = Annotated[Probability, Field(lt=1)]


class Event(Model):
    slot: Slot
    action: Annotated[Literal["die", "join", "leave", "move", "drift", "update", "outage"], BeforeValidator(_lower)]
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


class Radio(Model):
    feedback_delay: Whole = Field(default=0, ge=0, le=10_000)
    feedback_jitter: Whole = Field(default=0, ge=0, le=10_000)
    lost_outcomes: Chance = 0.0
    reports: Annotated[Literal["outcomes", "ages", "both"], BeforeValidator(_lower)] = "outcomes"
    learn: bool = False
    tdd: Annotated[str, BeforeValidator(_lower)] = "u"
    skipped_slots: Chance = 0.0
    busy_instances: Chance = 0.0
    unsent_grants: Chance = 0.0
    empty_buffers: Chance = 0.0
    sample_period: Whole = Field(default=1, ge=1, le=10**9)
    # Each state lasts 2 slots or more on average, so that the chain can be drawn as renewals.
    burst_slots: Number | None = Field(default=None, ge=2, le=10_000)
    burst_share: Number = Field(default=0.1, gt=0, le=0.5)
    replace_every: Whole | None = Field(default=None, ge=1)
    slot_duration: Annotated[float, BeforeValidator(parse_duration)] | None = None
    slots_ahead: Whole | None = Field(default=None, ge=1, le=1000)
    events: tuple[Event, ...] = ()

    @model_validator(mode="after")
    def _has_uplink(self) -> Self:
        if not re.fullmatch("[dsu]*u[dsu]*", self.tdd[:1000]):
            raise ValueError("tdd lists the slots of a frame as D, S and U, with at least one U, such as DDDDDDSUUU")
        return self

    @property
    def ahead(self) -> int:
        """On the clock, how many slots before its own a report is sent."""
        return self.slots_ahead or max(1, self.feedback_delay)

    @property
    def delay(self) -> int:
        """The feedback delay, which asking ahead can lengthen."""
        return max(self.feedback_delay, self.ahead - 1 if self.slot_duration else 0)
