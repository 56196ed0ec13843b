"""Valid and invalid messages in any order, against a real server.

A cell and its twin get the same accepted messages, but only the cell gets the rejected ones. So the twin shows whether
a rejection changed anything, however deep inside. A third cell is compared with an engine that gets neither's messages.
"""

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from scheduler import ChannelType, Engine, InputError, Report, ReportError, Substitution
from tests.service.cells import as_lists, assert_feasible, learning_cell, members_of, small_cell

KNOWN = st.sampled_from([1, 2, 3, 10, 11, 12, 2**64 - 1])
SOURCES = KNOWN | st.sampled_from([0, 50, 51])
HUGE = st.sampled_from([2**32, 2**53, 2**63, 2**64 - 1])
POSITIONS = st.sampled_from([0, 0, 0, 1, 1, 1, 2, 2**32 - 1])
POLICIES = st.sampled_from(["swim", "lagrangian", "max-weight", "max-age", "rounded", "round-robin", "relaxed"])


def columns(**strategies):
    rows = st.lists(st.tuples(*strategies.values()), min_size=1, max_size=3)
    return rows.map(lambda rows: dict(zip(strategies, map(list, zip(*rows, strict=True)), strict=True)))


def reports(slot):
    earlier = st.integers(-1, 4).map(lambda lag: min(max(slot - lag, 0), 2**64 - 1))
    outcomes = {"outcome_slots": earlier, "outcome_source_ids": SOURCES, "outcomes": st.sampled_from([1, 2, 3, 1, 0])}
    grants = columns(source_ids=SOURCES, channel_types=POSITIONS)
    part = st.one_of(
        columns(**outcomes),
        columns(**outcomes, sample_ages=st.integers(0, 5) | HUGE),
        columns(age_source_ids=SOURCES, ages=st.integers(0, 50) | HUGE),
        st.fixed_dictionaries({"ages_slot": earlier}),
        columns(joined_source_ids=SOURCES, joined_groups=POSITIONS),
        columns(left_source_ids=SOURCES),
        columns(empty_source_ids=SOURCES),
        columns(usable_channel_types=POSITIONS, usable_instances=POSITIONS),
        columns(substitutions=st.builds(lambda slot, lists: Substitution(slot, **lists), earlier, grants)),
        st.sampled_from([{"usable_channel_types": []}, {"outcomes": [1]}, {"joined_groups": [0]}]),
    )
    return st.lists(part, max_size=3).map(lambda parts: Report(slot, **{k: v for p in parts for k, v in p.items()}))


class Messages(RuleBasedStateMachine):
    def __init__(self, client):
        super().__init__()
        self.client, self.streams, self.bystander, self.bystander_slot = client, {}, small_cell(), 0
        self.engine = Engine(self.bystander)
        client.create_cell(self.bystander)

    @initialize(learns=st.booleans())
    def create(self, learns):
        self.cell = learning_cell() if learns else small_cell()
        self.names = self.cell.name, f"{self.cell.name}-twin"
        self.members, self.last_slot = members_of(self.cell), -1
        for name in self.names:
            self.client.create_cell(self.cell.replace(name=name))
        self.take_over(restart=False)

    @rule(learns=st.booleans())
    def delete_and_create(self, learns):
        for name in self.names:
            self.client.delete_cell(name)
        self.close_streams()
        self.create(learns)

    @rule(restart=st.booleans())
    def take_over(self, restart):
        streams = {name: self.client.stream(name, restart_slots=restart) for name in self.names}
        self.close_streams()
        self.streams, self.restarts = streams, restart

    @rule(data=st.data(), steps=st.lists(st.sampled_from([1, 1, 1, 1, 2, 0, -2, 300, 2**62]), min_size=3, max_size=8))
    def report(self, data, steps):
        for step in steps:
            self.send(data.draw(reports(min(max(self.last_slot + step, 0), 2**64 - 1))), data.draw(st.booleans()))

    def send(self, report, unary):
        restarts = self.restarts and not unary

        def decide(name):
            return self.client.decide(name, report) if unary else self.streams[name].decide(report)

        try:
            assignment = decide(self.names[0])
        except ReportError:
            return
        assert list(assignment) == list(decide(self.names[1]))
        if restarts or report.slot > self.last_slot:
            self.last_slot, self.restarts = report.slot, self.restarts and unary
            self.members = {each: group for each, group in self.members.items() if each not in report.left_source_ids}
            self.members.update(zip(report.joined_source_ids, report.joined_groups, strict=True))
            assert_feasible(assignment, self.cell, report, self.members)

    @rule(policy=POLICIES, counts=st.lists(st.integers(0, 3), min_size=2, max_size=2), keep=st.booleans())
    def update(self, policy, counts, keep):
        types = [ChannelType(name=name, count=count) for name, count in zip(("low", "high"), counts, strict=True)]
        cell = self.cell.replace(policy=policy, channel_types=types)
        try:
            self.client.update_cell(cell, keep_sources=keep)
        except InputError:
            assert policy == "relaxed"
            return
        self.client.update_cell(cell.replace(name=self.names[1]), keep_sources=keep)
        self.cell, self.members = cell, self.members if keep else members_of(cell)

    @rule()
    def compare(self):
        # A table that is due is made before the next report is read, so only the answers can compare the costs.
        ours, twins = (as_lists(self.client.snapshot(name)) | {"dual_costs": None} for name in self.names)
        assert ours == twins
        assert dict(zip(ours["source_ids"], ours["groups"], strict=True)) == self.members
        report, self.bystander_slot = Report(self.bystander_slot), self.bystander_slot + 1
        assert list(self.client.decide(self.bystander.name, report)) == list(self.engine.decide(report))

    def close_streams(self):
        for stream in self.streams.values():
            stream.close()

    def teardown(self):
        if self.streams:
            self.compare()
        self.close_streams()
        for name in self.client.list_cells():
            self.client.delete_cell(name)


@pytest.mark.slow
def test_no_order_of_messages_breaks_a_cell_or_touches_another(client):
    run_state_machine_as_test(
        lambda: Messages(client),
        settings=settings(
            max_examples=20,
            stateful_step_count=25,
            derandomize=True,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        ),
    )
