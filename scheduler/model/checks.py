"""The rules that a report must meet. A client runs this check as Python, and the engine compiles the same code.

`find_fault` therefore keeps to what numba can compile, and returns numbers, which `describe_fault` puts into words. The
four searches that it calls are written here with Python's sets, and in `engine/slot/validation.py` with hash tables.

A *column* is one of the report's lists of whole numbers, identified by its position among them in `Columns`. A *place*
is a position within a column. The *members* are the ids of the cell's present sources.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scheduler.errors import ReportError
from scheduler.errors import ReportErrorCode as Code
from scheduler.model import size_limits
from scheduler.model.messages import FIRST_LIST, Columns, Outcome

# The kinds of fault. They are plain integers so that numba can return them. `FAULT_COUNT` is the first unused number.
(
    VALID,
    _TOO_LONG,
    _UNEQUAL,
    _REPEATED,
    _UNKNOWN_SOURCE,
    _OUT_OF_RANGE,
    _AFTER_SLOT,
    _NO_TYPES,
    _BAD_INSTANCE,
    _UNEQUAL_SUBSTITUTION,
    _QUALITY_LENGTH,
    _QUALITY_INFINITE,
    _TOO_MANY_SOURCES,
    FAULT_COUNT,
) = range(14)
# The place that a search returns if it finds nothing.
NOWHERE = -1

_NAMES = Columns._fields[FIRST_LIST:]
_column = _NAMES.index

# Each entry has two columns that must be equally long, and whether the first may be empty instead.
_PARALLEL = (
    (_column("outcome_slots"), _column("outcomes"), False),
    (_column("outcome_source_ids"), _column("outcomes"), False),
    (_column("sample_ages"), _column("outcomes"), True),
    (_column("outcome_channel_types"), _column("outcomes"), True),
    (_column("ages"), _column("age_source_ids"), False),
    (_column("joined_groups"), _column("joined_source_ids"), False),
    (_column("usable_instances"), _column("usable_channel_types"), False),
)
# These columns must not list a value twice.
_DISTINCT = tuple(map(_column, ("joined_source_ids", "age_source_ids", "quality_source_ids", "substituted_slots")))
# These columns may name only sources that are members, or that join in the same report.
_MEMBERS_ONLY = tuple(map(_column, ("age_source_ids", "empty_source_ids", "quality_source_ids")))

_OUTCOMES = _column("outcomes")
_OUTCOME_TYPES = _column("outcome_channel_types")
_AGES = _column("ages")
_AGES_SLOT = _column("ages_slot")
_JOINED_GROUPS = _column("joined_groups")
_QUALITY_SLOT = _column("quality_slot")
_MAX_GRANTS = _column("max_grants")
_USABLE_INSTANCES = _column("usable_instances")
_SUBSTITUTED_SLOTS = _column("substituted_slots")
_SUBSTITUTE_SOURCES = _column("substitute_source_ids")
_SUBSTITUTE_TYPES = _column("substitute_channel_types")

_MAX_LIST_LENGTH = size_limits.REPORT_LIST
_MAX_SUBSTITUTIONS = size_limits.SUBSTITUTIONS
_LAST_OUTCOME = int(max(Outcome))
_MAX_UINT32 = 2.0**32 - 1.0


def check_report(report: Columns, members: Any, counts: Sequence[int], groups: int, source_limit: int) -> None:
    """Raise the ReportError with which the scheduler would reject the report, if any.

    `members` is a set or a dict of source ids. The other arguments are those of `find_fault`.
    """
    fault = find_fault(report, members, counts, len(counts), groups, source_limit)
    if fault[0] != VALID:
        raise describe_fault(*fault, report, len(counts), groups, source_limit)


def find_fault(
    report: Columns, members: Any, counts: Any, fewest_types: int, groups: int, source_limit: int
) -> tuple[int, int, int]:
    """The report's first fault as (kind, column, place), or (VALID, 0, the number of sources after the report).

    For `_UNEQUAL` the third number is the other column, and for `_TOO_MANY_SOURCES` it is the number of sources.

    `counts` has the instances of each channel type, `groups` is the number of groups, and `source_limit` the most
    sources allowed. A row of measurements may have only `fewest_types` values, if later types were added by an update.
    """
    lists = report[FIRST_LIST:]
    types = len(counts)

    # The lengths come first, because the later checks index parallel lists.
    for column, values in enumerate(lists):
        max_length = _MAX_SUBSTITUTIONS if column == _SUBSTITUTED_SLOTS else _MAX_LIST_LENGTH
        if len(values) > max_length:
            return _TOO_LONG, column, 0
    if len(report.usable_instances) and not len(report.restricted):
        return _NO_TYPES, 0, 0
    for column, other, optional in _PARALLEL:
        if len(lists[column]) != len(lists[other]) and (len(lists[column]) or not optional):
            return _UNEQUAL, column, other

    # The measurements must form equally long rows, and none may be plus infinity.
    rows = len(report.quality_source_ids)
    if not rows * fewest_types <= len(report.quality) <= rows * types or len(report.quality) % max(rows, 1):
        return _QUALITY_LENGTH, 0, 0
    place = first_infinite(report.quality) if len(report.quality) else NOWHERE
    if place != NOWHERE:
        return _QUALITY_INFINITE, 0, place

    # Values must be in range. The bounds are all floats, because numba loops only over tuples of one type.
    for column, least, most in (
        (_OUTCOMES, 1.0, float(_LAST_OUTCOME)),
        (_AGES, 1.0, np.inf),
        (_JOINED_GROUPS, 0.0, groups - 1.0),
        (_OUTCOME_TYPES, 0.0, types - 1.0),
        (_SUBSTITUTE_TYPES, 0.0, types - 1.0),
        (_MAX_GRANTS, 0.0, _MAX_UINT32),
    ):
        for place, value in enumerate(lists[column]):
            if not least <= value <= most:
                return _OUT_OF_RANGE, column, place
    if len(report.ages) and len(report.ages_slot) and report.ages_slot[0] > report.slot:
        return _AFTER_SLOT, _AGES_SLOT, 0
    if len(report.quality_slot) and report.quality_slot[0] > report.slot:
        return _AFTER_SLOT, _QUALITY_SLOT, 0

    # Some lists must have no repeats, and some must name only known sources.
    for column in _DISTINCT:
        place = first_repeat(lists[column], lists[column]) if len(lists[column]) > 1 else NOWHERE
        if place != NOWHERE:
            return _REPEATED, column, place
    for column in _MEMBERS_ONLY:
        if len(lists[column]):
            place = first_unknown_source(lists[column], members, report.joined_source_ids)
            if place != NOWHERE:
                return _UNKNOWN_SOURCE, column, place

    # Each usable instance must exist, and be listed once.
    for place, channel_type in enumerate(report.usable_channel_types):
        if channel_type >= types or report.usable_instances[place] >= counts[channel_type]:
            return _BAD_INSTANCE, _USABLE_INSTANCES, place
    if len(report.usable_instances) > 1:
        place = first_repeat(report.usable_channel_types, report.usable_instances)
        if place != NOWHERE:
            return _REPEATED, _USABLE_INSTANCES, place

    # Each substitution must be for an earlier slot, and grant no source twice. `first` is where its sources begin.
    first = 0
    for place, slot in enumerate(report.substituted_slots):
        if report.substitute_source_counts[place] != report.substitute_type_counts[place]:
            return _UNEQUAL_SUBSTITUTION, 0, place
        if slot >= report.slot:
            return _AFTER_SLOT, _SUBSTITUTED_SLOTS, place
        source_ids = report.substitute_source_ids[first:][: report.substitute_source_counts[place]]
        repeat = first_repeat(source_ids, source_ids)
        if repeat != NOWHERE:
            return _REPEATED, _SUBSTITUTE_SOURCES, first + repeat
        first += len(source_ids)

    before, after = count_sources(members, report.left_source_ids, report.joined_source_ids)
    # A cell that is already past its limit may still replace and move its sources.
    if after > max(source_limit, before):
        return _TOO_MANY_SOURCES, 0, after
    return VALID, 0, after


def first_repeat(firsts: Any, seconds: Any) -> int:
    """The first place at which the pair (firsts[place], seconds[place]) repeats an earlier pair, or NOWHERE.

    To find a repeat in a single list, pass it twice.
    """
    seen = set()
    for place, pair in enumerate(zip(firsts, seconds, strict=True)):
        if pair in seen:
            return place
        seen.add(pair)
    return NOWHERE


def first_unknown_source(source_ids: Any, members: Any, joined: Any) -> int:
    """The place of the first source that is neither a member nor among the `joined` ids, or NOWHERE."""
    unknown = {source for source in source_ids if source not in members}.difference(joined)
    if not unknown:
        return NOWHERE
    return next(place for place, source in enumerate(source_ids) if source in unknown)


def count_sources(members: Any, left: Any, joined: Any) -> tuple[int, int]:
    """The number of sources before a report, and the number after its leaves and then its joins are applied.

    A leave of an unknown source changes nothing, and neither does a join of a source that stays.
    """
    before = len(members)
    if not (left or joined):
        return before, before
    removed = {source for source in left if source in members}
    added = [source for source in joined if source in removed or source not in members]
    return before, before - len(removed) + len(added)


def first_infinite(values: Any) -> int:
    """The place of the first plus infinity, or NOWHERE. Minus infinity is a valid measurement: zero power in dB."""
    infinite = np.flatnonzero(np.isposinf(values))
    return int(infinite[0]) if len(infinite) else NOWHERE


def describe_fault(
    fault: int, column: int, place: int, report: Columns, types: int, groups: int, source_limit: int
) -> ReportError:
    """The error for the three numbers that `find_fault` returned. `types` and `groups` are the cell's counts."""
    name = _NAMES[column]
    values = report[FIRST_LIST + column]
    if fault == _TOO_LONG and column == _SUBSTITUTED_SLOTS:
        return ReportError(Code.LIMIT, f"{len(values):,} substitutions exceed the limit of {_MAX_SUBSTITUTIONS:,}")
    if fault == _TOO_LONG:
        return ReportError(Code.LIMIT, f"{len(values):,} entries in {name} exceed the limit of {_MAX_LIST_LENGTH:,}")
    if fault == _TOO_MANY_SOURCES:
        return ReportError(Code.LIMIT, f"{place:,} sources exceed the limit of {source_limit:,}")
    if fault == _UNKNOWN_SOURCE:
        return ReportError(Code.UNKNOWN_SOURCE, f"{name} names source {values[place]}, which has not joined the cell")
    if fault == _BAD_INSTANCE:
        return ReportError(Code.UNKNOWN_CHANNEL, f"{_name_instance(report, place)} does not exist; both count from 0")
    if fault == _OUT_OF_RANGE:
        return _out_of_range_error(column, place, report, types, groups)
    return ReportError(Code.MALFORMED, _describe_malformed(fault, column, place, report, types))


def _out_of_range_error(column: int, place: int, report: Columns, types: int, groups: int) -> ReportError:
    """The error for a value that is outside the range of its column."""
    value = report[FIRST_LIST + column][place]
    if column == _OUTCOMES:
        return ReportError(Code.MALFORMED, f"outcomes[{place}] is unset or unknown; use ACK, NACK or NOT_SENT")
    if column == _MAX_GRANTS:
        return ReportError(Code.MALFORMED, f"max_grants is {value}; the most is 2^32 - 1")
    if column == _AGES:
        return ReportError(Code.MALFORMED, f"ages[{place}] is 0; the least age is 1")
    if column == _JOINED_GROUPS:
        source = report.joined_source_ids[place]
        text = f"source {source} joins group {value}, but the groups are 0 to {groups - 1}"
        return ReportError(Code.UNKNOWN_GROUP, text)
    name = "a substitution" if column == _SUBSTITUTE_TYPES else _NAMES[column]
    return ReportError(Code.UNKNOWN_CHANNEL, f"{name} names channel type {value}, but the types are 0 to {types - 1}")


def _describe_malformed(fault: int, column: int, place: int, report: Columns, types: int) -> str:
    """The message for one of the faults that always have the code MALFORMED."""
    name = _NAMES[column]
    values = report[FIRST_LIST + column]
    if fault == _UNEQUAL:
        other = f"{_NAMES[place]} has {len(report[FIRST_LIST + place])}"
        return f"parallel lists differ in length: {name} has {len(values)}, {other}"
    if fault == _UNEQUAL_SUBSTITUTION:
        return f"the lists of the substitution for slot {report.substituted_slots[place]} differ in length"
    if fault == _REPEATED and column == _USABLE_INSTANCES:
        return f"{_name_instance(report, place)} is listed twice"
    if fault == _REPEATED:
        listing = {_SUBSTITUTED_SLOTS: "substitutions", _SUBSTITUTE_SOURCES: "a substitution"}.get(column, name)
        return f"{listing} lists {values[place]} twice"
    if fault == _AFTER_SLOT and column == _SUBSTITUTED_SLOTS:
        return f"the substitution for slot {values[place]} is not before slot {report.slot}"
    if fault == _AFTER_SLOT:
        return f"{name} {values[place]} is after the report's slot {report.slot}"
    if fault == _NO_TYPES:
        return "usable_instances needs usable_channel_types beside it"
    sources = len(report.quality_source_ids)
    if fault == _QUALITY_LENGTH:
        return f"quality has {len(report.quality)} values for {sources} sources and {types} channel types"
    # Only `_QUALITY_INFINITE` is left.
    row, channel_type = divmod(place, len(report.quality) // sources)
    source = report.quality_source_ids[row]
    return f"the quality of source {source} on channel type {channel_type} is infinite; use NaN for not measured"


def _name_instance(report: Columns, place: int) -> str:
    return f"usable instance {report.usable_instances[place]} of channel type {report.usable_channel_types[place]}"
