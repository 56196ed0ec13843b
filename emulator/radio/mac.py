"""A MAC that has the last word. It issues what its grants, blocks and control elements have room for."""

import math
from collections.abc import Iterator

import numpy as np

from emulator.radio import draws
from emulator.radio.world import World
from scheduler.jit.kernel import specialize
from scheduler.model.messages import Assignment, Report

_PLACES = 2  # on the control channel at which a device looks for its grant


class Mac:
    def __init__(self, world: World) -> None:
        self._world, self._radio, devices = world, world.radio, world.scenario.devices
        self._blocks = np.array([each.grant_blocks for each in devices])
        self._elements = np.array([each.grant_elements for each in devices])
        self._draw = specialize(draws.draw, 0, 0, 0, np.uint64(0), 0)

    def issue(self, report: Report, assignment: Assignment) -> Assignment:
        """The grants that go out, on the instances that `report` offered."""
        radio, free = self._radio, self._free_instances(report)
        grants = min(radio.mac_grants or math.inf, self._world.cell.max_grants or math.inf, sum(map(len, free)))
        blocks, busy = radio.mac_blocks or math.inf, 0
        issued: dict[int, tuple[int, int, int]] = {}
        for source, m, group in self._wishes(assignment):
            if len(issued) >= grants:
                break
            if source in issued or not free[m] or self._blocks[group] > blocks:
                continue
            if radio.mac_elements:
                if not (elements := self._place(report.slot, source, int(self._elements[group]), busy)):
                    continue
                busy |= elements
            issued[source], blocks = (source, m, free[m].pop()), blocks - self._blocks[group]
        columns = np.array(list(issued.values()), np.uint64).reshape(-1, 3).T.copy()
        return Assignment(assignment.slot, columns[0], columns[1], columns[2])

    def _wishes(self, assignment: Assignment) -> Iterator[tuple[int, int, int]]:
        """(source id, type, group), best first. Short of blocks, a MAC goes by worth over blocks, and not by grants."""
        sources = self._world.air.sources
        granted, listed = (
            sources["group"].take(sources["id"].searchsorted(ids), mode="clip")
            for ids in (assignment.source_ids, assignment.candidate_source_ids)
        )
        if not (self._radio.mac_blocks and len(listed)):
            yield from zip(assignment.source_ids.tolist(), assignment.channel_types.tolist(), granted, strict=True)
        worths, source_ids = assignment.worths / self._blocks[listed, None], assignment.candidate_source_ids.tolist()
        for pair in np.argsort(-worths, axis=None, kind="stable")[: np.count_nonzero(worths)].tolist():
            row, m = divmod(pair, worths.shape[1])
            yield source_ids[row], m, listed[row]

    def _place(self, slot: int, source: int, size: int, busy: int) -> int:
        """A bit for each control element that the grant takes, or 0 if its places are `busy`."""
        places = (self._radio.mac_elements or size) // size
        first = int(places * self._draw(self._world.seed, draws.CONTROL_PLACE, slot, source, 0))
        elements = ((2**size - 1) << (first + step) % places * size for step in range(_PLACES))
        return next((each for each in elements if not each & busy), 0)

    def _free_instances(self, report: Report) -> list[list[int]]:
        offered = self._world.air.channel_types["offered"].tolist()
        if report.usable_channel_types is None:
            return [list(range(count))[::-1] for count in offered]
        free: list[list[int]] = [[] for _ in offered]
        for m, instance in zip(report.usable_channel_types, report.usable_instances, strict=True):
            free[m].append(int(instance))
        return free
