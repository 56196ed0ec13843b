"""What a gateway and a scheduler tell each other in a slot, and what a cell has learned. The proto file mirrors these.

A gateway sends a `Report` and gets an `Assignment`. A *grant* lets one source send on one instance of a channel type,
and its *worth* is the value that the policy puts on it. Inside the package a report is handled as `Columns`.
"""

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
_NO_QUALITY = np.empty(0, np.float32)
_NO_WORTHS = np.empty((0, 0), np.float32)


class Outcome(enum.IntEnum):
    """The result of a grant. NOT_SENT means that the source did not use it, which says nothing about the link."""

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

    empty_source_ids: Column = ()  # sources that have nothing to send in this slot

    usable_channel_types: Column | None = None  # None for every instance, empty for none
    usable_instances: Column = ()

    substitutions: Sequence[Substitution] = ()

    outcome_channel_types: Column = ()  # parallel to the outcomes; lets transmissions without a grant count too

    quality_source_ids: Column = ()
    quality: Measurements = ()  # (sources, types) SINR in dB, CQI or RSSI; NaN where not measured
    quality_slot: int | None = None  # when they were measured; None for the latest slot with feedback

    max_grants: int | None = None  # the cap for this slot; the cell's cap holds too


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
    """A cell's dual costs, ages and link estimates, as of its last slot.

    `estimates` and `trials` have a column for each channel type. They have a row for each group, followed by one for
    each source that is learned alone, in the order of `source_ids`.
    """

    dual_costs: NDArray[np.float64]
    source_ids: NDArray[np.uint64]  # parallel to the next three
    groups: NDArray[np.int64]
    ages: NDArray[np.int64]  # counting only deliveries that were reported
    dead: NDArray[np.bool_]  # whether the source has stopped answering, and is only probed
    estimates: NDArray[np.float32]  # success probabilities
    trials: NDArray[np.float32]  # the outcomes behind each estimate, with older ones discounted


# The reasons why an age limit can fail, in the order of the proto file's `LimitReason`. Each key is the name on the
# wire and in metrics, and each value is the wording for people.
LIMIT_REASONS = {
    "too_few_channels": "too few channels",
    "bad_link": "a bad link",
    "sampling": "it is below what sampling and delay allow",
    "no_new_sample": "the sensor had no new sample",
    "barred": "the gateway listed the source as empty",
}


@dataclass(frozen=True, eq=False)
class Checkpoint(Snapshot):
    """A snapshot with the further estimates that a server keeps across a restart. `engine/snapshot.py` names the rows.

    The fields are stored under these names, so the names cannot change.
    """

    sampling: NDArray[np.float32]  # (7, sources) each source's sample period and traffic model
    surprises: NDArray[np.float32]  # (2, groups) the rate at which periods have broken, and the evidence behind it
    margins: NDArray[np.float64]  # (groups,) the mean multiplier that the group's age limit has needed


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

    # These hold each substitution's slot and the lengths of its two lists, and then those lists laid end to end.
    substituted_slots: Any
    substitute_source_counts: Any
    substitute_type_counts: Any
    substitute_source_ids: Any
    substitute_channel_types: Any
    substituted_in_time: Any  # a flag for each substitution; only the wire has them


# The position in `Columns` from which all fields are lists of whole numbers.
FIRST_LIST = Columns._fields.index("outcome_slots")
# The names of the lists that are copied from a `Report` as they are.
PLAIN_LISTS = Columns._fields[FIRST_LIST : Columns._fields.index("ages_slot")]
# The names of the numbers that a `Report` may leave out.
OPTIONAL_NUMBERS = ("ages_slot", "quality_slot", "max_grants")
# The number of lists that `_flatten_substitutions` returns.
_SUBSTITUTION_LIST_COUNT = 5


def to_array(values: Column, name: str) -> NDArray[np.uint64]:
    """The report's list `name` as a contiguous uint64 array, which is not copied if it is one already.

    Raises ReportError for values that a cast would silently change, such as fractions and negative numbers.
    """
    if isinstance(values, np.ndarray) and values.ndim == 1:
        if values.dtype is _UINT64 and values.flags.c_contiguous:
            return values  # type: ignore[return-value]
        if values.dtype.kind == "u" or (values.dtype.kind == "i" and values.min(initial=0) >= 0):
            return values.astype(_UINT64)
    try:
        # `array` would take bytes as its raw memory, and not as one number each.
        numbers = array.array("Q", list(values) if isinstance(values, bytes | bytearray) else values)
    except (TypeError, OverflowError):
        raise ReportError(ReportErrorCode.MALFORMED, f"{name} must list whole numbers from 0 to 2^64 - 1") from None
    return np.frombuffer(numbers, _UINT64) if numbers else NO_VALUES


def to_list(values: Column, name: str) -> list[int]:
    """The report's list `name` as a new list of Python integers, checked as `to_array` checks it."""
    if type(values) is np.ndarray and values.dtype is _UINT64 and values.ndim == 1:
        return values.tolist()  # type: ignore[no-any-return]
    return to_array(values, name).tolist()  # type: ignore[no-any-return]


def check_slot(slot: object, name: str) -> int:
    """The number as a Python integer. Raises ReportError, under this `name`, unless it fits an unsigned 64 bits."""
    if not isinstance(slot, int | np.integer) or not 0 <= slot < 2**64:
        raise ReportError(ReportErrorCode.MALFORMED, f"{name} must be a whole number from 0 to 2^64 - 1, not {slot!r}")
    return int(slot)


def to_columns(report: Report, convert: Callable[[Column, str], Any] = to_array) -> Columns:
    """The report as flat lists, each made by `convert`, which is `to_array` or `to_list`.

    This raises ReportError only for values of the wrong type or shape. `checks.py` has the protocol's rules.
    """
    absent = NO_VALUES if convert is to_array else ()
    # The lists are gathered in the order of the fields of `Columns`.
    lists = []
    try:
        for name in PLAIN_LISTS:
            values = getattr(report, name)
            lists.append(convert(values, name) if len(values) else absent)
        for name in OPTIONAL_NUMBERS:
            number = getattr(report, name)
            lists.append(absent if number is None else convert((check_slot(number, name),), name))
        if report.usable_channel_types is None:
            lists += (absent, absent)
        else:
            lists.append(convert((1,), "restricted"))
            lists.append(convert(report.usable_channel_types, "usable_channel_types"))
        if len(report.substitutions):
            lists += [convert(values, "substitutions") for values in _flatten_substitutions(report.substitutions)]
        else:
            lists += (absent,) * _SUBSTITUTION_LIST_COUNT
        lists.append(absent)  # A `Report` has no counterpart of `substituted_in_time`.
        quality = _flatten_quality(report) if len(report.quality) else _NO_QUALITY
    except (TypeError, AttributeError) as error:
        raise ReportError(ReportErrorCode.MALFORMED, f"a report's lists must be sequences or arrays: {error}") from None
    return Columns(check_slot(report.slot, "slot"), quality, *lists)


def _flatten_substitutions(substitutions: Sequence[Substitution]) -> tuple[list[int], ...]:
    """Five lists: each substitution's slot, count of sources and count of types, and then all sources and all types."""
    return (
        [check_slot(each.slot, "a substitution's slot") for each in substitutions],
        [len(each.source_ids) for each in substitutions],
        [len(each.channel_types) for each in substitutions],
        [source for each in substitutions for source in to_list(each.source_ids, "source_ids")],
        [channel_type for each in substitutions for channel_type in to_list(each.channel_types, "channel_types")],
    )


def _flatten_quality(report: Report) -> NDArray[np.float32]:
    """The report's measurements as one flat float32 array. Raises ReportError unless they are a table of numbers."""
    try:
        values = np.asarray(report.quality)
    except ValueError:
        raise ReportError(ReportErrorCode.MALFORMED, "the rows of quality differ in length") from None
    if values.dtype.kind not in "fiu":
        raise ReportError(ReportErrorCode.MALFORMED, "quality must hold numbers, with NaN for what was not measured")
    rows = len(report.quality_source_ids)
    if values.ndim > 1 and values.shape[:-1] != (rows,):
        raise ReportError(ReportErrorCode.MALFORMED, f"quality has the shape {values.shape}, not ({rows}, types)")
    # A value too large for float32 becomes infinite, which the report's check then refuses.
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.float32).ravel()
