"""An emulated MAC that may overrule the scheduler's assignment.

It issues grants while it has room in three budgets of a slot: the number of grants, the resource *blocks* that carry
the samples, and the *elements* of the control channel that signal the grants. An assignment may also list *candidates*,
whose `worths` say how much a grant on each channel type is worth. `m` is the position of a channel type.
"""

import math
from collections.abc import Iterator

import numpy as np

from emulator.radio import draws
from emulator.radio.world import World
from scheduler.jit.kernel import Ids, Ints, specialize
from scheduler.model.messages import Assignment, Report

# A device looks for its grant at so many places of the control channel in each slot.
_CONTROL_PLACES = 2


class Mac:
    """Turns each of the scheduler's assignments into the grants that really go out."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._radio = world.radio
        devices = world.scenario.devices
        # What one grant takes, by group.
        self._grant_blocks = np.array([each.grant_blocks for each in devices])
        self._grant_elements = np.array([each.grant_elements for each in devices])
        self._draw = specialize(draws.draw, 0, 0, 0, np.uint64(0), 0)

    def issue(self, report: Report, assignment: Assignment) -> Assignment:
        """The grants that go out, on the instances that `report` offered. The choice is greedy, best request first."""
        radio = self._radio
        free_instances = self._free_instances(report)
        most_grants = min(
            radio.mac_grants or math.inf, self._world.cell.max_grants or math.inf, sum(map(len, free_instances))
        )
        free_blocks = radio.mac_blocks or math.inf
        busy_elements = 0  # a bit mask
        issued: dict[int, tuple[int, int, int]] = {}
        for source_id, m, group in self._requests(assignment):
            if len(issued) >= most_grants:
                break
            if source_id in issued or not free_instances[m] or self._grant_blocks[group] > free_blocks:
                continue
            if radio.mac_elements:
                elements = self._find_elements(report.slot, source_id, int(self._grant_elements[group]), busy_elements)
                if not elements:
                    continue
                busy_elements |= elements
            issued[source_id] = (source_id, m, free_instances[m].pop())
            free_blocks -= self._grant_blocks[group]
        columns = np.array(list(issued.values()), np.uint64).reshape(-1, 3).T.copy()
        return Assignment(assignment.slot, columns[0], columns[1], columns[2])

    def _requests(self, assignment: Assignment) -> Iterator[tuple[int, int, int]]:
        """The (source id, channel type, group) of each grant to try, best first.

        The assignment's own grants come first, and then the candidates by falling worth per block. A MAC that has both
        a budget of blocks and candidates goes by the candidates alone, because the grants ignore the cost in blocks.
        """
        candidate_ids = assignment.candidate_source_ids.tolist()
        if not (self._radio.mac_blocks and candidate_ids):
            groups = self._groups_of(assignment.source_ids)
            yield from zip(assignment.source_ids.tolist(), assignment.channel_types.tolist(), groups, strict=True)
        candidate_groups = self._groups_of(assignment.candidate_source_ids)
        worth_per_block = assignment.worths / self._grant_blocks[candidate_groups, None]
        best_first = np.argsort(-worth_per_block, axis=None, kind="stable")
        # A worth of 0 forbids the grant.
        for flat_index in best_first[: np.count_nonzero(worth_per_block)].tolist():
            row, m = divmod(flat_index, worth_per_block.shape[1])
            yield candidate_ids[row], m, candidate_groups[row]

    def _groups_of(self, source_ids: Ids) -> Ints:
        """The group of each source. An unknown source gets a neighbour's, and is refused when its grant is played."""
        sources = self._world.air.sources
        groups: Ints = sources["group"].take(sources["id"].searchsorted(source_ids), mode="clip")
        return groups

    def _find_elements(self, slot: int, source_id: int, size: int, busy_elements: int) -> int:
        """The bit mask of `size` free control elements at which the source listens, or 0 if all its places are busy.

        The control channel is divided into places of `size` elements. A source listens at consecutive places, of which
        the first is random in each slot.
        """
        places = (self._radio.mac_elements or size) // size
        first_place = int(places * self._draw(self._world.seed, draws.CONTROL_PLACE, slot, source_id, 0))
        for step in range(_CONTROL_PLACES):
            place = (first_place + step) % places
            elements = ((1 << size) - 1) << (place * size)
            if not elements & busy_elements:
                return elements
        return 0

    def _free_instances(self, report: Report) -> list[list[int]]:
        """For each channel type, the instances that the report offered. Grants take them from the end of the list."""
        offered = self._world.air.channel_types["offered"].tolist()
        if report.usable_channel_types is None:
            return [list(reversed(range(count))) for count in offered]
        free: list[list[int]] = [[] for _ in offered]
        for m, instance in zip(report.usable_channel_types, report.usable_instances, strict=True):
            free[m].append(int(instance))
        return free
