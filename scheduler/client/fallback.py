"""The assignment that a gateway makes alone when the scheduler's is late.

Each pair of a source and a channel type has a claim: the slots that the source has waited, times the pair's appeal. The
greatest claims get the instances. So a type goes to a source that it suits, and not to whoever is left over.

The wait is that since the source's last turn, not its age. That needs no model of grants in flight, works without
outcomes, and lets no dead source hold a channel. The ledger gives a turn back after a few NACKs.
"""

import numpy as np
from numpy.typing import NDArray

from scheduler.cell import Cell
from scheduler.client.ledger import Ledger, Offer
from scheduler.messages import Assignment

# In a cell of more than a few sources, only so many are looked at for each free instance.
_FEW, _CHOICE = 100, 4
# Where probabilities are only believed, chance moves a claim by up to this share, so that every type gets tried.
_DOUBT = 0.5
_LEAST_BELIEF = 0.1


class Fallback:
    def __init__(self, cell: Cell) -> None:
        self._counts = [each.count for each in cell.channel_types]
        self._instances = [range(count)[::-1] for count in self._counts]  # taken from the end
        learns = np.array([[group.learn != "no"] for group in cell.groups])
        success = np.array([group.success or (1.0,) * len(self._counts) for group in cell.groups])
        success = np.maximum(success, _LEAST_BELIEF * learns)
        best = success.max(axis=1, keepdims=True)
        # Taking turns blindly is best at rates in proportion to the root of weight over success.
        self._appeal = np.sqrt([[group.weight] for group in cell.groups] / best) * success / best
        self._doubt = _DOUBT * learns if learns.any() else None
        self._chance = np.random.default_rng(0)

    def assign(self, ledger: Ledger, slot: int, offer: Offer) -> Assignment:
        free, types = self._free_instances(offer), len(self._counts)
        groups, waits = ledger.waits(offer)
        room = sum(map(len, free))
        granted: dict[int, tuple[int, int, int]] = {}  # by row
        while room:
            # NumPy's calls are most of the cost, and a slot that is already late can afford few.
            rows = self._candidates(groups, waits, free, room) if len(waits) > _FEW else None
            their_groups, their_waits = (groups, waits) if rows is None else (groups[rows], waits[rows])
            claims = self._appeal.take(their_groups, axis=0) * their_waits[:, None]
            if self._doubt is not None:
                claims *= 1 - self._doubt.take(their_groups, axis=0) * self._chance.random(claims.shape)
            pairs = claims.argsort(axis=None)[: -1 - np.count_nonzero(claims > 0) : -1]
            if rows is not None:
                pairs = rows[pairs // types] * types + pairs % types
            before = room
            for pair in pairs.tolist():
                if free[pair % types] and pair // types not in granted:
                    row, m = divmod(pair, types)
                    granted[row], room = (ledger.source_ids[row], m, free[m].pop()), room - 1
                    if not room:
                        break
            if rows is None or room == before:
                break
            waits[list(granted)] = 0
        columns = np.array(list(zip(*granted.values(), strict=True)), np.uint64).reshape(3, -1)
        return Assignment(slot, columns[0], columns[1], columns[2], fallback=True)

    def _candidates(
        self, groups: NDArray[np.int64], waits: NDArray[np.int64], free: list[list[int]], room: int
    ) -> NDArray[np.intp]:
        """The rows with the greatest claims on the types that are still free."""
        appeal = self._appeal[:, [bool(each) for each in free]].max(axis=1)
        count = min(_CHOICE * room, len(waits))
        return np.argpartition(waits * appeal[groups], -count)[-count:]

    def _free_instances(self, offer: Offer) -> list[list[int]]:
        if offer.usable is None:
            return list(map(list, self._instances))
        free: list[list[int]] = [[] for _ in self._counts]
        for m, instance in zip(*offer.usable, strict=True):
            if instance < self._counts[m]:
                free[m].append(instance)
        return [instances[::-1] for instances in free]
