"""The base station as a scheduler meets it: a report for each slot, and the playing of each assignment."""

import collections
from typing import NamedTuple

import numpy as np

from emulator.radio import air, draws, links, station
from emulator.radio.mac import Mac
from emulator.radio.state import FOREVER
from emulator.radio.world import World
from emulator.scenarios.scenario import Scenario
from scheduler.errors import ServiceError
from scheduler.jit.kernel import Ids, Singles, specialize
from scheduler.model.messages import NO_VALUES, Assignment, Report, Substitution


class _Sounding(NamedTuple):
    """The channel measurements of one slot."""

    slot: int
    source_ids: Ids
    quality: Singles


class Uplink:
    """Call `world.advance`, `report` and `transmit` for each slot. The first two may run some slots ahead."""

    def __init__(self, scenario: Scenario, seed: int, warmup: int, slots: int) -> None:
        self.world, self.warmup, self.slots = World(scenario, seed, warmup, slots), warmup, slots
        self._radio = radio = scenario.radio
        self._delay, self._gives_sample_ages = radio.delay, radio.sample_ages and scenario.has_old_samples
        self._outcomes = np.empty((5, 0), np.uint64)
        self._waiting, self._retries = self.world.air.head["waiting"], self.world.air.head["retries"]
        self._leaves: collections.deque[int] = collections.deque()
        self._soundings: collections.deque[_Sounding] = collections.deque()
        self._next_sounding = 0
        self._mac = Mac(self.world) if radio.has_mac else None
        self._asked: dict[int, Report] = {}
        # All that this radio needs compiles here, and none of it on the clock.
        now = self.world.air
        self._transmit = specialize(air.transmit, now, 0, NO_VALUES, NO_VALUES, NO_VALUES)
        self._take_outcomes = specialize(station.take_outcomes, now, 0, self._outcomes)
        self._list_empty = specialize(station.list_empty, now, 0, NO_VALUES)
        self._list_usable = specialize(station.list_usable, now, 0, self._outcomes)
        self._draw = specialize(draws.draw, 0, 0, 0, 0, 0)
        if radio.harq_retries:
            self._reserve_retries = specialize(station.reserve_retries, now, 0)
        if radio.measure_every:
            self._measure = specialize(links.measure, now, 0, NO_VALUES, np.empty((0, 0), np.float32))

    def report(self, slot: int) -> Report | None:
        """None for a slot that the gateway skips."""
        radio, world = self._radio, self.world
        if radio.tdd[slot % len(radio.tdd)] != "u":
            return None
        if radio.skipped_slots and self._draw(world.seed, draws.SKIP, slot, 0, 0) < radio.skipped_slots:
            return None
        report = Report(slot)
        self._add_feedback(report)
        if world.joined or world.left:
            self._add_joins_and_leaves(report)
        if radio.measure_every:
            self._add_measurements(report, radio.measure_every)
        self._add_restrictions(report)
        if self._mac:
            self._asked[slot] = report
        return report

    def transmit(self, slot: int, assignment: Assignment | None) -> Substitution | None:
        """Returns what the MAC sent instead, if it did."""
        world, substitution = self.world, None
        if assignment is None:
            self._transmit(world.air, slot, NO_VALUES, NO_VALUES, NO_VALUES)
            return None
        if assignment.slot != slot:
            raise ServiceError("INTERNAL", f"the answer for slot {slot} names slot {assignment.slot}")
        if len(assignment) > (world.cell.max_grants or len(assignment)) and world.scenario.keeps_capacity:
            raise ServiceError("INTERNAL", f"infeasible assignment in slot {slot}: it has more than max_grants")
        if self._mac:
            wished, assignment = assignment, self._mac.issue(self._asked.pop(slot), assignment)
            if {grant[:2] for grant in wished} != {grant[:2] for grant in assignment}:
                substitution = Substitution(slot, assignment.source_ids, assignment.channel_types)
        # Each grant adds an outcome and perhaps a retry, and each retry perhaps an outcome.
        needed = self._waiting.item() + self._retries.item() + len(assignment.source_ids)
        if needed > len(world.air.waiting):
            waiting, retries = np.resize(world.air.waiting, 2 * needed), np.resize(world.air.retries, 2 * needed)
            world.air = world.air._replace(waiting=waiting, retries=retries)
            self._outcomes = np.empty((5, 2 * needed), np.uint64)
        fault, place = self._transmit(
            world.air, slot, assignment.source_ids, assignment.channel_types, assignment.instances
        )
        if fault:
            source = assignment.source_ids[place]
            raise ServiceError("INTERNAL", f"infeasible assignment in slot {slot}: source {source} {air.FAULTS[fault]}")
        if self._leaves and self._leaves[0] <= slot:
            world.forget_left(self._leaves.popleft())
        return substitution

    def last_report(self) -> Report:
        """For the slot after the run: all outcomes that are still to come, which complete a recording."""
        self._add_feedback(report := Report(self.warmup + self.slots), self._delay + self._radio.feedback_jitter)
        return report

    def _add_feedback(self, report: Report, ahead: int = 0) -> None:
        radio, now, delay = self._radio, self.world.air, max(self._delay - ahead, 0)
        count = self._take_outcomes(now, report.slot + ahead, self._outcomes)
        if radio.reports != "ages":
            outcomes = self._outcomes[:, :count].copy()
            report.outcome_slots, report.outcome_source_ids, report.outcomes = outcomes[0], outcomes[1], outcomes[2]
            if self._gives_sample_ages:
                report.sample_ages = outcomes[3]
            if radio.harq_retries and radio.outcome_channel_types:
                report.outcome_channel_types = outcomes[4]
        if radio.reports in ("ages", "both") and report.slot >= delay:
            report.ages_slot = report.slot - delay
            known = (now.sources["joined"] <= report.ages_slot) & (now.sources["left"] == FOREVER)
            report.age_source_ids = now.sources["id"][known]
            report.ages = report.ages_slot - now.sources["known_birth"][known]

    def _add_joins_and_leaves(self, report: Report) -> None:
        world = self.world
        for place, (slot, source_ids, quality) in enumerate(list(self._soundings)):
            staying = ~np.isin(source_ids, np.array(world.left, np.uint64))
            self._soundings[place] = _Sounding(slot, source_ids[staying], quality[staying])
        report.joined_source_ids, report.joined_groups = list(world.joined), list(world.joined.values())
        report.left_source_ids, world.joined, world.left = world.left, {}, []
        self._leaves.append(report.slot)

    def _add_measurements(self, report: Report, every: int) -> None:
        """Links are measured in uplink slots. Of the measurements that have come through, the newest is reported."""
        now, slot = self.world.air, report.slot
        while self._soundings and self._soundings[0].slot < slot - self._delay - self._radio.measurement_delay:
            report.quality_slot, report.quality_source_ids, report.quality = self._soundings.popleft()
        if slot >= self._next_sounding:
            self._next_sounding = slot - slot % every + every
            source_ids = np.empty(len(now.sources), np.uint64)
            quality = np.empty((len(now.sources), len(now.channel_types)), np.float32)
            if count := self._measure(now, slot, source_ids, quality):
                self._soundings.append(_Sounding(slot, source_ids[:count], quality[:count]))

    def _add_restrictions(self, report: Report) -> None:
        radio, now, slot = self._radio, self.world.air, report.slot
        retransmits = radio.harq_retries and self._reserve_retries(now, slot)
        if retransmits or radio.empty_buffers:
            empty = np.empty(len(now.sources), np.uint64)
            report.empty_source_ids = empty[: self._list_empty(now, slot, empty)]
        if retransmits or radio.busy_instances or slot < self.world.restricted_until:
            usable = np.empty((2, now.last_use.size), np.uint64)
            report.usable_channel_types, report.usable_instances = usable[:, : self._list_usable(now, slot, usable)]
