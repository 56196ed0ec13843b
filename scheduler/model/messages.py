"""What a gateway and a scheduler tell each other in a slot. The proto file says the same for the wire."""

import array
import enum
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scheduler.errors import ReportError, ReportErrorCode

Column: TypeAlias = Sequence[int] | NDArray[np.integer[Any]]
Measurements: TypeAlias = Sequence[Sequence[float]] | Sequence[float] | NDArray[np.number[Any]]

_UINT64 = np.dtype(np.uint64)
NO_VALUES: NDArray[np.uint64] = np.empty(0, _UINT64)
_NO_QUALITY, _NO_WORTHS = np.empty(0, np.float32), np.empty((0, 0), np.float32)


class Outcome(enum.IntEnum):
    """What became of a grant. NOT_SENT says nothing about the link."""

    ACK = 1
    NACK = 2
    NOT_SENT = 3


class Substitution(NamedTuple):
    """What the gateway really granted in an earlier slot, in place of that slot's assignment."""

    slot: int
    source_ids: Column
    channel_types: Column


@dataclass(slots=True)
class Report:
    """The slot to decide, and what the gateway has learned since its last report.

    Fields that stand together are parallel lists. Groups and channel types are positions in the cell's lists.
    """

    slot: int

    outcome_slots: Column = ()
    outcome_source_ids: Column = ()
    outcomes: Column = ()
    sample_ages: Column = ()  # how old each sample was when sent; empty if all were fresh

    age_source_ids: Column = ()
    ages: Column = ()
    ages_slot: int | None = None  # the slot in which `ages` held, if earlier than `slot`

    joined_source_ids: Column = ()  # new sources, and sources that change group
    joined_groups: Column = ()

    left_source_ids: Column = ()

    empty_source_ids: Column = ()  # nothing to send in this slot

    usable_channel_types: Column | None = None  # None for every instance, empty for none
    usable_instances: Column = ()

    substitutions: Sequence[Substitution] = ()

    outcome_channel_types: Column = ()  # parallel to the outcomes; with it, transmissions that we did not grant count

    quality_source_ids: Column = ()
    quality: Measurements = ()  # (sources, types) SINR in dB, CQI or RSSI; NaN where not measured
    quality_slot: int | None = None  # when they were measured; None for the last slot heard of

    max_grants: int | None = None  # in this slot; the cell's cap holds too


@dataclass(slots=True, eq=False)
class Assignment:
    """The grants of one slot, as parallel arrays, by falling worth. `fallback` is set if the client made them itself.

    If the cell asks for candidates, they come best first. `worths` is (candidates, types), where 0 forbids a grant.
    """

    slot: int
    source_ids: NDArray[np.uint64]
    channel_types: NDArray[np.uint64]
    instances: NDArray[np.uint64]
    fallback: bool = False
    candidate_source_ids: NDArray[np.uint64] = field(default_factory=lambda: NO_VALUES)
    worths: NDArray[np.float32] = field(default_factory=lambda: _NO_WORTHS)

    def __len__(self) -> int:
        return len(self.source_ids)

    def __iter__(self) -> Iterator[tuple[int, int, int]]:
        """Each grant as (source id, channel type, instance)."""
        return zip(self.source_ids.tolist(), self.channel_types.tolist(), self.instances.tolist(), strict=True)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a cell has come to know, as of its last slot.

    `estimates` and `trials` have a column for each channel type. They have a row for each group, followed by one for
    each source that is learned alone, in the order of `source_ids`.
    """

    dual_costs: NDArray[np.float64]
    source_ids: NDArray[np.uint64]  # parallel to the next three
    groups: NDArray[np.int64]
    ages: NDArray[np.int64]  # counting only deliveries that were reported
    dead: NDArray[np.bool_]
    estimates: NDArray[np.float32]  # success probabilities
    trials: NDArray[np.float32]  # the fading counts of outcomes behind them


# Why an age limit does not hold: its name on the wire and in metrics, and for people. In the order of `LimitReason`.
LIMIT_REASONS = {
    "too_few_channels": "too few channels",
    "bad_link": "a bad link",
    "sampling": "it is below what sampling and delay allow",
    "no_new_sample": "the sensor had no new sample",
    "barred": "the gateway listed the source as empty",
}


@dataclass(frozen=True, eq=False)
class Checkpoint(Snapshot):
    """A snapshot with what else the state folder keeps. `engine/snapshot.py` names the rows."""

    sampling: NDArray[np.float32]  # (7, sources) periods, and what goes with them
    surprises: NDArray[np.float32]  # (2, groups) how often those periods have failed
    margins: NDArray[np.float64]  # (groups,) what their age limits have proved to need


class Columns(NamedTuple):
    """A report as flat lists, which is how it is checked, encoded and applied.

    The engine holds each list as an array, of uint64 or of float32 for `quality`; a client may hold Python lists. The
    names are those of `Report` and of the wire. A number that may be absent is a list of at most one.
    """

    slot: Any
    quality: Any  # its rows laid end to end

    outcome_slots: Any
    outcome_source_ids: Any
    outcomes: Any
    sample_ages: Any
    outcome_channel_types: Any
    age_source_ids: Any
    ages: Any
    joined_source_ids: Any
    joined_groups: Any
    left_source_ids: Any
    empty_source_ids: Any
    quality_source_ids: Any
    usable_instances: Any

    ages_slot: Any
    quality_slot: Any
    max_grants: Any
    restricted: Any  # holds a 1 if only the usable instances may be granted
    usable_channel_types: Any

    # Each substitution's slot and the lengths of its two lists, and then those lists laid end to end.
    substituted_slots: Any
    substitute_source_counts: Any
    substitute_type_counts: Any
    substitute_source_ids: Any
    substitute_channel_types: Any
    substituted_in_time: Any  # a flag for each substitution; only the wire has them


# The lists of whole numbers start here. The first of them are copied from a `Report` as they are.
FIRST_LIST = Columns._fields.index("outcome_slots")
PLAIN_LISTS = Columns._fields[FIRST_LIST : Columns._fields.index("ages_slot")]
OPTIONAL_NUMBERS = ("ages_slot", "quality_slot", "max_grants")


def to_array(values: Column, name: str) -> NDArray[np.uint64]:
    """One list of a report as a contiguous array, refusing what a cast would silently change."""
    if isinstance(values, np.ndarray) and values.ndim == 1:
        if values.dtype is _UINT64 and values.flags.c_contiguous:
            return values  # type: ignore[return-value]
        if values.dtype.kind == "u" or (values.dtype.kind == "i" and values.min(initial=0) >= 0):
            return values.astype(_UINT64)
    try:
        # Unlike a list, bytes would be taken for the array's memory.
        numbers = array.array("Q", list(values) if isinstance(values, bytes | bytearray) else values)
    except (TypeError, OverflowError):
        raise ReportError(ReportErrorCode.MALFORMED, f"{name} must list whole numbers from 0 to 2^64 - 1") from None
    return np.frombuffer(numbers, _UINT64) if numbers else NO_VALUES


def to_list(values: Column, name: str) -> list[int]:
    if type(values) is np.ndarray and values.dtype is _UINT64 and values.ndim == 1:
        return values.tolist()  # type: ignore[no-any-return]
    return to_array(values, name).tolist()  # type: ignore[no-any-return]


def check_slot(slot: object, name: str) -> int:
    if not isinstance(slot, int | np.integer) or not 0 <= slot < 2**64:
        raise ReportError(ReportErrorCode.MALFORMED, f"{name} must be a whole number from 0 to 2^64 - 1, not {slot!r}")
    return int(slot)


def to_columns(report: Report, convert: Callable[[Column, str], Any] = to_array) -> Columns:
    """`convert` is `to_array` or `to_list`. This refuses only what is no number; `checks.py` has the rules."""
    absent = NO_VALUES if convert is to_array else ()
    try:
        lists = [convert(values, name) if len(values := getattr(report, name)) else absent for name in PLAIN_LISTS]
        for name in OPTIONAL_NUMBERS:
            number = getattr(report, name)
            lists.append(absent if number is None else convert((check_slot(number, name),), name))
        usable = report.usable_channel_types
        lists += (absent, absent) if usable is None else (convert((1,), ""), convert(usable, "usable_channel_types"))
        if len(report.substitutions):
            lists += [convert(each, "substitutions") for each in _flattened(report.substitutions)]
        else:
            lists += (absent,) * 5
        lists.append(absent)
        quality = _quality(report) if len(report.quality) else _NO_QUALITY
    except (TypeError, AttributeError) as error:
        raise ReportError(ReportErrorCode.MALFORMED, f"a report's lists must be sequences or arrays: {error}") from None
    return Columns(check_slot(report.slot, "slot"), quality, *lists)


def _flattened(substitutions: Sequence[Substitution]) -> tuple[list[int], ...]:
    return (
        [check_slot(each.slot, "a substitution's slot") for each in substitutions],
        [len(each.source_ids) for each in substitutions],
        [len(each.channel_types) for each in substitutions],
        [source for each in substitutions for source in to_list(each.source_ids, "source_ids")],
        [m for each in substitutions for m in to_list(each.channel_types, "channel_types")],
    )


def _quality(report: Report) -> NDArray[np.float32]:
    try:
        values = np.asarray(report.quality)
    except ValueError:
        raise ReportError(ReportErrorCode.MALFORMED, "the rows of quality differ in length") from None
    if values.dtype.kind not in "fiu":
        raise ReportError(ReportErrorCode.MALFORMED, "quality must hold numbers, with NaN for what was not measured")
    rows = len(report.quality_source_ids)
    if values.ndim > 1 and values.shape[:-1] != (rows,):
        raise ReportError(ReportErrorCode.MALFORMED, f"quality has the shape {values.shape}, not ({rows}, types)")
    # What is too large becomes infinite, which the check refuses.
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.float32).ravel()
