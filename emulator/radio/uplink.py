"""The base station as a scheduler meets it: a report for each slot, and the playing of each assignment."""

import collections

import numpy as np

from emulator.radio import air
from emulator.radio.world import World
from emulator.scenarios.scenario import Scenario
from scheduler.errors import ServiceError
from scheduler.messages import NO_VALUES, Assignment, Report
from scheduler.solver.kernel import specialize


class Uplink:
    """Call `world.advance`, `report` and `transmit` for each slot. The first two may run some slots ahead."""

    def __init__(self, scenario: Scenario, seed: int, warmup: int, slots: int) -> None:
        self.world, self.warmup, self.slots = World(scenario, seed, warmup, slots), warmup, slots
        self._radio, self._delay = scenario.radio, scenario.radio.delay
        self._outcomes = np.empty((4, 0), np.uint64)
        self._waiting = self.world.air.head["waiting"]
        self._leaves: collections.deque[int] = collections.deque()
        # All of them compile here, and none on the clock.
        now = self.world.air
        self._transmit = specialize(air.transmit, now, 0, NO_VALUES, NO_VALUES, NO_VALUES)
        self._take_outcomes = specialize(air.take_outcomes, now, 0, self._outcomes)
        self._list_empty = specialize(air.list_empty, now, 0, NO_VALUES)
        self._list_usable = specialize(air.list_usable, now, 0, self._outcomes)
        self._draw = specialize(air.draw, 0, 0, 0, 0, 0)

    def report(self, slot: int) -> Report | None:
        """None for a slot that the gateway skips."""
        radio, world, now = self._radio, self.world, self.world.air
        if radio.tdd[slot % len(radio.tdd)] != "u":
            return None
        if radio.skipped_slots and self._draw(world.seed, air.SKIP, slot, 0, 0) < radio.skipped_slots:
            return None
        report, count = Report(slot), self._take_outcomes(now, slot, self._outcomes)
        if radio.reports != "ages":
            outcomes = self._outcomes[:, :count].copy()
            report.outcome_slots, report.outcome_source_ids, report.outcomes = outcomes[0], outcomes[1], outcomes[2]
            if radio.sample_period > 1:
                report.sample_ages = outcomes[3]
        if radio.reports != "outcomes" and slot >= self._delay:
            report.ages_slot = slot - self._delay
            known = (now.sources["joined"] <= report.ages_slot) & (now.sources["left"] == air.FOREVER)
            report.age_source_ids = now.sources["id"][known]
            report.ages = report.ages_slot - now.sources["known_birth"][known]
        if world.joined or world.left:
            report.joined_source_ids, report.joined_groups = list(world.joined), list(world.joined.values())
            report.left_source_ids, world.joined, world.left = world.left, {}, []
            self._leaves.append(slot)
        if radio.empty_buffers:
            empty = np.empty(len(now.sources), np.uint64)
            report.empty_source_ids = empty[: self._list_empty(now, slot, empty)]
        if radio.busy_instances or slot < world.restricted_until:
            usable = np.empty((2, now.channel_types["offered"].sum()), np.uint64)
            report.usable_channel_types, report.usable_instances = usable[:, : self._list_usable(now, slot, usable)]
        return report

    def transmit(self, slot: int, assignment: Assignment | None) -> None:
        world = self.world
        if assignment is None:
            self._transmit(world.air, slot, NO_VALUES, NO_VALUES, NO_VALUES)
            return
        if assignment.slot != slot:
            raise ServiceError("INTERNAL", f"the answer for slot {slot} names slot {assignment.slot}")
        needed = self._waiting[0] + len(assignment.source_ids)
        if needed > len(world.air.waiting):
            world.air = world.air._replace(waiting=np.resize(world.air.waiting, 2 * needed))
            self._outcomes = np.empty((4, 2 * needed), np.uint64)
        fault, place = self._transmit(
            world.air, slot, assignment.source_ids, assignment.channel_types, assignment.instances
        )
        if fault:
            source = assignment.source_ids[place]
            raise ServiceError("INTERNAL", f"infeasible assignment in slot {slot}: source {source} {air.FAULTS[fault]}")
        if self._leaves and self._leaves[0] <= slot:
            world.forget_left(self._leaves.popleft())
