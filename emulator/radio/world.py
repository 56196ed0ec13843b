"""The truth of a run as it changes: who is in the cell, how good each link is, and what the scheduler is told."""

import collections
import itertools
import math
from typing import NamedTuple

import numpy as np

from emulator.radio import draws
from emulator.radio.start import new_air, new_sources
from emulator.radio.state import ABSENT, FOREVER, SOURCE_TALLY, STUCK
from emulator.scenarios.scenario import Scenario, updated
from emulator.scenarios.settings import Event
from scheduler.errors import InputError
from scheduler.jit.kernel import Floats, Ints, Records
from scheduler.model.cell import LIMIT_SHARE, Cell, Group
from scheduler.solver.bound import Demand

# A source whose best link is worse than this is out of reach.
_REACH = 0.01
# The field of a source that says until when each of these actions holds.
_TROUBLES = {"die": "dead_until", "vanish": "dead_until", "stick": "stuck_until", "dry": "dry_until"}


class Stretch(NamedTuple):
    """Slots from `first` on, over which the bound stays the same."""

    first: int
    demand: Demand


class _Kind(NamedTuple):
    """What the operator asks for a group. Unlike its links, that cannot be learned."""

    weight: float
    age_limit: float  # 0 for none
    limit_share: float

    def as_group(self, source_ids: list[int]) -> Group:
        figures = zip(("weight", "limit", "share"), self if self.age_limit else self[:1], strict=False)
        name = "-".join(f"{word}-{value!r}".removesuffix(".0") for word, value in figures)
        limit = {"age_limit": self.age_limit or None, "limit_share": self.limit_share}
        return Group.model_validate(
            {"name": name, "weight": self.weight, "learn": "source", "source_ids": source_ids} | limit
        )


class World:
    def __init__(self, scenario: Scenario, seed: int, warmup: int, slots: int) -> None:
        self.scenario, self.radio, self.seed = scenario, scenario.radio, seed
        self.cell = scenario.cell  # as the operator would write it, before --learn hides anything
        self.air = new_air(scenario, seed, warmup, slots)
        self.joined: dict[int, int] = {}  # not yet reported: each source's group as told
        self.left: list[int] = []
        self.stretches: list[Stretch] = []
        self.departed: list[np.void] = []  # sources that were out of reach before they left
        self._closed_tallies: list[Records] = []  # of sources that have left a group
        self.restricted_until = 0
        self._groups = {group.name: position for position, group in enumerate(self.cell.groups)}
        self._types = {each.name: position for position, each in enumerate(self.cell.channel_types)}
        self._events = collections.deque(sorted(self.radio.events, key=lambda event: event.slot))
        self._outages: list[Event] = []  # announced or not
        self._ends = {event.until for event in self._events if event.action in ("outage", "fail")}
        self._kinds = sorted(
            {self._kind(group) for group in self.cell.groups}
            | {self._kind(self.cell.groups[self._groups[e.group]], e.weight) for e in self._events if e.group}
        )
        self._new_ids = itertools.count()
        self._average = self.air.success.copy()
        self._changes, self._next_change = np.empty(0), 0
        if scenario.replay is not None:
            self._changes = np.ceil(scenario.replay.change_at * (warmup + slots))
            self.air.success[:], self.air.rssi[:] = scenario.replay.first, scenario.replay.first_rssi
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
        self._close_tallies(np.flatnonzero(gone))
        self.air = self.air._replace(sources=sources[~gone])

    def tallies(self) -> Records:
        """A SOURCE_TALLY for each time that a source was in a group with a limit, in the measured slots so far."""
        return np.concatenate([*self._closed_tallies, _tallies_of(self.air.sources)])

    def _close_tallies(self, rows: Ints) -> None:
        """Set aside what was counted of these sources, which leave their group."""
        sources = self.air.sources
        if len(tallies := _tallies_of(sources[rows])):
            self._closed_tallies.append(tallies)
        sources["tally"][rows] = 0
        sources["violation_length"][rows] = 0

    def _counts(self) -> Ints:
        return np.array([each.count for each in self.cell.channel_types])

    def _forbidden(self) -> Ints:
        trusted = [
            group.success if group.learn == "no" and not self.radio.learn else None for group in self.cell.groups
        ]
        return np.array([np.equal(success or [1] * len(self._types), 0) for success in trusted], np.int64)

    def _kind(self, group: Group, weight: float | None = None) -> _Kind:
        limit = (group.age_limit or 0, group.limit_share) if self.radio.tell_limits else (0, LIMIT_SHARE)
        return _Kind(weight or group.weight, *limit)

    def _told_group(self, group: int) -> int:
        return self._kinds.index(self._kind(self.cell.groups[group])) if self.radio.learn else group

    def _told(self) -> Cell:
        """Learning hides the groups too, so only weights and limits tell sources apart."""
        if self.radio.learn:
            members: list[list[int]] = [[] for _ in self._kinds]
            for position, group in enumerate(self.cell.groups):
                members[self._told_group(position)] += group.source_ids
            groups = [kind.as_group(ids) for kind, ids in zip(self._kinds, members, strict=True)]
            return self.cell.replace(groups=groups, index_table=None)
        if self.radio.tell_limits:
            return self.cell
        unlimited = {"age_limit": None, "limit_share": LIMIT_SHARE}
        return self.cell.replace(groups=[dict(group) | unlimited for group in self.cell.groups])

    def _note(self, slot: int) -> None:
        """Start a new stretch."""
        self._note_reach()
        radio, capacity = self.radio, self._counts().astype(np.float64)
        for outage in self._outages:
            if slot < (outage.until or FOREVER):
                capacity[self._chosen_types(outage)] = 0
        played = radio.tdd.count("u") / len(radio.tdd) * (1 - radio.skipped_slots)
        capacity *= played * (1 - radio.busy_instances)
        # Retransmissions are not capped, and may deliver too.
        most = played * min(self.cell.max_grants or math.inf, radio.mac_grants or math.inf) * (1 + radio.harq_retries)
        success: Floats = (self._average if self.scenario.replay else self.air.success) * (1 - radio.unsent_grants)
        counts = np.bincount(self.air.sources["group"][self._present()], minlength=len(self._groups))
        self.stretches.append(
            Stretch(slot, Demand(success, self.air.groups["weight"].copy(), counts.astype(np.float64), capacity, most))
        )

    def _note_reach(self) -> None:
        linked = (self.air.success * (self._counts() > 0)).max(axis=1) >= _REACH
        self.air.groups["reachable"] = linked & ~np.isin(self.air.groups["sampling"], (STUCK, ABSENT))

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
        if event.action in _TROUBLES:
            rows = rows[sources[_TROUBLES[event.action]][rows] <= event.slot]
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
            case "die" | "vanish" | "stick" | "dry":
                rows = self._chosen_sources(event)
                self.air.sources[_TROUBLES[event.action]][rows] = event.until or FOREVER
                if event.action == "vanish":
                    self.air.sources["vanished_until"][rows] = event.until or FOREVER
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
            case "fail":
                types = self.air.channel_types[self._chosen_types(event)]
                types["fails_until"] = np.maximum(types["fails_until"], event.until or FOREVER)
                self._outages.append(event)

    def _replay(self, slot: int) -> None:
        trace = self.scenario.replay
        assert trace is not None
        while self._next_change < len(self._changes) and self._changes[self._next_change] <= slot:
            change = self._next_change
            link = trace.change_sources[change], trace.change_channels[change]
            self.air.success[link], self.air.rssi[link] = trace.change_success[change], trace.change_rssi[change]
            self._next_change += 1
        self._note_reach()

    def _replace_one(self, slot: int) -> None:
        rows = self._present()
        if len(rows):
            row = rows[int(draws.draw(self.seed, draws.CHURN, slot, 0, 0) * len(rows))]
            self._leave(np.array([row]), slot)
            self._join(int(self.air.sources["group"][row]), 1, slot)

    def _join(self, group: int, count: int, slot: int) -> None:
        # Sparse like a real radio's, and among 2^53 so that none repeats.
        ids = sorted(int(draws.draw(self.seed, draws.NEW_ID, next(self._new_ids), 0, 0) * 2**53) for _ in range(count))
        new, sources = new_sources(ids, [group] * count, slot), self.air.sources
        self.air = self.air._replace(sources=np.insert(sources, sources["id"].searchsorted(new["id"]), new))
        self.joined |= dict.fromkeys(ids, self._told_group(group))

    def _leave(self, rows: Ints, slot: int) -> None:
        self.air.sources["left"][rows] = slot
        for source in self.air.sources["id"][rows].tolist():
            self.joined.pop(source, None)
            self.left.append(source)

    def _move(self, rows: Ints, group: int, slot: int) -> None:
        self._close_tallies(rows[self.air.sources["group"][rows] != group])
        self.air.sources["group"][rows], self.air.sources["moved"][rows] = group, slot
        self.joined |= dict.fromkeys(self.air.sources["id"][rows].tolist(), self._told_group(group))


def _tallies_of(sources: Records) -> Records:
    """A SOURCE_TALLY for each of these that was watched under a limit."""
    watched = sources[sources["tally"]["watched"] > 0]
    return watched[["id", "group", "tally"]].astype(SOURCE_TALLY)
