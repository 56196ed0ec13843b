"""The true state of a run as the scenario's events change it: which sources are in the cell, and how good each link is.

`air` holds the arrays that `state.py` describes. A *row* is a source's position in `air.sources`, and a source whose
`left` is FOREVER is still in the cell. A *tally* counts one source's violations of its group's age limit.
"""

import collections
import itertools
import math
from typing import NamedTuple

import numpy as np

from emulator.radio import draws
from emulator.radio.disclosure import Disclosure
from emulator.radio.initial_state import new_air, new_sources
from emulator.radio.state import ABSENT, FOREVER, SOURCE_TALLY, STUCK
from emulator.scenarios.scenario import Scenario, updated_cell
from emulator.scenarios.settings import Event
from scheduler.errors import InputError
from scheduler.jit.kernel import Floats, Ints, Records
from scheduler.solver.bound import Demand

# A group counts as unreachable if its best link has a lower success probability, and so needs over 100 tries a sample.
_MIN_REACHABLE_SUCCESS = 0.01
# New ids are drawn from so many, which makes them sparse like a real radio's, and makes a repeat very unlikely.
_ID_RANGE = 2**53
# For each event that makes sources faulty, the field of a source that says until when the fault lasts.
_FAULT_END_FIELDS = {"die": "dead_until", "vanish": "dead_until", "stick": "stuck_until", "dry": "dry_until"}


class Stretch(NamedTuple):
    """The slots from `first` to the next event, over which the lower bound on the age has the same inputs."""

    first: int
    demand: Demand


class World:
    """The ground truth of one run. `advance` applies each slot's events, trace changes and churn."""

    def __init__(self, scenario: Scenario, seed: int, warmup: int, slots: int) -> None:
        self.scenario = scenario
        self.radio = scenario.radio
        self.seed = seed
        self.cell = scenario.cell  # the definition as the operator would write it, with nothing hidden
        self.air = new_air(scenario, seed, warmup, slots)
        # The changes that no report has carried yet. `joined` maps a source's id to its group in the told cell.
        self.joined: dict[int, int] = {}
        self.left: list[int] = []
        self.stretches: list[Stretch] = []
        self.departed: list[np.void] = []  # the records of removed sources that had been unreachable at some time
        self.outages_until = 0  # the first slot after all announced outages so far

        self._closed_tallies: list[Records] = []  # of sources that have left a group
        self._group_positions = {group.name: position for position, group in enumerate(self.cell.groups)}
        self._type_positions = {each.name: position for position, each in enumerate(self.cell.channel_types)}
        self._events = collections.deque(sorted(self.radio.events, key=lambda event: event.slot))
        self._outages: list[Event] = []  # the "outage" and "fail" events that have begun
        self._outage_ends = {event.until for event in self._events if event.action in ("outage", "fail")}
        self._id_counter = itertools.count()
        self._trace_average = self.air.success.copy()
        self._trace_change_slots = np.empty(0)
        self._next_trace_change = 0
        if scenario.replay is not None:
            # The trace is scaled to last as long as the run.
            self._trace_change_slots = np.ceil(scenario.replay.change_at * (warmup + slots))
            self.air.success[:] = scenario.replay.first
            self.air.rssi[:] = scenario.replay.first_rssi
        self._disclosure = Disclosure(self.cell, self.radio)
        self.told = self._disclosure.declared_cell(self.cell)  # the definition that the scheduler is told
        self.confirm()
        self._start_stretch(0)

    def advance(self, slot: int) -> bool:
        """Apply all that is due in `slot`.

        Returns whether `told` changed. The caller then sends it to the scheduler, and calls `confirm` once it applies.
        """
        cell_before = self.cell
        if (self._events and self._events[0].slot <= slot) or slot in self._outage_ends:
            while self._events and self._events[0].slot <= slot:
                self._apply_event(self._events.popleft(), slot)
            self._start_stretch(slot)
        if self._is_trace_change_due(slot):
            self._apply_trace_changes(slot)
        if self.radio.replace_every and slot and slot % self.radio.replace_every == 0:
            self._replace_random_source(slot)
        if self.cell is cell_before:
            return False
        self.told = self._disclosure.declared_cell(self.cell)
        # Until `confirm`, an answer may follow the old definition or the new one, so both must be accepted.
        counts = self._instance_counts()
        types = self.air.channel_types
        types["count"] = np.maximum(types["count"], counts)
        types["offered"] = np.minimum(types["offered"], counts)
        self.air.forbidden[:] &= self._disclosure.forbidden_links(self.cell)
        return True

    def confirm(self) -> None:
        """Hold every answer from here on to the definition `told`, and no longer accept the one before it."""
        counts = self._instance_counts()
        self.air.channel_types["count"] = counts
        self.air.channel_types["offered"] = counts
        self.air.forbidden[:] = self._disclosure.forbidden_links(self.cell)

    def remove_departed(self, slot: int) -> None:
        """Delete the rows of the sources that left by `slot`, once that slot is played. Earlier slots needed them."""
        sources = self.air.sources
        has_left = sources["left"] <= slot
        self.departed += list(sources[has_left & (sources["unreachable_slots"] > 0)])
        self._close_tallies(np.flatnonzero(has_left))
        self.air = self.air._replace(sources=sources[~has_left])

    def tallies(self) -> Records:
        """A SOURCE_TALLY for each stay of a source in a group with a limit, over the measured slots so far."""
        return np.concatenate([*self._closed_tallies, _tallies_of(self.air.sources)])

    def _close_tallies(self, rows: Ints) -> None:
        """Store and reset the tallies of sources that leave their group."""
        sources = self.air.sources
        tallies = _tallies_of(sources[rows])
        if len(tallies):
            self._closed_tallies.append(tallies)
        sources["tally"][rows] = 0
        sources["violation_length"][rows] = 0

    def _instance_counts(self) -> Ints:
        return np.array([each.count for each in self.cell.channel_types])

    def _present_rows(self) -> Ints:
        return np.flatnonzero(self.air.sources["left"] == FOREVER)

    def _start_stretch(self, slot: int) -> None:
        """Store the inputs of the lower bound that hold from `slot` on: mean capacities, links, weights and sources."""
        self._update_reachable()
        radio = self.radio
        reported_share = radio.tdd.count("u") / len(radio.tdd) * (1 - radio.skipped_slots)
        capacity = self._instance_counts().astype(np.float64)
        for outage in self._outages:
            if slot < (outage.until or FOREVER):
                capacity[self._types_of(outage)] = 0
        capacity *= reported_share * (1 - radio.busy_instances)
        grant_cap = min(self.cell.max_grants or math.inf, radio.mac_grants or math.inf)
        # Retransmissions do not count against the cap, and they may deliver too.
        most_transmissions = reported_share * grant_cap * (1 + radio.harq_retries)
        link_success = self._trace_average if self.scenario.replay else self.air.success
        success: Floats = link_success * (1 - radio.unsent_grants)
        present_groups = self.air.sources["group"][self._present_rows()]
        group_sizes = np.bincount(present_groups, minlength=len(self._group_positions)).astype(np.float64)
        demand = Demand(success, self.air.groups["weight"].copy(), group_sizes, capacity, most_transmissions)
        self.stretches.append(Stretch(slot, demand))

    def _update_reachable(self) -> None:
        """Mark each group that takes new samples and has a usable link on a channel type with instances."""
        best_success = np.where(self._instance_counts() > 0, self.air.success, 0.0).max(axis=1)
        takes_samples = ~np.isin(self.air.groups["sampling"], (STUCK, ABSENT))
        self.air.groups["reachable"] = (best_success >= _MIN_REACHABLE_SUCCESS) & takes_samples

    def _types_of(self, event: Event) -> slice:
        """The channel type that the event names, or else all types."""
        m = self._type_positions.get(event.channel_type or "")
        return slice(None) if m is None else slice(m, m + 1)

    def _rows_of(self, event: Event) -> Ints:
        """The present sources that the event selects, by its `group`, its `source_ids` and its count of `sources`.

        A fault skips the sources that already have it. A count is spread evenly over the sources that remain.
        """
        sources = self.air.sources
        rows = self._present_rows()
        if event.group is not None:
            rows = rows[sources["group"][rows] == self._group_positions[event.group]]
        if event.source_ids is not None:
            rows = rows[np.isin(sources["id"][rows], np.array(event.source_ids, np.uint64))]
            missing = set(event.source_ids).difference(sources["id"][rows].tolist())
            if missing:
                raise InputError(
                    f"the {event.action} of slot {event.slot} names source {min(missing)}, which is gone or "
                    "in another group; give a count of sources instead"
                )
        if event.action in _FAULT_END_FIELDS:
            rows = rows[sources[_FAULT_END_FIELDS[event.action]][rows] <= event.slot]
        if event.sources is None:
            return rows
        if event.sources > len(rows):
            raise InputError(
                f"the {event.action} of slot {event.slot} needs {event.sources} sources and has {len(rows)}"
            )
        return rows[np.arange(event.sources) * len(rows) // event.sources]

    def _apply_event(self, event: Event, slot: int) -> None:
        """Change the true state as the event says. `settings.Event` describes the actions."""
        group = self._group_positions.get(event.group or "")
        groups = slice(None) if group is None else slice(group, group + 1)
        if event.success is not None:
            self.air.success[groups] = event.success
        match event.action:
            case "die" | "vanish" | "stick" | "dry":
                rows = self._rows_of(event)
                self.air.sources[_FAULT_END_FIELDS[event.action]][rows] = event.until or FOREVER
                if event.action == "vanish":
                    self.air.sources["vanished_until"][rows] = event.until or FOREVER
            case "join":
                self._join(group or 0, event.sources or 0, slot)
            case "leave":
                self._leave(self._rows_of(event), slot)
            case "move":
                self._move(self._rows_of(event), self._group_positions[event.to or ""], slot)
            case "drift":
                self.air.success[groups] = np.roll(self.air.success[groups], event.rotate or 0, axis=1)
            case "update":
                self.cell = updated_cell(self.cell, event)
                if group is not None:
                    self.air.groups["weight"][group] = self.cell.groups[group].weight
                    # Under `learn` the told groups go by weight, so a new weight is reported as a move.
                    if self.radio.learn:
                        self._move(self._rows_of(event), group, slot)
            case "outage":
                types = self.air.channel_types[self._types_of(event)]
                # An outage that is still going on keeps its start, and is only extended.
                types["outage_from"][types["outage_until"] < slot] = slot
                types["outage_until"] = np.maximum(types["outage_until"], event.until or 0)
                self.outages_until = max(self.outages_until, event.until or 0)
                self._outages.append(event)
            case "fail":
                types = self.air.channel_types[self._types_of(event)]
                types["fails_until"] = np.maximum(types["fails_until"], event.until or FOREVER)
                self._outages.append(event)

    def _is_trace_change_due(self, slot: int) -> bool:
        change = self._next_trace_change
        return change < len(self._trace_change_slots) and self._trace_change_slots[change] <= slot

    def _apply_trace_changes(self, slot: int) -> None:
        """Give the links the values that the replayed trace has by `slot`. Each of its sources is a group."""
        trace = self.scenario.replay
        assert trace is not None
        while self._is_trace_change_due(slot):
            change = self._next_trace_change
            link = (trace.change_sources[change], trace.change_channels[change])
            self.air.success[link] = trace.change_success[change]
            self.air.rssi[link] = trace.change_rssi[change]
            self._next_trace_change += 1
        self._update_reachable()

    def _replace_random_source(self, slot: int) -> None:
        """Let a random source leave, and a new id join its group."""
        rows = self._present_rows()
        if len(rows):
            row = rows[int(draws.draw(self.seed, draws.CHURN, slot, 0, 0) * len(rows))]
            self._leave(np.array([row]), slot)
            self._join(int(self.air.sources["group"][row]), 1, slot)

    def _new_id(self) -> int:
        return int(draws.draw(self.seed, draws.NEW_ID, next(self._id_counter), 0, 0) * _ID_RANGE)

    def _join(self, group: int, count: int, slot: int) -> None:
        """Add `count` sources with new ids to the group, and note them for the next report."""
        source_ids = sorted(self._new_id() for _ in range(count))
        joining = new_sources(source_ids, [group] * count, slot)
        sources = self.air.sources
        self.air = self.air._replace(sources=np.insert(sources, sources["id"].searchsorted(joining["id"]), joining))
        self.joined |= dict.fromkeys(source_ids, self._disclosure.declared_group(self.cell, group))

    def _leave(self, rows: Ints, slot: int) -> None:
        """Mark the sources as gone from `slot` on, and note them for the next report."""
        self.air.sources["left"][rows] = slot
        for source_id in self.air.sources["id"][rows].tolist():
            self.joined.pop(source_id, None)
            self.left.append(source_id)

    def _move(self, rows: Ints, group: int, slot: int) -> None:
        """Put the sources into the group. The next report lists them as joined, which is how a move is reported."""
        sources = self.air.sources
        self._close_tallies(rows[sources["group"][rows] != group])
        sources["group"][rows] = group
        sources["moved"][rows] = slot
        self.joined |= dict.fromkeys(sources["id"][rows].tolist(), self._disclosure.declared_group(self.cell, group))


def _tallies_of(sources: Records) -> Records:
    """A SOURCE_TALLY for each of the sources that has spent a measured slot under a limit."""
    watched = sources[sources["tally"]["watched"] > 0]
    return watched[["id", "group", "tally"]].astype(SOURCE_TALLY)
