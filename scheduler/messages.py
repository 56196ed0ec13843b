"""What a gateway and a scheduler tell each other in a slot. The proto file says the same for the wire."""

import array
import enum
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from scheduler.errors import ReportError, ReportErrorCode

Column: TypeAlias = Sequence[int] | NDArray[np.integer[Any]]
Measurements: TypeAlias = Sequence[Sequence[float]] | Sequence[float] | NDArray[np.number[Any]]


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


@dataclass(slots=True, eq=False)
class Assignment:
    """The grants of one slot, as parallel arrays. `fallback` is set if the client made them itself."""

    slot: int
    source_ids: NDArray[np.uint64]
    channel_types: NDArray[np.uint64]
    instances: NDArray[np.uint64]
    fallback: bool = False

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


_UINT64 = np.dtype(np.uint64)
NO_VALUES = np.empty(0, _UINT64)


def to_array(values: Column, field: str) -> NDArray[np.uint64]:
    """One list of a report as a contiguous array, refusing what a cast would silently change."""
    if isinstance(values, np.ndarray) and values.ndim == 1:
        if values.dtype is _UINT64 and values.flags.c_contiguous:
            return values  # type: ignore[return-value]
        if values.dtype.kind == "u" or (values.dtype.kind == "i" and values.min(initial=0) >= 0):
            return values.astype(_UINT64)
    try:
        return np.frombuffer(array.array("Q", values), _UINT64) if len(values) else NO_VALUES
    except (TypeError, OverflowError):
        raise ReportError(ReportErrorCode.MALFORMED, f"{field} must list whole numbers from 0 to 2^64 - 1") from None


def check_slot(slot: object, field: str) -> int:
    if not isinstance(slot, int | np.integer) or not 0 <= slot < 2**64:
        raise ReportError(ReportErrorCode.MALFORMED, f"{field} must be a whole number from 0 to 2^64 - 1, not {slot!r}")
    return int(slot)


def parallel_arrays(holder: object, *fields: str) -> list[NDArray[np.uint64]]:
    columns = [to_array(getattr(holder, field), field) for field in fields]
    for column in columns:
        if len(column) != len(columns[0]):
            lengths = ", ".join(f"{field} has {len(each)}" for field, each in zip(fields, columns, strict=True))
            raise ReportError(ReportErrorCode.MALFORMED, f"parallel lists differ in length: {lengths}")
    return columns


def refuse_repeats(values: NDArray[np.uint64], field: str) -> None:
    ordered = np.sort(values)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise ReportError(ReportErrorCode.MALFORMED, f"{field} lists {repeated[0]} twice")


def checked_substitution(substitution: Substitution, types: int) -> Substitution:
    """A copy that holds plain lists."""
    slot = check_slot(substitution.slot, "a substitution's slot")
    source_ids, channel_types = (each.tolist() for each in parallel_arrays(substitution, "source_ids", "channel_types"))
    if len(set(source_ids)) < len(source_ids):
        refuse_repeats(np.array(source_ids, _UINT64), f"the substitution for slot {slot}")
    if (highest := max(channel_types, default=0)) >= types:
        raise ReportError(
            ReportErrorCode.UNKNOWN_CHANNEL, f"the substitution for slot {slot} names channel type {highest}"
        )
    return Substitution(slot, source_ids, channel_types)
