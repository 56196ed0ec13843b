"""Any order of slots, answers, faults and reconnections, against a real engine and a radio that knows the truth."""

import copy
import math
import pickle

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

from scheduler import Outcome, Report, ReportError, ReportErrorCode, Substitution
from scheduler.client.states import WITH_STREAM, State
from tests.client.rig import Rig
from tests.service.cells import assert_feasible, members_of, small_cell

CELL = small_cell()
SOURCES = st.sampled_from([*members_of(CELL), 20, 21])
SOME_SOURCES = st.sets(SOURCES, max_size=2)
INSTANCES = [(0, 0), (0, 1), (1, 0)]
BAD_PARTS = [
    {"outcome_slots": [0], "outcome_source_ids": [1], "outcomes": [False]},
    {"outcome_slots": [0], "outcome_source_ids": [1], "outcomes": [1.0]},
    {"outcome_slots": [0], "outcome_source_ids": [1], "outcomes": [1], "outcome_channel_types": [2]},
    {"outcome_slots": [0], "outcome_source_ids": [1], "outcomes": [1], "sample_ages": [-1]},
    {"age_source_ids": [99], "ages": [1]},
    {"empty_source_ids": None},
    {"usable_channel_types": [1], "usable_instances": [1]},
    {"quality_source_ids": [30], "quality": [[1.0, math.inf]]},
    {"quality_source_ids": [30], "quality": [[1.0]]},
    {"substitutions": [Substitution(0, [], [])]},
]


class Cell(RuleBasedStateMachine):
    """A time is a slot on the radio's true clock. Generation times count only the deliveries that were reported."""

    @initialize(max_overdue=st.sampled_from([0, 2]), first_slot=st.sampled_from([0, 2**63]))
    def start(self, max_overdue, first_slot):
        self.rig = Rig(CELL, max_overdue=max_overdue)
        self.session = self.rig.session
        self.members, self.joined_at, self.generation_times = members_of(CELL), dict.fromkeys(members_of(CELL), 0), {}
        self.time, self.origin = -1, first_slot
        self.uncollected = []  # (report, the members then)
        self.unreported = []  # (time, source, channel type, whether it had its NACK)

    @property
    def has_stream(self):
        return self.session.state in WITH_STREAM

    @rule(
        skip=st.sampled_from([1, 1, 1, 3]),
        left=SOME_SOURCES,
        joined=st.dictionaries(SOURCES, st.integers(0, 1), max_size=2),
        empty=SOME_SOURCES,
        usable=st.none() | st.lists(st.sampled_from(INSTANCES), unique=True),
        measured=SOME_SOURCES,
        results=st.lists(st.sampled_from(["ack", "old sample", "nack", "harq", "not sent", "later"]), max_size=8),
        typed=st.booleans(),
    )
    def submit(
        self,
        skip=1,
        left=(),
        joined=(),
        empty=(),
        usable=None,
        measured=(),
        results=(),
        typed=False,
        restart_slots=False,
    ):
        self.time += skip if self.time >= 0 else 1
        for source in self.members.keys() & left:
            del self.members[source], self.joined_at[source]
            self.generation_times.pop(source, None)
        self.unreported = [each for each in self.unreported if each[1] not in left]
        joined = dict(joined)
        self.members |= joined
        self.joined_at = dict.fromkeys(joined, self.time) | self.joined_at
        outcomes = self._outcomes(results)
        report = Report(self.origin + self.time, *list(zip(*outcomes, strict=True))[:4])
        report.outcome_channel_types = [each[4] for each in outcomes] if typed else ()
        report.left_source_ids, report.empty_source_ids = list(left), list(self.members.keys() & empty)
        report.joined_source_ids, report.joined_groups = list(joined), list(joined.values())
        report.quality_source_ids = list(self.members.keys() & measured)
        report.quality = [[3.0, math.nan]] * len(report.quality_source_ids)
        if usable is not None:
            report.usable_channel_types, report.usable_instances = [m for m, _ in usable], [i for _, i in usable]
        self.rig.submit(report, restart_slots=restart_slots)
        self.uncollected.append((report, dict(self.members)))

    def _outcomes(self, results):
        outcomes, later = [], self.unreported[len(results) :]
        for (time, source, m, retransmitted), result in zip(self.unreported, results, strict=False):
            if result == "later":
                later.append((time, source, m, retransmitted))
            elif result in ("ack", "old sample") or retransmitted:
                sample_age = min(2 * (result == "old sample"), time - self.joined_at[source])
                self.generation_times[source] = max(self.generation_times.get(source, -1), time - sample_age)
                outcomes.append((self.origin + time, source, Outcome.ACK, sample_age, m))
            else:
                outcomes.append(
                    (self.origin + time, source, Outcome.NOT_SENT if result == "not sent" else Outcome.NACK, 0, m)
                )
                later += [(time, source, m, True)] * (result == "harq")
        self.unreported = later
        return outcomes

    @precondition(lambda self: self.uncollected)
    @rule(skipped=st.sampled_from([0, 0, 0, 1]), overruled=st.sampled_from([False, False, True]))
    def collect(self, skipped=0, overruled=False):
        del self.uncollected[: min(skipped, len(self.uncollected) - 1)]
        report, members = self.uncollected.pop(0)
        time, assignment = report.slot - self.origin, self.session.collect(report.slot)
        # A fallback is made now, and so knows of the moves since the report.
        assert_feasible(assignment, CELL, report, self.members if assignment.fallback else members)
        assert set(assignment.source_ids.tolist()) <= members.keys()
        grants = [grant[:2] for grant in assignment]
        if overruled:
            grants = [(source, 0) for source in list(members)[:2]]
            self.session.substitute(Substitution(report.slot, [source for source, _ in grants], [0] * len(grants)))
        self.unreported += [(time, s, m, False) for s, m in grants if self.joined_at.get(s, math.inf) <= time]
        self.fell_back = assignment.fallback

    @rule(results=st.lists(st.sampled_from(["ack", "nack", "harq"]), min_size=3, max_size=6), late=st.booleans())
    def play_a_slot(self, results, late):
        self.submit(results=results)
        while not late and self.has_stream and self.rig.waiting:
            self.answer("assignment")
        self.collect()

    @precondition(lambda self: self.has_stream and self.rig.waiting)
    @rule(kind=st.sampled_from(["assignment"] * 4 + ["lost", "rejection", "unknown instead", "unknown besides"]))
    def answer(self, kind):
        if kind == "rejection":
            self.rig.waiting.popleft()
            return self.session.fail(ReportError(ReportErrorCode.MALFORMED, "a later release's reason"))
        assignment = self.rig.decide_next()
        if kind.startswith("unknown"):
            self.rig.carry(self.session.receive(None))
        if kind in ("assignment", "unknown besides"):
            self.rig.carry(self.session.receive(assignment))

    @precondition(lambda self: self.has_stream)
    @rule(backlog_applies=st.booleans())
    def break_stream(self, backlog_applies):
        self.rig.break_stream()
        while backlog_applies and self.rig.waiting:
            self.rig.decide_next()

    @precondition(lambda self: not self.has_stream)
    @rule(new_scheduler=st.booleans())
    def reconnect(self, new_scheduler):
        self.rig.open(new_scheduler)

    @precondition(lambda self: self.time >= 0 and not self.uncollected)
    @rule(first_slot=st.sampled_from([0, 1000]))
    def renumber(self, first_slot):
        self.origin, self.unreported = first_slot - self.time - 1, []
        self.submit(restart_slots=True)

    @rule(parts=st.sampled_from(BAD_PARTS))
    def submit_a_bad_report(self, parts):
        before = pickle.dumps(copy.deepcopy(self.session))
        good = {"left_source_ids": [1], "joined_source_ids": [30], "joined_groups": [0]}
        with pytest.raises(ReportError):
            self.session.submit(Report(self.origin + self.time + 1, **good, **parts))
        assert pickle.dumps(copy.deepcopy(self.session)) == before

    def teardown(self):
        """Once the faults stop, three slots without a grant bring the two sides together."""
        if not hasattr(self, "rig"):
            return
        while self.uncollected:
            self.collect()
        for _ in range(3):
            if self.session.state is State.STALLED and not self.rig.waiting:
                # The answer that it waits for is lost. exchanges.txt plays this out.
                self.rig.break_stream()
            if not self.has_stream:
                self.rig.open()
            self.submit(usable=[], results=["ack"] * len(self.unreported))
            while self.has_stream and self.rig.waiting:
                self.answer("assignment")
            self.collect()
        assert not self.fell_back
        assert self.rig.members() == self.members
        ages = self.rig.ages()
        # The age of a source that never delivered is only assumed.
        for source, generation_time in self.generation_times.items():
            assert ages[source] <= self.time - generation_time
            # A restart of the numbering hides the slots before it, so a source may seem younger until it delivers.
            if self.rig.restarted_at is None or self.origin + generation_time >= self.rig.restarted_at:
                assert ages[source] == self.time - generation_time


@pytest.mark.parametrize("examples", [10, pytest.param(600, marks=pytest.mark.slow)])
def test_every_slot_is_feasible_and_both_sides_come_to_agree(examples):
    options = settings(
        max_examples=examples,
        stateful_step_count=40,
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # shrinking takes minutes
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Cell, settings=options)
