"""Cells to test with, a plain radio to play them, and the rules that every assignment must keep."""

import dataclasses
import itertools
import random

import numpy as np

from scheduler import Cell, ChannelType, Group, Outcome, Report

_numbers = itertools.count()


def small_cell(name=None, **changes):
    """A cell with sparse source ids, and a group that one channel type cannot reach. Its runs are reproducible."""
    return Cell(
        name=name or f"cell-{next(_numbers)}",
        channel_types=(ChannelType(name="low", count=2), ChannelType(name="high")),
        groups=(
            Group(name="near", source_ids=(1, 2, 3, 2**64 - 1), success=(0.9, 0.6)),
            Group(name="far", source_ids=(10, 11, 12), success=(0.5, 0.0), weight=2),
        ),
        epoch_slots=10,
        wait_for_refresh=True,
    ).replace(**changes)


def learning_cell(name=None):
    """The small cell with its probabilities hidden: one group is learned by source, and one as a whole."""
    near, far = (group.source_ids for group in small_cell().groups)
    groups = [Group(name="near", source_ids=near, learn="source"), Group(name="far", source_ids=far)]
    return small_cell(name, groups=groups)


def wide_cell(sources, types):
    """A cell with this many sources and channel types, in four groups with random success probabilities."""
    success = np.random.default_rng(0).uniform(0.1, 0.9, (4, types)).tolist()
    return small_cell(
        channel_types=[ChannelType(name=f"type-{m}") for m in range(types)],
        groups=[Group(name=f"group-{g}", source_ids=range(g, sources, 4), success=success[g]) for g in range(4)],
    )


def members_of(cell):
    """The position of each source's group, by source id."""
    return {source: position for position, group in enumerate(cell.groups) for source in group.source_ids}


def ages_of(snapshot):
    return dict(zip(snapshot.source_ids.tolist(), snapshot.ages.tolist(), strict=True))


def as_lists(snapshot):
    return {name: values.tolist() for name, values in dataclasses.asdict(snapshot).items()}


def assert_feasible(assignment, cell, report, members=None):
    """Check that no source or instance is granted twice, and that each grant is one that the report and cell allow."""
    if members is None:
        members = members_of(cell)
    grants = list(assignment)
    assert assignment.slot == report.slot
    assert len({source for source, _, _ in grants}) == len({grant[1:] for grant in grants}) == len(grants)
    for source, channel_type, instance in grants:
        group = cell.groups[members[source]]
        assert instance < cell.channel_types[channel_type].count
        assert group.learn != "no" or group.success[channel_type] > 0
        assert source not in report.empty_source_ids
        if report.usable_channel_types is not None:
            assert (channel_type, instance) in zip(report.usable_channel_types, report.usable_instances, strict=True)


class Radio:
    """Draws outcomes from `cell`'s probabilities, keeps the true ages, and checks each assignment.

    `told` is the definition that the scheduler was given, if that differs from the true `cell`.
    """

    def __init__(self, cell, told=None):
        self.cell = cell
        self.told = told or cell
        self.members = members_of(cell)
        self.slot = 0
        self.generation_times = dict.fromkeys(self.members, -1)  # of each source's last delivered sample
        self._outcomes = []
        self._random = random.Random(0)

    def ages(self, slot):
        return {source: slot - generation_time for source, generation_time in self.generation_times.items()}

    def step(self, decide, **parts):
        """Play one slot: report the last slot's outcomes and `parts` to `decide`, and return its assignment."""
        report = Report(self.slot, *zip(*self._outcomes, strict=True), **parts)
        for source in report.left_source_ids:
            del self.members[source]
            del self.generation_times[source]
        for source, group in zip(report.joined_source_ids, report.joined_groups, strict=True):
            self.members[source] = group
            self.generation_times.setdefault(source, self.slot - 1)
        self.ages_before = self.ages(self.slot)
        assignment = decide(report)
        assert_feasible(assignment, self.told, report, self.members)
        self._outcomes = []
        for source, channel_type, _ in assignment:
            delivered = self._random.random() < self.cell.groups[self.members[source]].success[channel_type]
            self._outcomes.append((self.slot, source, Outcome.ACK if delivered else Outcome.NACK))
            if delivered:
                self.generation_times[source] = self.slot
        self.slot += 1
        return assignment

    def play(self, decide, slots):
        """Play this many slots. Returns the grants of each."""
        return [list(self.step(decide)) for _ in range(slots)]
