"""The truth of a run as it changes: who is in the cell, how good each link is, and what the scheduler is told."""

import collections
import itertools
from typing import NamedTuple

import numpy as np

from emulator.radio import air
from emulator.radio.air import FOREVER, Air
from emulator.scenarios.scenario import Scenario, updated
from emulator.scenarios.settings import Event
from scheduler.cell import Cell
from scheduler.errors import InputError
from scheduler.sizing import Demand
from scheduler.solver.kernel import Floats, Ints, Records

# A source whose best link is worse than this is out of reach.
_REACH = 0.01


class Stretch(NamedTuple):
    """Slots from `first` on, over which the bound stays the same."""

    first: int
    demand: Demand


class World:
    def __init__(self, scenario: Scenario, seed: int, warmup: int, slots: int) -> None:
        self.scenario, self.radio, self.seed = scenario, scenario.radio, seed
        self.cell = scenario.cell  # as the operator would write it, before --learn hides anything
        self.air = _new_air(scenario, seed, warmup)
        self.joined: dict[int, int] = {}  # not yet reported: each source's group as told
        self.left: list[int] = []
        self.stretches: list[Stretch] = []
        self.departed: list[np.void] = []  # sources that were out of reach before they left
        self.restricted_until = 0
        self._groups = {group.name: position for position, group in enumerate(self.cell.groups)}
        self._types = {each.name: position for position, each in enumerate(self.cell.channel_types)}
        self._events = collections.deque(sorted(self.radio.events, key=lambda event: event.slot))
        self._outages: list[Event] = []
        self._ends = {event.until for event in self._events if event.action == "outage"}
        self._weights = sorted(
            {group.weight for group in self.cell.groups} | {e.weight for e in self._events if e.weight}
        )
        self._new_ids = itertools.count()
        self._average = self.air.success.copy()
        self._changes, self._next_change = np.empty(0), 0
        if scenario.replay is not None:
            self._changes = np.ceil(scenario.replay.change_at * (warmup + slots))
            self.air.success[:] = scenario.replay.first
        self.told = self._told()
        self.confirm()
        self._note(0)

    def advance(self, slot: int) -> bool:
        """Let happen what is due in `slot`. Returns whether `told` changed."""
        before = self.cell
        if (self._events and self._events[0].slot <= slot) or slot in self._ends:
            while self._events and self._events[0].slot <= slot:
                self._happen(self._events.popleft(), slot)
            self._note(slot)
        if self._next_change < len(self._changes) and self._changes[self._next_change] <= slot:
            self._replay(slot)
        if self.radio.replace_every and slot and slot % self.radio.replace_every == 0:
            self._replace_one(slot)
        if self.cell is before:
            return False
        # Until `confirm`, an answer may follow either definition.
        self.told = self._told()
        counts, types = self._counts(), self.air.channel_types
        types["count"], types["offered"] = np.maximum(types["count"], counts), np.minimum(types["offered"], counts)
        self.air.forbidden[:] &= self._forbidden()
        return True

    def confirm(self) -> None:
        """Every answer from here on follows `told`."""
        self.air.channel_types["count"] = self.air.channel_types["offered"] = self._counts()
        self.air.forbidden[:] = self._forbidden()

    def forget_left(self, slot: int) -> None:
        """Drop the sources that left by `slot`. They stay until then because earlier slots may still be open."""
        sources = self.air.sources
        gone = sources["left"] <= slot
        self.departed += list(sources[gone & (sources["slots_out_of_reach"] > 0)])
        self.air = self.air._replace(sources=sources[~gone])

    def _counts(self) -> Ints:
        return np.array([each.count for each in self.cell.channel_types])

    def _forbidden(self) -> Ints:
        trusted = [
            group.success if group.learn == "no" and not self.radio.learn else None for group in self.cell.groups
        ]
        return np.array([np.equal(success or [1] * len(self._types), 0) for success in trusted], np.int64)

    def _told_group(self, group: int) -> int:
        return self._weights.index(self.cell.groups[group].weight) if self.radio.learn else group

    def _told(self) -> Cell:
        """Learning hides the groups too, so only the weights tell sources apart."""
        if not self.radio.learn:
            return self.cell
        members: list[list[int]] = [[] for _ in self._weights]
        for position, group in enumerate(self.cell.groups):
            members[self._told_group(position)] += group.source_ids
        groups = [
            {"name": f"weight-{weight!r}".removesuffix(".0"), "weight": weight, "learn": "source", "source_ids": ids}
            for weight, ids in zip(self._weights, members, strict=True)
        ]
        return self.cell.replace(groups=groups, index_table=None)

    def _note(self, slot: int) -> None:
        self.air.groups["reachable"] = (self.air.success * (self._counts() > 0)).max(axis=1) >= _REACH
        radio, capacity = self.radio, self._counts().astype(np.float64)
        for outage in self._outages:
            if slot < (outage.until or 0):
                capacity[self._chosen_types(outage)] = 0
        capacity *= radio.tdd.count("u") / len(radio.tdd) * (1 - radio.skipped_slots) * (1 - radio.busy_instances)
        success: Floats = (self._average if self.scenario.replay else self.air.success) * (1 - radio.unsent_grants)
        counts = np.bincount(self.air.sources["group"][self._present()], minlength=len(self._groups))
        self.stretches.append(
            Stretch(slot, Demand(success, self.air.groups["weight"].copy(), counts.astype(np.float64), capacity))
        )

    def _present(self) -> Ints:
        return np.flatnonzero(self.air.sources["left"] == FOREVER)

    def _chosen_types(self, event: Event) -> slice:
        m = self._types.get(event.channel_type or "")
        return slice(None) if m is None else slice(m, m + 1)

    def _chosen_sources(self, event: Event) -> Ints:
        rows, sources = self._present(), self.air.sources
        if event.group is not None:
            rows = rows[sources["group"][rows] == self._groups[event.group]]
        if event.source_ids is not None:
            rows = rows[np.isin(sources["id"][rows], np.array(event.source_ids, np.uint64))]
            if missing := set(event.source_ids).difference(sources["id"][rows].tolist()):
                raise InputError(
                    f"the {event.action} of slot {event.slot} names source {min(missing)}, which is gone or "
                    "in another group; give a count of sources instead"
                )
        if event.action == "die":
            rows = rows[sources["silent_until"][rows] <= event.slot]
        if event.sources is None:
            return rows
        if event.sources > len(rows):
            raise InputError(
                f"the {event.action} of slot {event.slot} needs {event.sources} sources and has {len(rows)}"
            )
        return rows[np.arange(event.sources) * len(rows) // event.sources]

    def _happen(self, event: Event, slot: int) -> None:
        group = self._groups.get(event.group or "")
        links = slice(None) if group is None else slice(group, group + 1)
        if event.success is not None:
            self.air.success[links] = event.success
        match event.action:
            case "die":
                self.air.sources["silent_until"][self._chosen_sources(event)] = event.until or FOREVER
            case "join":
                self._join(group or 0, event.sources or 0, slot)
            case "leave":
                self._leave(self._chosen_sources(event), slot)
            case "move":
                self._move(self._chosen_sources(event), self._groups[event.to or ""], slot)
            case "drift":
                self.air.success[links] = np.roll(self.air.success[links], event.rotate or 0, axis=1)
            case "update":
                self.cell = updated(self.cell, event)
                if group is not None:
                    self.air.groups["weight"][group] = self.cell.groups[group].weight
                    if self.radio.learn:
                        self._move(self._chosen_sources(event), group, slot)
            case "outage":
                types = self.air.channel_types[self._chosen_types(event)]
                types["out_from"][types["out_until"] < slot] = slot
                types["out_until"] = np.maximum(types["out_until"], event.until or 0)
                self.restricted_until = max(self.restricted_until, event.until or 0)
                self._outages.append(event)

    def _replay(self, slot: int) -> None:
        trace = self.scenario.replay
        assert trace is not None
        while self._next_change < len(self._changes) and self._changes[self._next_change] <= slot:
            group = trace.change_sources[self._next_change]
            self.air.success[group, trace.change_channels[self._next_change]] = trace.change_success[self._next_change]
            self.air.groups["reachable"][group] = self.air.success[group].max() >= _REACH
            self._next_change += 1

    def _replace_one(self, slot: int) -> None:
        rows = self._present()
        if len(rows):
            row = rows[int(air.draw(self.seed, air.CHURN, slot, 0, 0) * len(rows))]
            self._leave(np.array([row]), slot)
            self._join(int(self.air.sources["group"][row]), 1, slot)

    def _join(self, group: int, count: int, slot: int) -> None:
        # Sparse like a real radio's, and among 2^53 so that none repeats.
        ids = sorted(int(air.draw(self.seed, air.NEW_ID, next(self._new_ids), 0, 0) * 2**53) for _ in range(count))
        new, sources = _new_sources(ids, [group] * count, slot), self.air.sources
        self.air = self.air._replace(sources=np.insert(sources, sources["id"].searchsorted(new["id"]), new))
        self.joined |= dict.fromkeys(ids, self._told_group(group))

    def _leave(self, rows: Ints, slot: int) -> None:
        self.air.sources["left"][rows] = slot
        for source in self.air.sources["id"][rows].tolist():
            self.joined.pop(source, None)
            self.left.append(source)

    def _move(self, rows: Ints, group: int, slot: int) -> None:
        self.air.sources["group"][rows], self.air.sources["moved"][rows] = group, slot
        self.joined |= dict.fromkeys(self.air.sources["id"][rows].tolist(), self._told_group(group))


def _new_sources(source_ids: list[int], groups: list[int], slot: int) -> Records:
    sources = np.zeros(len(source_ids), air.SOURCE)
    sources["id"], sources["group"] = np.array(source_ids, np.uint64), groups
    sources["joined"], sources["left"] = slot, FOREVER
    sources["birth"] = sources["known_birth"] = sources["last_grant"] = slot - 1
    return sources[sources["id"].argsort()]


def _new_air(scenario: Scenario, seed: int, warmup: int) -> Air:
    cell, radio, head = scenario.cell, scenario.radio, np.zeros(1, air.HEAD)
    head["seed"], head["warmup"], head["overbooks"] = seed, warmup, cell.policy == "relaxed"
    head["delay"] = radio.delay
    head["jitter"], head["sample_period"], head["lost"] = (
        radio.feedback_jitter,
        radio.sample_period,
        radio.lost_outcomes,
    )
    head["unsent"], head["empty"], head["busy"] = radio.unsent_grants, radio.empty_buffers, radio.busy_instances
    if radio.burst_slots is not None:
        head["renewal"], head["burst_share"] = 1 / (radio.burst_slots * (1 - radio.burst_share)), radio.burst_share
    groups, types = np.zeros(len(cell.groups), air.GROUP), len(cell.channel_types)
    groups["weight"] = [group.weight for group in cell.groups]
    listed = [(source, position) for position, group in enumerate(cell.groups) for source in group.source_ids]
    most = max([each.count for each in cell.channel_types] + [event.count or 0 for event in radio.events])
    return Air(
        head=head,
        sources=_new_sources([source for source, _ in listed], [group for _, group in listed], 0),
        groups=groups,
        channel_types=np.zeros(types, air.CHANNEL_TYPE),
        success=np.array([group.success or (0.0,) * types for group in cell.groups]),
        forbidden=np.zeros((len(groups), types), np.int64),
        last_use=np.full((types, most), -1),
        waiting=np.zeros(0, air.WAITING),
        age_counts=np.zeros(air.AGE_BINS, np.int64),
    )
