"""Invalid, repeated and stale reports: each is refused with its cause or answered as before, and changes nothing."""

import numpy as np
import pytest

from scheduler.engine.core import Core
from scheduler.engine.state.arrays import REMEMBERED_SLOTS
from scheduler.errors import ReportError
from scheduler.errors import ReportErrorCode as Code
from scheduler.model import size_limits
from scheduler.model.checks import check_report
from scheduler.model.messages import Report, Substitution, to_columns, to_list
from tests.engine.gateway import ACK, ages, arrays_of, decide, granted, group, make_cell, outcomes

SLOT = 50


def running_core():
    core = Core(make_cell([2, 1], group([1, 2, 3], [0.9, 0.5]), group([4, 5], None, learn="source")))
    for slot in range(SLOT):
        decide(core, slot)
    return core


def contents(core):
    """The bytes of all the cell's arrays."""
    return [array.tobytes() for array in arrays_of(core.state)]


def joining(source_ids, groups):
    return {"joined_source_ids": source_ids, "joined_groups": groups}


def usable(channel_types, instances):
    return {"usable_channel_types": channel_types, "usable_instances": instances}


def measuring(source_ids, quality):
    return {"quality_source_ids": source_ids, "quality": quality}


def substituting(*substitutions):
    return {"substitutions": [Substitution(*each) for each in substitutions]}


# Every bad report also carries these valid parts, and none of them may be applied.
VALID_PARTS = {**outcomes((SLOT - 1, 1, ACK), (SLOT - 1, 2, ACK)), "left_source_ids": [3], **joining([9], [1])}

BAD_REPORTS = [
    ({"slot": -1}, Code.MALFORMED, "slot must be"),
    ({"slot": 2**64}, Code.MALFORMED, "slot must be"),
    ({"slot": 50.5}, Code.MALFORMED, "slot must be"),
    ({"outcomes": [ACK]}, Code.MALFORMED, "outcomes has 1"),
    ({"outcomes": [ACK, 0]}, Code.MALFORMED, r"outcomes\[1\] is unset"),
    ({"outcomes": [4, ACK]}, Code.MALFORMED, r"outcomes\[0\]"),
    ({"outcome_source_ids": [1, -2]}, Code.MALFORMED, "outcome_source_ids must list"),
    ({"sample_ages": [1]}, Code.MALFORMED, "sample_ages has 1"),
    ({"age_source_ids": [1]}, Code.MALFORMED, "ages has 0"),
    ({"age_source_ids": [1], "ages": [0]}, Code.MALFORMED, "least age is 1"),
    ({"age_source_ids": [1], "ages": [1.5]}, Code.MALFORMED, "ages must list"),
    ({"age_source_ids": [1, 1], "ages": [2, 3]}, Code.MALFORMED, "lists 1 twice"),
    ({"age_source_ids": [9, 9], "ages": [2, 3]}, Code.MALFORMED, "lists 9 twice"),
    ({"age_source_ids": [1], "ages": [2], "ages_slot": SLOT + 1}, Code.MALFORMED, "ages_slot 51 is after"),
    (joining([8, 8], [0, 1]), Code.MALFORMED, "lists 8 twice"),
    (joining([8], []), Code.MALFORMED, "joined_groups has 0"),
    (usable([0, 0], [1, 1]), Code.MALFORMED, "listed twice"),
    (usable([0], []), Code.MALFORMED, "differ in length"),
    ({"usable_instances": [0]}, Code.MALFORMED, "needs usable_channel_types"),
    (substituting((SLOT, [1], [0])), Code.MALFORMED, "not before"),
    (substituting((48, [1], [0]), (48, [2], [0])), Code.MALFORMED, "lists 48 twice"),
    (substituting((48, [1, 1], [0, 1])), Code.MALFORMED, "lists 1 twice"),
    (substituting((48, [1], [])), Code.MALFORMED, "differ in length"),
    ({"slot": SLOT - REMEMBERED_SLOTS - 1}, Code.STALE_SLOT, "slots must rise"),
    ({"age_source_ids": [77], "ages": [2]}, Code.UNKNOWN_SOURCE, "age_source_ids names source 77"),
    ({"empty_source_ids": [1, 77]}, Code.UNKNOWN_SOURCE, "empty_source_ids names source 77"),
    (joining([8], [2]), Code.UNKNOWN_GROUP, "source 8 joins group 2"),
    (joining([8], [2**64 - 1]), Code.UNKNOWN_GROUP, "groups are 0 to 1"),
    (joining(range(100, 200), [0] * 99 + [2]), Code.UNKNOWN_GROUP, "source 199"),
    (usable([2], [0]), Code.UNKNOWN_CHANNEL, "channel type 2 does not exist"),
    (usable([1], [1]), Code.UNKNOWN_CHANNEL, "instance 1 of"),
    (usable([0], [2**64 - 1]), Code.UNKNOWN_CHANNEL, "does not exist"),
    (usable([2**64 - 1], [0]), Code.UNKNOWN_CHANNEL, "does not exist"),
    (substituting((48, [1], [2])), Code.UNKNOWN_CHANNEL, "channel type 2"),
    ({"outcome_channel_types": [0]}, Code.MALFORMED, "outcome_channel_types has 1"),
    ({"outcome_channel_types": [0, 2]}, Code.UNKNOWN_CHANNEL, "outcome_channel_types names channel type 2"),
    (measuring([1], []), Code.MALFORMED, "0 values for 1 sources"),
    (measuring([1], [[3, 4, 5]]), Code.MALFORMED, "3 values for 1 sources and 2 channel types"),
    (measuring([1], [[3], [4]]), Code.MALFORMED, r"shape \(2, 1\)"),
    (measuring([1, 2], [[3, 4], [5]]), Code.MALFORMED, "rows of quality differ"),
    (measuring([1], [["3", None]]), Code.MALFORMED, "must hold numbers"),
    (measuring([1, 2], [[3, 4], [5, np.inf]]), Code.MALFORMED, "source 2 on channel type 1 is infinite"),
    (measuring([1], [[1e300, 4]]), Code.MALFORMED, "is infinite"),
    (measuring([1, 1], [[3, 4], [5, 6]]), Code.MALFORMED, "quality_source_ids lists 1 twice"),
    (measuring([77], [[3, 4]]), Code.UNKNOWN_SOURCE, "quality_source_ids names source 77"),
    ({**measuring([1], [[3, 4]]), "quality_slot": SLOT + 1}, Code.MALFORMED, "quality_slot 51 is after"),
    ({"ages": None}, Code.MALFORMED, "must be sequences"),
    (joining(range(100, 400), [0] * 300), Code.LIMIT, "304 sources exceed the limit of 200"),
]


@pytest.fixture(autouse=True)
def _low_limit(monkeypatch):
    monkeypatch.setattr(size_limits, "SOURCES", 200)


@pytest.mark.parametrize(("fields", "code", "message"), BAD_REPORTS, ids=[each[2] for each in BAD_REPORTS])
def test_a_bad_report_is_rejected_with_its_cause_and_changes_nothing(fields, code, message):
    core, untouched = running_core(), running_core()
    before = contents(core)
    with pytest.raises(ReportError, match=message) as rejection:
        core.decide(Report(**{"slot": SLOT, **VALID_PARTS, **fields}))
    assert rejection.value.code == code
    assert contents(core) == before
    assert list(decide(core, SLOT, **VALID_PARTS)) == list(decide(untouched, SLOT, **VALID_PARTS))


@pytest.mark.parametrize(("fields", "code", "message"), [each for each in BAD_REPORTS if each[1] != Code.STALE_SLOT])
def test_a_client_finds_the_same_fault_without_the_compiler(fields, code, message):
    with pytest.raises(ReportError, match=message) as rejection:
        check_report(
            to_columns(Report(**{"slot": SLOT, **VALID_PARTS, **fields}), to_list), {1, 2, 3, 4, 5}, [2, 1], 2, 200
        )
    assert rejection.value.code == code


def test_every_rejection_code_has_a_case():
    assert {code for _, code, _ in BAD_REPORTS} == set(Code)


def test_a_rejected_report_does_not_restart_the_numbering():
    core = running_core()
    before, last = contents(core), decide(core, SLOT - 1)
    with pytest.raises(ReportError):
        decide(core, 0, restart=True, empty_source_ids=[77])
    assert contents(core) == before
    assert list(decide(core, SLOT - 1)) == list(last)


def test_a_full_cell_takes_moves_and_replacements_but_no_more_sources():
    core = Core(make_cell([1], group(range(200), [0.5]), group([], [0.9])))
    decide(core, 0, left_source_ids=[0], **joining([1, 500], [1, 0]))
    for left in ([], [999], [2, 2]):
        with pytest.raises(ReportError, match="exceed the limit"):
            decide(core, 1, left_source_ids=left, **joining([2, 501], [0, 0]))
    assert len(ages(core)) == 200


def test_a_slot_asked_again_gets_the_same_answer_and_applies_nothing():
    core = running_core()
    answers = {slot: list(decide(core, slot)) for slot in range(SLOT, SLOT + REMEMBERED_SLOTS)}
    before = contents(core)
    assert {slot: list(decide(core, slot, **VALID_PARTS)) for slot in answers} == answers
    assert contents(core) == before


def test_a_skipped_slot_cannot_be_asked_later():
    core = running_core()
    decide(core, SLOT + 2)
    with pytest.raises(ReportError) as rejection:
        decide(core, SLOT + 1)
    assert rejection.value.code == Code.STALE_SLOT


def test_restarted_numbering_forgets_the_old_answers():
    core = running_core()
    decide(core, SLOT + 5, restart=True)
    with pytest.raises(ReportError, match="slots must rise"):
        decide(core, SLOT - 1)


def test_a_remembered_answer_cannot_be_altered_by_its_caller():
    core = running_core()
    decide(core, SLOT).source_ids[0] = 99
    assert 99 not in decide(core, SLOT).source_ids


@pytest.mark.parametrize("dtype", [np.uint64, np.int64, np.uint8, np.int32, ">u8"])
def test_lists_may_be_strided_arrays_of_any_integer_type(dtype):
    core = running_core()
    values = np.array([5, 0, 4, 0, 1, 0], dtype)[::2]
    assignment = decide(core, np.uint64(SLOT), age_source_ids=values, ages=values[::-1], empty_source_ids=values)
    assert [ages(core)[source] for source in (5, 4, 1)] == [1, 4, 5]
    assert granted(assignment) == [2, 3]
