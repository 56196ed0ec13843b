"""Converts a device's requirements, as a site survey states them, to the fields of its group.

The *requirements* are a sample period, an age limit, and the share of time in which the limit may be passed (or the
availability, which is 1 minus that share).
"""

import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import NamedTuple

from scheduler.errors import InputError
from scheduler.files.error_context import at, quote
from scheduler.files.requirement_columns import (
    AGE_LIMIT,
    AVAILABILITY,
    LIMIT_SHARE,
    PERCENT,
    SAMPLE_PERIOD,
    SLOTS,
    RequirementColumn,
)
from scheduler.files.text import parse_grouped_number, parse_number
from scheduler.model import size_limits
from scheduler.model.durations import seconds_in, slots_in_seconds
from scheduler.model.shares import check_share, complement, percent

# These values mean that a device has no such requirement.
_NONE_WORDS = ("", "-", "–", "—", "none", "n/a", "na")
# The relative tolerance within which a share agrees with an availability.
# A spreadsheet that works out 1 − availability is off by 1e-16, which is 1e-7 of the smallest share.
_SHARE_TOLERANCE = 1e-6
_NUMBER_AND_UNIT = re.compile(r"(.*[0-9])\s*([^\W\d_]*)")


class Entry(NamedTuple):
    """One value of a survey, as it was written."""

    line: int
    column: RequirementColumn
    text: str

    @property
    def place(self) -> str:
        return f"line {self.line}: column {quote(self.column.heading)}"

    @property
    def with_unit(self) -> str:
        """The value for a message, with its column's unit if it has none of its own."""
        if self.text[-1].isdigit():
            return quote(f"{self.text} {self.column.unit}".strip())
        return quote(self.text)


def means_none(text: str) -> bool:
    """Whether a survey's value is empty, or is a placeholder such as "-" or "n/a"."""
    return text.lower() in _NONE_WORDS


def requirement_fields(
    entries: Mapping[str, Entry], slot_duration: float | None, decimal_marks: Collection[str]
) -> dict[str, float]:
    """The fields `sample_period`, `age_limit` and `limit_share`, as far as one device's entries give them, in slots.

    `entries` is keyed by each column's key. `slot_duration` is in seconds. `decimal_marks` are the marks that the file
    is known to use for decimals.
    """
    fields = {}
    for key, entry in entries.items():
        with at(entry.place):
            if key == AVAILABILITY:
                fields[key] = _parse_availability(entry)
            elif key == LIMIT_SHARE:
                fields[key] = check_share(_parse_fraction(entry))
            else:
                fields[key] = _parse_time(entry, slot_duration, decimal_marks)
    _check_consistent(entries, fields)
    if AVAILABILITY in fields:
        fields[LIMIT_SHARE] = complement(fields.pop(AVAILABILITY))
    return fields


def _check_consistent(entries: Mapping[str, Entry], values: Mapping[str, float]) -> None:
    """Refuse values of one device that are valid one by one, but not together."""
    for key in (LIMIT_SHARE, AVAILABILITY):
        if key in values and AGE_LIMIT not in values:
            raise InputError(
                f"{entries[key].place}: {entries[key].with_unit} needs an age_limit; "
                "give the device one, or leave this value empty"
            )
    if LIMIT_SHARE in values and AVAILABILITY in values:
        implied = complement(values[AVAILABILITY])
        if not math.isclose(values[LIMIT_SHARE], implied, rel_tol=_SHARE_TOLERANCE):
            raise InputError(
                f"{entries[LIMIT_SHARE].place}: is {percent(values[LIMIT_SHARE])}, but the availability of "
                f"{percent(values[AVAILABILITY])} means {percent(implied)}; keep one of the two"
            )
    if AGE_LIMIT in values and values[AGE_LIMIT] < values.get(SAMPLE_PERIOD, 0):
        limit = entries[AGE_LIMIT]
        raise InputError(
            f"{limit.place}: {limit.with_unit} is below the sample period of {entries[SAMPLE_PERIOD].with_unit}, "
            "so the age passes it before each new sample; raise the limit above the period, or sample more often"
        )


def _parse_time(entry: Entry, slot_duration: float | None, decimal_marks: Collection[str]) -> float:
    """An entry's time in slots. The unit is the value's own, or else its column's, or else the slot."""
    found = _NUMBER_AND_UNIT.fullmatch(unicodedata.normalize("NFKC", entry.text).lower())
    if not found or "%" in entry.text:
        raise InputError(f"{quote(entry.text)} is not a time; write one such as 20ms, or leave it empty for none")
    # In a file that uses both marks, neither tells what 1.500 means.
    number = parse_grouped_number(found[1], decimal_marks if len(decimal_marks) == 1 else ())
    unit = found[2] or entry.column.unit
    unit_seconds = seconds_in(unit)
    if not unit or unit in SLOTS:
        slots = number
    elif unit_seconds is None:
        raise InputError(f"{quote(entry.text)} has an unknown unit; write us, ms, s, min, h or slots")
    elif slot_duration is None:
        raise InputError(
            f"{entry.with_unit} needs the length of a slot; give it as in --slot-duration 1ms, "
            "or to the emulator as in --set slot_duration=1ms"
        )
    else:
        slots = slots_in_seconds(number * unit_seconds, slot_duration)
    if slots < 1:
        least = f"{1000 * slot_duration:g}ms" if slot_duration else "1"
        hint = "" if unit else " (a number without a unit counts slots)"
        raise InputError(f"{entry.with_unit} is less than a slot{hint}; write {least} or more, or leave it empty")
    if slots > size_limits.LONGEST_TIME:
        raise InputError(f"{entry.with_unit} is over {size_limits.LONGEST_TIME:,} slots; shorten it, or leave it empty")
    return slots


def _parse_fraction(entry: Entry) -> float:
    """The fraction that an entry such as 0.999 or 99.9% stands for, or 99.9 in a column of percentages."""
    text = unicodedata.normalize("NFKC", entry.text)
    if entry.column.unit in PERCENT and "%" not in text:
        text += "%"
    try:
        return parse_number(text)
    except InputError:
        example = "99.9%" if entry.column.key == AVAILABILITY else "0.1%"
        raise InputError(f"{quote(entry.text)} is not a share of the time; write one such as {example}") from None


def _parse_availability(entry: Entry) -> float:
    """An entry's availability: the fraction of the time in which the age must be within its limit."""
    availability = _parse_fraction(entry)
    if availability > 1 and entry.text[-1].isdigit():
        # No fraction is above 1, so 99.9 can only be a percentage.
        availability = parse_number(f"{entry.text}%")
    least = complement(size_limits.LARGEST_SHARE)
    most = complement(size_limits.SMALLEST_SHARE)
    if 0 < availability < least:
        raise InputError(
            f"{percent(availability)} is below {percent(least)}; write the share of the time within the limit, "
            "such as 99.9%, or head the column 'limit_share' if it is the share above the limit"
        )
    if not least <= availability <= most:
        raise InputError(f"no radio can promise {percent(availability)}; write {percent(least)} to {percent(most)}")
    return availability
