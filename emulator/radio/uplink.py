"""The emulated base station as a scheduler sees it: it makes a report for each slot, and plays each assignment.

`world.air` holds the radio's arrays, which `state.py` describes. A source whose `left` is FOREVER is still in the cell.
"""

import collections
from typing import NamedTuple

import numpy as np

from emulator.radio import base_station, draws, links, transmission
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
    quality: Singles  # (sources, types)


class Uplink:
    """One run of a scenario's radio, with `warmup` slots and then `slots` measured ones.

    Call `world.advance`, `report` and `transmit` for each slot. The first two may run some slots ahead of the third.
    """

    def __init__(self, scenario: Scenario, seed: int, warmup: int, slots: int) -> None:
        radio = scenario.radio
        self.world = World(scenario, seed, warmup, slots)
        self.warmup = warmup
        self.slots = slots
        self._radio = radio
        self._delay = radio.delay
        self._gives_sample_ages = radio.sample_ages and scenario.has_old_samples
        self._outcomes = np.empty((base_station.OUTCOME_ROWS, 0), np.uint64)  # a buffer for `take_outcomes`
        # These two are views, so they follow the kernels' counts.
        self._pending_count = self.world.air.head["pending_count"]
        self._retry_count = self.world.air.head["retry_count"]
        # The slots whose reports had joins or leaves, until those slots are played.
        self._membership_slots: collections.deque[int] = collections.deque()
        self._soundings: collections.deque[_Sounding] = collections.deque()  # those that are not reported yet
        self._next_sounding_slot = 0
        self._mac = Mac(self.world) if radio.has_mac else None
        self._open_reports: dict[int, Report] = {}  # by slot, until the MAC has issued that slot's grants
        self._compile_kernels()

    def _compile_kernels(self) -> None:
        """Compile all that this radio needs now, so that a run on the clock never waits for the compiler."""
        air = self.world.air
        self._transmit = specialize(transmission.transmit, air, 0, NO_VALUES, NO_VALUES, NO_VALUES)
        self._take_outcomes = specialize(base_station.take_outcomes, air, 0, self._outcomes)
        self._list_empty = specialize(base_station.list_empty, air, 0, NO_VALUES)
        self._list_usable = specialize(base_station.list_usable, air, 0, self._outcomes)
        self._draw = specialize(draws.draw, 0, 0, 0, 0, 0)
        if self._radio.harq_retries:
            self._reserve_retries = specialize(base_station.reserve_retries, air, 0)
        if self._radio.measure_every:
            self._measure = specialize(links.measure, air, 0, NO_VALUES, np.empty((0, 0), np.float32))

    def report(self, slot: int) -> Report | None:
        """Make the report that asks for `slot`. Returns None if that is no uplink slot, or if the gateway skips it."""
        radio = self._radio
        world = self.world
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
            self._open_reports[slot] = report
        return report

    def transmit(self, slot: int, assignment: Assignment | None) -> Substitution | None:
        """Play `slot`, whose `assignment` is None if it had no report. An infeasible assignment raises ServiceError.

        Returns the grants that went out if the MAC changed the assignment, and otherwise None.
        """
        world = self.world
        if assignment is None:
            self._transmit(world.air, slot, NO_VALUES, NO_VALUES, NO_VALUES)
            return None
        if assignment.slot != slot:
            raise ServiceError("INTERNAL", f"the answer for slot {slot} names slot {assignment.slot}")
        max_grants = world.cell.max_grants
        if max_grants and len(assignment) > max_grants and world.scenario.keeps_capacity:
            raise ServiceError("INTERNAL", f"infeasible assignment in slot {slot}: it has more than max_grants")

        issued = assignment
        substitution = None
        if self._mac:
            issued = self._mac.issue(self._open_reports.pop(slot), assignment)
            if _links_of(issued) != _links_of(assignment):
                substitution = Substitution(slot, issued.source_ids, issued.channel_types)
        # Each grant adds an outcome and perhaps a retry, and each retry may add an outcome.
        needed_rows = self._pending_count.item() + self._retry_count.item() + len(issued.source_ids)
        if needed_rows > len(world.air.pending):
            self._grow_buffers(2 * needed_rows)
        fault, place = self._transmit(world.air, slot, issued.source_ids, issued.channel_types, issued.instances)
        if fault:
            complaint = f"source {issued.source_ids[place]} {transmission.FAULTS[fault]}"
            raise ServiceError("INTERNAL", f"infeasible assignment in slot {slot}: {complaint}")
        if self._membership_slots and self._membership_slots[0] <= slot:
            world.remove_departed(self._membership_slots.popleft())
        return substitution

    def last_report(self) -> Report:
        """A report for the slot after the run, with all outcomes that are still pending. It completes a recording."""
        report = Report(self.warmup + self.slots)
        self._add_feedback(report, early_by=self._delay + self._radio.feedback_jitter)
        return report

    def _grow_buffers(self, rows: int) -> None:
        """Make room for so many pending outcomes and retries, because kernels cannot allocate."""
        air = self.world.air
        self.world.air = air._replace(pending=np.resize(air.pending, rows), retries=np.resize(air.retries, rows))
        self._outcomes = np.empty((base_station.OUTCOME_ROWS, rows), np.uint64)

    def _add_feedback(self, report: Report, early_by: int = 0) -> None:
        """Add the outcomes or ages that the gateway has by the report's slot, or would have `early_by` slots later."""
        radio = self._radio
        air = self.world.air
        count = self._take_outcomes(air, report.slot + early_by, self._outcomes)
        if radio.reports != "ages":
            outcomes = self._outcomes[:, :count].copy()
            report.outcome_slots = outcomes[base_station.SLOT_ROW]
            report.outcome_source_ids = outcomes[base_station.SOURCE_ROW]
            report.outcomes = outcomes[base_station.OUTCOME_ROW]
            if self._gives_sample_ages:
                report.sample_ages = outcomes[base_station.SAMPLE_AGE_ROW]
            if radio.harq_retries and radio.outcome_channel_types:
                report.outcome_channel_types = outcomes[base_station.CHANNEL_TYPE_ROW]
        delay = max(self._delay - early_by, 0)
        if radio.reports in ("ages", "both") and report.slot >= delay:
            report.ages_slot = report.slot - delay
            is_listed = (air.sources["joined"] <= report.ages_slot) & (air.sources["left"] == FOREVER)
            report.age_source_ids = air.sources["id"][is_listed]
            report.ages = report.ages_slot - air.sources["known_generation_time"][is_listed]

    def _add_joins_and_leaves(self, report: Report) -> None:
        """Move the world's unreported joins and leaves into the report."""
        world = self.world
        # No later report may carry a measurement of a source that has left.
        for place, (slot, source_ids, quality) in enumerate(list(self._soundings)):
            stays = ~np.isin(source_ids, np.array(world.left, np.uint64))
            self._soundings[place] = _Sounding(slot, source_ids[stays], quality[stays])
        report.joined_source_ids = list(world.joined)
        report.joined_groups = list(world.joined.values())
        report.left_source_ids = world.left
        world.joined = {}
        world.left = []
        self._membership_slots.append(report.slot)

    def _add_measurements(self, report: Report, period: int) -> None:
        """Add the newest sounding whose delay has passed, and take a new one in the first report of each `period`."""
        air = self.world.air
        slot = report.slot
        while self._soundings and self._soundings[0].slot < slot - self._delay - self._radio.measurement_delay:
            report.quality_slot, report.quality_source_ids, report.quality = self._soundings.popleft()
        if slot >= self._next_sounding_slot:
            self._next_sounding_slot = slot - slot % period + period
            source_ids = np.empty(len(air.sources), np.uint64)
            quality = np.empty((len(air.sources), len(air.channel_types)), np.float32)
            count = self._measure(air, slot, source_ids, quality)
            if count:
                self._soundings.append(_Sounding(slot, source_ids[:count], quality[:count]))

    def _add_restrictions(self, report: Report) -> None:
        """Reserve the slot's retransmissions, and list the empty sources and the usable instances where needed."""
        radio = self._radio
        air = self.world.air
        slot = report.slot
        retransmissions = 0
        if radio.harq_retries:
            retransmissions = self._reserve_retries(air, slot)
        if retransmissions or radio.empty_buffers:
            empty = np.empty(len(air.sources), np.uint64)
            count = self._list_empty(air, slot, empty)
            report.empty_source_ids = empty[:count]
        if retransmissions or radio.busy_instances or slot < self.world.outages_until:
            usable = np.empty((2, air.last_use.size), np.uint64)
            count = self._list_usable(air, slot, usable)
            report.usable_channel_types, report.usable_instances = usable[:, :count]


def _links_of(assignment: Assignment) -> set[tuple[int, int]]:
    """The (source id, channel type) of each grant. A grant that only moves to another instance stays the same."""
    return {(source_id, m) for source_id, m, _ in assignment}
