"""The assignment that a gateway makes alone when the scheduler's is late: max-weight, with a greedy matching.

Each pair of a source and a channel type has a claim: the slots since the source's turn, times the root of its weight
and its chance on that type. The greatest claims get the instances. So a type goes to a source that it suits, and not to
whoever is left over. The ledger keeps the turns, and counts each group's outcomes for the chances that are not given.
A worth is the square of a claim.
"""

import numpy as np
from numpy.typing import NDArray

from scheduler.client.ledger import Ledger, Offer
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.model.messages import Assignment

# In a cell of more than a few sources, only so many are looked at for each free instance.
_FEW, _CHOICE = 100, 4
# Where chances are learned, luck lowers a claim by up to this share, so that each source tries other types too.
_DOUBT = 0.3
_LEAST_BELIEF = 0.05
# Chances are learned anew this often. A belief weighs as much as a few outcomes at first, and never more than many.
_LEARNING_SLOTS, _FIRST_TRIALS, _MOST_TRIALS = 32, 2.0, 100.0


class Fallback:
    def __init__(self, cell: Cell) -> None:
        self._counts = [each.count for each in cell.channel_types]
        self._most_grants, self._listed = cell.max_grants or size_limits.INSTANCES, cell.candidates
        self._instances = [range(count)[::-1] for count in self._counts]  # taken from the end
        self._weights = np.array([[group.weight] for group in cell.groups])
        self._learning_groups = np.array([[group.learn != "no"] for group in cell.groups])
        self._believed = np.array([group.success or (0.5,) * len(self._counts) for group in cell.groups])
        self._trials = np.full(self._believed.shape, _FIRST_TRIALS)
        self.learns, self._luck = bool(self._learning_groups.any()), np.random.default_rng(0)
        self._learned_at = -_LEARNING_SLOTS
        self._use_beliefs()

    def most_grants(self, offer: Offer) -> int:
        return self._most_grants if offer.max_grants is None else min(self._most_grants, offer.max_grants)

    def assign(self, ledger: Ledger, slot: int, offer: Offer) -> Assignment:
        if self.learns and offer.time >= self._learned_at + _LEARNING_SLOTS:
            self._learn(ledger, offer.time)
        free, types = self._free_instances(offer), len(self._counts)
        groups, waits = ledger.waits(offer)
        room = min(sum(map(len, free)), self.most_grants(offer))
        listed = self._worthiest(ledger, groups, waits, free) if self._listed else ()
        granted: dict[int, tuple[int, int, int]] = {}  # by row
        worths = []
        while room:
            # NumPy's calls are most of the cost, and a slot that is already late can afford few.
            rows = self._shortlist(groups, waits, free, _CHOICE * room) if len(waits) > _FEW else None
            their_groups, their_waits = (groups, waits) if rows is None else (groups[rows], waits[rows])
            claims = self._appeal.take(their_groups, axis=0) * their_waits[:, None]
            if self.learns:
                claims *= 1 - _DOUBT * self._learning_groups.take(their_groups, axis=0) * self._luck.random(
                    claims.shape
                )
            pairs = claims.argsort(axis=None)[: -1 - np.count_nonzero(claims > 0) : -1]
            if rows is not None:
                pairs = rows[pairs // types] * types + pairs % types
            before = room
            for pair in pairs.tolist():
                if free[pair % types] and pair // types not in granted:
                    row, m = divmod(pair, types)
                    granted[row], room = (ledger.source_ids[row], m, free[m].pop()), room - 1
                    worths.append(-self._appeal[groups[row], m] * waits[row])
                    if not room:
                        break
            if rows is None or room == before:
                break
            waits[list(granted)] = 0
        columns = np.array(list(zip(*granted.values(), strict=True)), np.uint64).reshape(3, -1)
        columns = columns.take(np.argsort(worths, kind="stable"), axis=1)
        return Assignment(slot, columns[0], columns[1], columns[2], True, *listed)

    def _worthiest(
        self, ledger: Ledger, groups: NDArray[np.int64], waits: NDArray[np.float64], free: list[list[int]]
    ) -> tuple[NDArray[np.uint64], NDArray[np.float32]]:
        claims = self._appeal[groups] * np.maximum(waits, 0)[:, None] * [bool(each) for each in free]
        best = claims.max(axis=1)
        rows = np.argsort(-best, kind="stable")[: min(self._listed, np.count_nonzero(best))]
        return np.array(ledger.source_ids, np.uint64)[rows], np.square(claims[rows]).astype(np.float32)

    def _learn(self, ledger: Ledger, time: int) -> None:
        heard = np.zeros((*self._believed.shape, 2))
        for place, count in ledger.heard_on.items():
            heard[place] = count
        ledger.heard_on.clear()
        trials = self._trials + heard.sum(axis=2)
        self._believed = np.where(
            self._learning_groups, (self._believed * self._trials + heard[..., 1]) / trials, self._believed
        )
        self._trials, self._learned_at = np.minimum(trials, _MOST_TRIALS), time
        self._use_beliefs()

    def _use_beliefs(self) -> None:
        success = np.maximum(self._believed, _LEAST_BELIEF * self._learning_groups)
        self.success: list[list[float]] = success.tolist()
        self._appeal = np.sqrt(self._weights * success)

    def _shortlist(
        self, groups: NDArray[np.int64], waits: NDArray[np.float64], free: list[list[int]], count: int
    ) -> NDArray[np.intp]:
        """The rows with the greatest claims on the types that are still free."""
        appeal = self._appeal[:, [bool(each) for each in free]].max(axis=1)
        count = min(count, len(waits))
        return np.argpartition(waits * appeal[groups], -count)[-count:]

    def _free_instances(self, offer: Offer) -> list[list[int]]:
        if offer.usable is None:
            return list(map(list, self._instances))
        free: list[list[int]] = [[] for _ in self._counts]
        for m, instance in zip(*offer.usable, strict=True):
            if instance < self._counts[m]:
                free[m].append(instance)
        return [instances[::-1] for instances in free]
