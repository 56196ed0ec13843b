"""What a cell is, and what makes one valid. File formats and the wire are elsewhere."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from scheduler.errors import InputError, LimitError
from scheduler.model import size_limits
from scheduler.policies.catalog import OWN, POLICIES

POLICY_NAMES = tuple(POLICIES)
LIMIT_SHARE = 0.001
# Each is given in slots, or with a unit.
_CELL_TIMES, _GROUP_TIMES = ("epoch_slots", "grant_expiry_slots"), ("sample_period", "age_limit")
# A time that must be whole slots is rounded by at most this share, which any time of 100 slots or more allows.
_ROUNDING = 0.005


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: its likely spelling, or else what there is to choose from."""
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices[:20])}"


def _check_name(name: str) -> str:
    if not name.strip() or len(name) > size_limits.NAME_LENGTH:
        raise ValueError(f"a name needs 1 to {size_limits.NAME_LENGTH} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise ValueError(f"the name {name!r} holds a control character")
    return name


def policy_name(typed: str) -> str:
    """In any letter case. What follows "own:" is a function's name, which keeps its own."""
    kind, colon, name = typed.strip().partition(":")
    return kind.lower() + colon + name


def _check_policy(name: str) -> str:
    if name not in POLICIES and not (name.startswith(OWN) and _check_name(name).removeprefix(OWN).isidentifier()):
        raise ValueError(f"unknown value {name!r:.60}; {suggestion(name, POLICIES)}")
    return name


def _check_probability(value: float) -> float:
    if 1 < value <= 100:
        raise ValueError(f"{value:g} is not between 0 and 1; if it is a percentage, write {value / 100:g}")
    if not 0 <= value <= 1:
        raise ValueError(f"{value:g} is not a probability between 0 and 1")
    if 0 < value < size_limits.SMALLEST_SUCCESS:
        raise ValueError(f"{value:g} is below {size_limits.SMALLEST_SUCCESS:g}, the least probability above 0; write 0")
    return value


def complement(share: float) -> float:
    """1 − share in decimal arithmetic, so that 0.999 gives exactly 0.001."""
    return float(1 - Decimal(repr(share)))


def percent(share: float) -> str:
    """A share as a user would write it, such as "99.999%"."""
    return f"{100 * share:.12g}%"


def check_share(share: float) -> float:
    """Refuse what cannot be the share of time above an age limit, and say what was probably meant."""
    if size_limits.SMALLEST_SHARE <= share <= size_limits.LARGEST_SHARE:
        return share
    # Above 1 it is a percentage without its sign.
    fraction = float(Decimal(repr(share)) / 100) if share > 1 else share
    if size_limits.LARGEST_SHARE < fraction < 1:
        raise InputError(
            f"{percent(fraction)} looks like an availability, but this is the share of time above the limit; "
            f'write "{percent(complement(fraction))}"'
        )
    allowed = f"from {size_limits.SMALLEST_SHARE:g} to {size_limits.LARGEST_SHARE:g}"
    if share > 1 and fraction < 1:
        raise InputError(f'{share:g} is not {allowed}; if it is a percentage, write "{share:g}%"')
    raise InputError(f'{share:g} is not {allowed}; write the share of time above the limit, such as "0.1%"')


def _from_percent(value: object) -> object:
    found = isinstance(value, str) and re.fullmatch(r"\s*([0-9]{0,9}[.,]?[0-9]{1,15})\s*%\s*", value)
    return float(found[1].replace(",", ".") + "e-2") if found else value


def _refuse_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("a number is needed here, not true or false")
    return value


_SECONDS_IN = {
    **dict.fromkeys(("us", "µs", "μs", "usec", "µsec", "μsec", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time such as "ms" or "secs", or None if it is none."""
    # A plural, as in "2 secs". Of "ms" and "us" the last letter is no such ending.
    return _SECONDS_IN.get(unit.removesuffix("s") if len(unit) > len("ms") + 1 or unit == "hrs" else unit)


def slots_in_seconds(seconds: float, slot_duration: float) -> float:
    """Their quotient, less its last digits: 4ms is 8 slots of 0.5ms, however the division rounds."""
    return float(f"{seconds / slot_duration:.12g}")


def parse_duration(text: object) -> float:
    """Seconds, from a text such as "0.5ms", ",5 ms" or "2 seconds"."""
    plain = unicodedata.normalize("NFKC", str(text)[:100]).lower()
    found = re.fullmatch(r"\s*([0-9]{1,9}|[0-9]{0,9}[.,][0-9]{1,9})\s*([^\W\d]+)\s*", plain)
    number, unit = found.groups() if found else ("0", "")
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", number):
        raise InputError(f"{text!r} is ambiguous; write {number.replace(',', '')} or {number.replace(',', '.')}")
    if not (length := seconds_in(unit)) or not (value := float(number.replace(",", "."))):
        raise InputError(f"{text!r} is not a duration; write a number above 0 and its unit, such as 500us, 1ms or 10s")
    return value * length


def in_slots(time: object, slot_duration: object, *, whole: bool = False, least: float = 0) -> Any:
    """A time that is given with a unit, such as "4ms", in slots. Any other value is left to its field's checks."""
    if not isinstance(time, str) or not time.strip()[-1:].isalpha():
        return time
    seconds, slot = parse_duration(time), _seconds(slot_duration)
    if not isinstance(slot, int | float) or not slot > 0:
        raise InputError(f"{time!r} needs the length of a slot; give the cell a slot_duration, or write slots")
    slots = slots_in_seconds(seconds, slot)
    if slots < least:
        raise InputError(f"{time!r} is less than a slot; write {1000 * slot * least:g}ms or more")
    if whole and abs(round(slots) - slots) > _ROUNDING * slots:
        below, above = (f"{1000 * slot * each:g}ms" for each in (int(slots), int(slots) + 1))
        cure = above if slots < 1 else f"{below} or {above}"
        raise InputError(f"{time!r} is {slots:g} slots of {1000 * slot:g}ms, and must be whole slots; write {cure}")
    return round(slots) if whole else slots


def _seconds(value: object) -> object:
    return parse_duration(value) if isinstance(value, str) else value


Name = Annotated[str, AfterValidator(_check_name)]
Whole = Annotated[int, BeforeValidator(_refuse_bool)]
Number = Annotated[float, BeforeValidator(_refuse_bool)]
Share = Annotated[Number, BeforeValidator(_from_percent)]
Probability = Annotated[Share, AfterValidator(_check_probability)]
Weight = Annotated[Number, Field(ge=1e-6, le=1e6)]
SourceId = Annotated[int, Field(ge=0, lt=2**64)]
SlotDuration = Annotated[Number, Field(ge=1e-9, le=1e9), BeforeValidator(_seconds)]


class Model(BaseModel):
    """An immutable record that refuses keys it does not know, and suggests the one that was meant."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}; {suggestion(str(key), cls.model_fields)}")
        return data


class ChannelType(Model):
    """`count` identical instances, each of which carries one transmission a slot."""

    name: Name
    count: Whole = Field(default=1, ge=0)


class Group(Model):
    """Sources with one weight and one success probability for each channel type.

    `learn` is "no" (trust `success`), "group" (one estimate for all its sources) or "source" (each learned alone).
    When learning, `success` is only a starting belief. A group without `success` learns as a group by default.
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
    def _consistent(self) -> Self:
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
    # srsRAN gives up on a CRC result after as many slots.
    grant_expiry_slots: Whole = Field(default=256, ge=1, le=2**20)
    wait_for_refresh: bool = False
    index_table: Name | None = None
    slot_duration: SlotDuration | None = None
    max_grants: Whole | None = Field(default=None, ge=1, lt=2**32)
    candidates: Whole = Field(default=0, ge=0)

    @model_validator(mode="before")
    @classmethod
    def _times_in_slots(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or not isinstance(data.get("groups"), list | tuple):
            return data
        slot, data = data.get("slot_duration"), dict(data)
        for key in data.keys() & _CELL_TIMES:
            data[key] = _time_of(key, data[key], slot, whole=True)
        return data | {"groups": [_group_in_slots(each, slot) for each in data["groups"]]}

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        instances = sum(channel_type.count for channel_type in self.channel_types)
        for what, size, limit in (
            ("channel types", len(self.channel_types), size_limits.CHANNEL_TYPES),
            ("groups", len(self.groups), size_limits.GROUPS),
            ("sources", self.source_count, size_limits.SOURCES),
            ("channel instances", instances, size_limits.INSTANCES),
            ("candidates", self.candidates, size_limits.CANDIDATES),
            (
                "grants in flight (instances × grant_expiry_slots)",
                instances * self.grant_expiry_slots,
                size_limits.GRANTS_IN_FLIGHT,
            ),
        ):
            check_limit(what, size, limit)
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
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
        """The cell with just these sources, each in the group at the position beside it."""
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
        groups, first = [], 0
        for group in self.groups:
            count = len(group.source_ids) * scale
            groups.append({**dict(group), "source_ids": range(first, first + count)})
            first += count
        types = [{"name": each.name, "count": each.count * scale} for each in self.channel_types]
        most, candidates = (
            self.max_grants and self.max_grants * scale,
            min(self.candidates * scale, size_limits.CANDIDATES),
        )
        return self.replace(groups=groups, channel_types=types, max_grants=most, candidates=candidates)


def _group_in_slots(group: Any, slot_duration: object) -> Any:
    for key in _GROUP_TIMES if isinstance(group, dict) else ():
        if isinstance(group.get(key), str):
            group = group | {key: _time_of(f"group {group.get('name')!r:.60}: {key}", group[key], slot_duration)}
    return group


def _time_of(place: str, time: object, slot_duration: object, whole: bool = False) -> Any:
    try:
        return in_slots(time, slot_duration, whole=whole, least=1)
    except InputError as error:
        raise ValueError(f"{place}: {error}") from None


def check_limit(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise LimitError(f"{size:,} {what} exceed the limit of {limit:,}")


def _check_unique(what: str, values: list[Any]) -> None:
    if len(set(values)) < len(values):
        raise ValueError(f"{what} {Counter(values).most_common(1)[0][0]!r} appears more than once")


ModelT = TypeVar("ModelT", bound=BaseModel)


def parse(model: type[ModelT], data: Mapping[str, Any], **context: object) -> ModelT:
    """Validate `data`, and turn the first complaint into one line that names its place. Validators get `context`."""
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first.get("ctx", {}).get("error")
        if cause is not None:
            text = str(cause)
        elif first["type"] == "missing":
            text = "is missing; add it"
        elif first["type"] in ("tuple_type", "model_type"):
            text = f"should be a {'list' if first['type'] == 'tuple_type' else 'table'}, not {first['input']!r:.60}"
        elif first["type"] == "literal_error":
            choices = re.findall("'(.+?)'", first["ctx"]["expected"])
            text = f"unknown value {first['input']!r:.60}; {suggestion(str(first['input']), choices)}"
        elif first["type"] == "too_short":
            text = "is empty; give at least one"
        else:
            text = f"{first['msg'].removeprefix('Input ')}, not {first['input']!r:.60}"
        place = _place(data, first["loc"])
        kind = LimitError if isinstance(cause, LimitError) else InputError
        raise kind(f"{place}: {text}" if place else text) from None


def _place(data: Any, path: tuple[int | str, ...]) -> str:
    """Spell a path as `groups['near'].success[2]`, with an entry's name where it has one."""
    place = ""
    for step in path:
        try:
            data = data[step]
        except (LookupError, TypeError):
            data = None
        if isinstance(step, str):
            place += f".{step}"
        else:
            name = data.get("name") if isinstance(data, Mapping) else None
            place += f"[{name!r:.60}]" if isinstance(name, str) and name else f"[{step}]"
    return place.removeprefix(".")


def known_success(cell: Cell) -> NDArray[np.float64]:
    """The probabilities as (groups, channel types), for work that cannot wait for them to be learned."""
    for group in cell.groups:
        if group.success is None:
            raise InputError(f"group {group.name!r} has no success probabilities, which this needs; add success")
    return np.array([group.success for group in cell.groups], dtype=np.float64)
