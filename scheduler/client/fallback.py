"""The assignment that a gateway makes alone when the scheduler's is late.

Each pair of a source and a channel type has a claim: the slots that the source has waited, times the pair's appeal. The
greatest claims get the instances. So a type goes to a source that it suits, and not to whoever is left over.

The wait is that since the source's last turn, not its age. That needs no model of grants in flight, works without
outcomes, and lets no dead source hold a channel. The ledger gives a turn back after a few NACKs.
"""

import numpy as np

from scheduler.cell import Cell
from scheduler.client.ledger import Ledger, Offer
from scheduler.messages import Assignment

# Sources that are looked at for each free instance. With 4, the bundled cells' ages are those of looking at all.
_CHOICE = 4
# Where probabilities are only believed, chance moves a claim by up to this share, so that every type gets tried.
_DOUBT = 0.5
_LEAST_BELIEF = 0.1


class Fallback:
    def __init__(self, cell: Cell) -> None:
        self._counts = [each.count for each in cell.channel_types]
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
        grants: list[tuple[int, int, int]] = []
        while room := sum(map(len, free)):
            appeal = self._appeal * [bool(each) for each in free]
            best_claims = waits * appeal.max(axis=1)[groups]
            rows = np.flatnonzero(best_claims > 0)
            if not len(rows):
                break
            if len(rows) > _CHOICE * room:
                rows = np.argpartition(-best_claims, _CHOICE * room)[: _CHOICE * room]
            claims = waits[rows, None] * appeal[groups[rows]]
            if self._doubt is not None:
                claims *= 1 - self._doubt[groups[rows]] * self._chance.random(claims.shape)
            waiting = dict(enumerate(rows.tolist()))
            for pair in np.argsort(-claims, axis=None)[: np.count_nonzero(claims)].tolist():
                place, m = divmod(pair, types)
                if free[m] and place in waiting:
                    waits[row := waiting.pop(place)] = 0
                    grants.append((ledger.source_ids[row], m, free[m].pop()))
                    if not (room := room - 1):
                        break
        source_ids, channel_types, instances = np.array(grants, np.uint64).reshape(-1, 3).T.copy()
        return Assignment(slot, source_ids, channel_types, instances, fallback=True)

    def _free_instances(self, offer: Offer) -> list[list[int]]:
        if offer.usable is None:
            return [list(range(count - 1, -1, -1)) for count in self._counts]
        free: list[list[int]] = [[] for _ in self._counts]
        for m, instance in zip(*offer.usable, strict=True):
            if instance < self._counts[m]:
                free[m].append(instance)
        return [instances[::-1] for instances in free]
