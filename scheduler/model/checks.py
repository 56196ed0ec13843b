"""The one check of a report. A client runs it as it stands, and the engine compiles it into its slot.

So `find_fault` keeps to what numba can compile, and returns numbers that `describe_fault` puts into words. The four
searches that it calls are written here with Python's sets, and in `engine/slot/validation.py` with hash tables.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scheduler.errors import ReportError
from scheduler.errors import ReportErrorCode as Code
from scheduler.model import size_limits
from scheduler.model.messages import FIRST_LIST, Columns, Outcome

(
    VALID,
    _TOO_LONG,
    _UNEQUAL,
    _REPEATED,
    _STRANGER,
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
NOWHERE = -1

_NAMES = Columns._fields[FIRST_LIST:]
_at = _NAMES.index

# Two lists that stand together, and whether the first may be left out.
_PARALLEL = (
    (_at("outcome_slots"), _at("outcomes"), False),
    (_at("outcome_source_ids"), _at("outcomes"), False),
    (_at("sample_ages"), _at("outcomes"), True),
    (_at("outcome_channel_types"), _at("outcomes"), True),
    (_at("ages"), _at("age_source_ids"), False),
    (_at("joined_groups"), _at("joined_source_ids"), False),
    (_at("usable_instances"), _at("usable_channel_types"), False),
)
_DISTINCT = tuple(map(_at, ("joined_source_ids", "age_source_ids", "quality_source_ids", "substituted_slots")))
_MEMBERS_ONLY = tuple(map(_at, ("age_source_ids", "empty_source_ids", "quality_source_ids")))
_OUTCOMES, _AGES, _GROUPS = _at("outcomes"), _at("ages"), _at("joined_groups")
_OUTCOME_TYPES, _SUBSTITUTE_TYPES = _at("outcome_channel_types"), _at("substitute_channel_types")
_AGES_SLOT, _QUALITY_SLOT, _MAX_GRANTS = _at("ages_slot"), _at("quality_slot"), _at("max_grants")
_SUBSTITUTED, _SUBSTITUTES, _USABLE = _at("substituted_slots"), _at("substitute_source_ids"), _at("usable_instances")
_LONGEST, _MOST_SUBSTITUTIONS = size_limits.REPORT_LIST, size_limits.SUBSTITUTIONS
_LAST_OUTCOME = int(max(Outcome))


def check_report(report: Columns, members: Any, counts: Sequence[int], groups: int, source_limit: int) -> None:
    """Raise the ReportError that the scheduler would. `members` is a set or a dict of the present source ids."""
    fault = find_fault(report, members, counts, len(counts), groups, source_limit)
    if fault[0] != VALID:
        raise describe_fault(*fault, report, len(counts), groups, source_limit)


def find_fault(
    report: Columns, members: Any, counts: Any, fewest_types: int, groups: int, source_limit: int
) -> tuple[int, int, int]:
    """The first fault, its list and its place there; or SOUND, 0 and how many sources the cell will have.

    Rows of measurements may be as short as `fewest_types`, from before the other types were added.
    """
    lists, types = report[FIRST_LIST:], len(counts)
    for column, values in enumerate(lists):
        if len(values) > (_MOST_SUBSTITUTIONS if column == _SUBSTITUTED else _LONGEST):
            return _TOO_LONG, column, 0
    if len(report.usable_instances) and not len(report.restricted):
        return _NO_TYPES, 0, 0
    for column, other, optional in _PARALLEL:
        if len(lists[column]) != len(lists[other]) and (len(lists[column]) or not optional):
            return _UNEQUAL, column, other
    rows = len(report.quality_source_ids)
    if not rows * fewest_types <= len(report.quality) <= rows * types or len(report.quality) % max(rows, 1):
        return _QUALITY_LENGTH, 0, 0
    place = first_infinite(report.quality) if len(report.quality) else NOWHERE
    if place != NOWHERE:
        return _QUALITY_INFINITE, 0, place

    for column, least, most in (
        (_OUTCOMES, 1.0, float(_LAST_OUTCOME)),
        (_AGES, 1.0, np.inf),
        (_GROUPS, 0.0, groups - 1.0),
        (_OUTCOME_TYPES, 0.0, types - 1.0),
        (_SUBSTITUTE_TYPES, 0.0, types - 1.0),
        (_MAX_GRANTS, 0.0, 2.0**32 - 1.0),
    ):
        for place, value in enumerate(lists[column]):
            if not least <= value <= most:
                return _OUT_OF_RANGE, column, place
    if len(report.ages) and len(report.ages_slot) and report.ages_slot[0] > report.slot:
        return _AFTER_SLOT, _AGES_SLOT, 0
    if len(report.quality_slot) and report.quality_slot[0] > report.slot:
        return _AFTER_SLOT, _QUALITY_SLOT, 0
    for column in _DISTINCT:
        place = first_repeat(lists[column], lists[column]) if len(lists[column]) > 1 else NOWHERE
        if place != NOWHERE:
            return _REPEATED, column, place
    for column in _MEMBERS_ONLY:
        if len(lists[column]):
            place = first_stranger(lists[column], members, report.joined_source_ids)
            if place != NOWHERE:
                return _STRANGER, column, place

    for place, m in enumerate(report.usable_channel_types):
        if m >= types or report.usable_instances[place] >= counts[m]:
            return _BAD_INSTANCE, _USABLE, place
    if len(report.usable_instances) > 1:
        place = first_repeat(report.usable_channel_types, report.usable_instances)
        if place != NOWHERE:
            return _REPEATED, _USABLE, place

    first = 0
    for place, slot in enumerate(report.substituted_slots):
        if report.substitute_source_counts[place] != report.substitute_type_counts[place]:
            return _UNEQUAL_SUBSTITUTION, 0, place
        if slot >= report.slot:
            return _AFTER_SLOT, _SUBSTITUTED, place
        source_ids = report.substitute_source_ids[first:][: report.substitute_source_counts[place]]
        repeat = first_repeat(source_ids, source_ids)
        if repeat != NOWHERE:
            return _REPEATED, _SUBSTITUTES, first + repeat
        first += len(source_ids)

    before, after = count_sources(members, report.left_source_ids, report.joined_source_ids)
    # A cell that is already past its limit may still replace and move its sources.
    return (VALID if after <= max(source_limit, before) else _TOO_MANY_SOURCES), 0, after


def first_repeat(firsts: Any, seconds: Any) -> int:
    """The place of the first pair that also stands earlier, or NOWHERE."""
    seen: dict[tuple[int, int], int] = {}
    pairs = enumerate(zip(firsts, seconds, strict=True))
    return next((place for place, pair in pairs if seen.setdefault(pair, place) != place), NOWHERE)


def first_stranger(source_ids: Any, members: Any, joined: Any) -> int:
    """The place of the first source that is neither a member nor joins, or NOWHERE."""
    strangers = {source for source in source_ids if source not in members}.difference(joined)
    return next(place for place, source in enumerate(source_ids) if source in strangers) if strangers else NOWHERE


def count_sources(members: Any, left: Any, joined: Any) -> tuple[int, int]:
    """How many sources there are, and how many once `left` have left and `joined` have joined."""
    if not (left or joined):
        return len(members), len(members)
    gone = {source for source in left if source in members}
    return len(members), len(members) - len(gone) + sum(source in gone or source not in members for source in joined)


def first_infinite(values: Any) -> int:
    """Minus infinity is the logarithm of no power, and so a measurement."""
    infinite = np.flatnonzero(np.isposinf(values))
    return int(infinite[0]) if len(infinite) else NOWHERE


def describe_fault(
    fault: int, column: int, place: int, report: Columns, types: int, groups: int, source_limit: int
) -> ReportError:
    name, values, code = _NAMES[column], report[FIRST_LIST + column], Code.MALFORMED
    if column == _USABLE and fault in (_BAD_INSTANCE, _REPEATED):
        text = f"usable instance {values[place]} of channel type {report.usable_channel_types[place]} "
        text += "is listed twice" if fault == _REPEATED else "does not exist; both count from 0"
        code = Code.MALFORMED if fault == _REPEATED else Code.UNKNOWN_CHANNEL
    elif fault == _TOO_LONG:
        what, limit = (
            ("substitutions", _MOST_SUBSTITUTIONS) if column == _SUBSTITUTED else (f"entries in {name}", _LONGEST)
        )
        code, text = Code.LIMIT, f"{len(values):,} {what} exceed the limit of {limit:,}"
    elif fault == _TOO_MANY_SOURCES:
        code, text = Code.LIMIT, f"{place:,} sources exceed the limit of {source_limit:,}"
    elif fault == _UNEQUAL:
        other = f"{_NAMES[place]} has {len(report[FIRST_LIST + place])}"
        text = f"parallel lists differ in length: {name} has {len(values)}, {other}"
    elif fault == _UNEQUAL_SUBSTITUTION:
        text = f"the lists of the substitution for slot {report.substituted_slots[place]} differ in length"
    elif fault == _REPEATED:
        listing = {_SUBSTITUTED: "substitutions", _SUBSTITUTES: "a substitution"}.get(column, name)
        text = f"{listing} lists {values[place]} twice"
    elif fault == _STRANGER:
        code, text = Code.UNKNOWN_SOURCE, f"{name} names source {values[place]}, which has not joined the cell"
    elif fault == _AFTER_SLOT and column == _SUBSTITUTED:
        text = f"the substitution for slot {values[place]} is not before slot {report.slot}"
    elif fault == _AFTER_SLOT:
        text = f"{name} {values[place]} is after the report's slot {report.slot}"
    elif fault == _NO_TYPES:
        text = "usable_instances needs usable_channel_types beside it"
    elif fault == _QUALITY_LENGTH:
        sources = len(report.quality_source_ids)
        text = f"quality has {len(report.quality)} values for {sources} sources and {types} channel types"
    elif fault == _QUALITY_INFINITE:
        row, m = divmod(place, len(report.quality) // len(report.quality_source_ids))
        source = report.quality_source_ids[row]
        text = f"the quality of source {source} on channel type {m} is infinite; use NaN for not measured"
    elif column == _OUTCOMES:
        text = f"outcomes[{place}] is unset or unknown; use ACK, NACK or NOT_SENT"
    elif column == _MAX_GRANTS:
        text = f"max_grants is {values[place]}; the most is 2^32 - 1"
    elif column == _AGES:
        text = f"ages[{place}] is 0; the least age is 1"
    elif column == _GROUPS:
        source = report.joined_source_ids[place]
        text = f"source {source} joins group {values[place]}, but the groups are 0 to {groups - 1}"
        code = Code.UNKNOWN_GROUP
    else:
        listing = "a substitution" if column == _SUBSTITUTE_TYPES else name
        text = f"{listing} names channel type {values[place]}, but the types are 0 to {types - 1}"
        code = Code.UNKNOWN_CHANNEL
    return ReportError(code, text)
