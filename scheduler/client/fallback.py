"""The assignment that a gateway computes locally when the scheduler's answer is late.

The *gateway* is the base station's side, its *cell* is that station's sources and channels, and an *assignment* is one
slot's grants. A *channel type* is a set of equal channels, and an *instance* is one of them, which carries one source
in a slot. A *group* is sources that share their weight and link. A slot's `constraints` come from the MAC's *report*
for it: the usable instances, the sources with nothing to send, and a cap on the number of grants. Their `time` is
the slot's number on a clock that never restarts.

The policy is max-weight with a greedy matching. Each pair of a source and a channel type has the score

    score = waiting time × sqrt(weight × success probability),

and the pairs get the free instances in order of falling score. The *waiting time* is the number of slots since the
source was last served; the gateway's *ledger* keeps it, with one *row* for each source. The square root is called the
*slope*, since the score grows by that much in each slot. It depends only on the source's group and the channel type.

A group *learns* if its success probabilities are to be estimated, here from the ACKs and NACKs that the ledger counts.
A cell can ask for *candidates*, so that its MAC can choose the grants itself. The assignment then also lists the best
sources with their *worths*, the values of a grant on each type, which here are the squared scores.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.client.ledger import Ledger, SlotConstraints
from scheduler.model import size_limits
from scheduler.model.cell import Cell
from scheduler.model.messages import Assignment

# The next two values are tuned. They trade the time to compute an assignment against the quality of its matching.
# In a cell of more sources than this, only a shortlist of the sources is scored on every channel type.
_MAX_SOURCES_WITHOUT_SHORTLIST = 100
# The shortlist has this many sources for each grant that is still to be made.
_SHORTLIST_PER_GRANT = 4

# The remaining values apply to groups that learn, and are tuned too.
# A score is lowered at random by up to this fraction, so that a source also tries the types that seem worse.
_EXPLORATION_NOISE = 0.3
# The success probability that is assumed at first, if the cell gives none.
_DEFAULT_SUCCESS = 0.5
# An estimated success probability counts as at least this, so that a type that has failed so far is still tried.
_MIN_SUCCESS = 0.05
# The estimates are updated at most once in this many slots. A shorter interval learns sooner, but each update adds to
# the time that computing an assignment takes.
_ESTIMATE_INTERVAL_SLOTS = 32
# The initial estimate counts as this many transmissions. That is few, so that a wrong initial value is soon corrected.
_PRIOR_TRIALS = 2.0
# An estimate counts as at most this many transmissions, so that old outcomes fade and a changed link is followed.
_MAX_TRIALS = 100.0

# For each channel type, the numbers of its free instances. The next instance to be granted is the last in its list.
_FreeInstances = list[list[int]]


class _Matching(NamedTuple):
    """The grants that the greedy matching has made so far, in the order in which it made them."""

    grants: dict[int, tuple[int, int, int]]  # (source id, channel type, instance), by the source's row
    scores: list[float]  # each grant's score, without the exploration noise


class Fallback:
    """The local policy for one definition of a cell. Its arrays have the shape (groups, channel types or 1)."""

    def __init__(self, cell: Cell) -> None:
        """Precompute the slopes, so that little work is left for a slot whose answer is late."""
        self._instance_counts = [channel_type.count for channel_type in cell.channel_types]
        self._all_instances = [range(count)[::-1] for count in self._instance_counts]
        # A cell without a cap gets the most instances that any cell may have, which limits nothing.
        self._cell_max_grants = cell.max_grants or size_limits.INSTANCES
        self._max_candidates = cell.candidates
        self._weights = np.array([[group.weight] for group in cell.groups])

        # Every setting of `learn` but "no" asks for estimates. A group's `success`, if given, is their initial value.
        self._group_learns = np.array([[group.learn != "no"] for group in cell.groups])
        self.learns = bool(self._group_learns.any())
        default_success = (_DEFAULT_SUCCESS,) * len(cell.channel_types)
        self._estimates = np.array([group.success or default_success for group in cell.groups])
        self._trials = np.full(self._estimates.shape, _PRIOR_TRIALS)
        self._estimated_at = -_ESTIMATE_INTERVAL_SLOTS
        self._random = np.random.default_rng(0)
        self._update_slopes()

    def max_grants(self, constraints: SlotConstraints) -> int:
        """The most grants that a slot may have: the lower of the cell's cap and the cap in the slot's report.

        The gateway applies it to the scheduler's answers too, since an older server ignores the caps.
        """
        if constraints.max_grants is None:
            return self._cell_max_grants
        return min(self._cell_max_grants, constraints.max_grants)

    def assign(self, ledger: Ledger, slot: int, constraints: SlotConstraints) -> Assignment:
        """A feasible assignment for the slot, marked as a fallback, with its grants in order of falling score.

        The estimates are updated first if they are due. The caller records the grants in the ledger.
        """
        if self.learns and constraints.time >= self._estimated_at + _ESTIMATE_INTERVAL_SLOTS:
            self._update_estimates(ledger, constraints.time)
        free = self._free_instances(constraints)
        groups, waiting_times = ledger.groups_and_waiting_times(constraints)
        # The candidates come first, because the matching uses up `free` and overwrites `waiting_times`.
        candidates = self._candidates(ledger, groups, waiting_times, free) if self._max_candidates else ()
        max_grants = min(sum(map(len, free)), self.max_grants(constraints))
        matching = self._match_greedily(ledger, groups, waiting_times, free, max_grants)

        # The three rows of this table are the source ids, the channel types and the instances.
        table = np.array(list(zip(*matching.grants.values(), strict=True)), np.uint64).reshape(3, -1)
        best_first = np.negative(matching.scores).argsort(kind="stable")
        table = table.take(best_first, axis=1)
        return Assignment(slot, table[0], table[1], table[2], True, *candidates)

    def _match_greedily(
        self,
        ledger: Ledger,
        groups: NDArray[np.int64],
        waiting_times: NDArray[np.float64],
        free: _FreeInstances,
        max_grants: int,
    ) -> _Matching:
        """Grant pairs of a source and a channel type by falling score, with at most one grant for each source.

        `groups` and `waiting_times` are by row. A small cell takes one pass over all its sources. A large cell takes
        passes over shortlists, until the slot is full or a pass grants nothing. The granted instances are removed from
        `free`, and the granted sources' waiting times may be set to 0.
        """
        type_count = len(free)
        grants: dict[int, tuple[int, int, int]] = {}
        scores: list[float] = []
        remaining = max_grants
        while remaining:
            shortlist = None
            if len(waiting_times) > _MAX_SOURCES_WITHOUT_SHORTLIST:
                shortlist = self._shortlist(groups, waiting_times, free, _SHORTLIST_PER_GRANT * remaining)
            remaining_before = remaining
            for pair in self._ranked_pairs(groups, waiting_times, shortlist):
                row = pair // type_count
                channel_type = pair % type_count
                if free[channel_type] and row not in grants:
                    grants[row] = (ledger.source_ids[row], channel_type, free[channel_type].pop())
                    scores.append(self._slopes[groups[row], channel_type] * waiting_times[row])
                    remaining -= 1
                    if not remaining:
                        break
            if shortlist is None or remaining == remaining_before:
                break
            # This keeps the granted sources off the next shortlist.
            waiting_times[list(grants)] = 0
        return _Matching(grants, scores)

    def _ranked_pairs(
        self, groups: NDArray[np.int64], waiting_times: NDArray[np.float64], shortlist: NDArray[np.intp] | None
    ) -> list[int]:
        """The pairs of a source and a channel type that have a positive score, best first, after exploration noise.

        Each pair is encoded as row × number of types + channel type. Only the rows in `shortlist` are scored, or all
        rows if it is None. NumPy's overhead for each call is most of the cost, so all pairs are sorted in one call.
        """
        if shortlist is not None:
            groups = groups[shortlist]
            waiting_times = waiting_times[shortlist]
        scores = self._slopes.take(groups, axis=0) * waiting_times[:, None]
        if self.learns:
            max_noise = _EXPLORATION_NOISE * self._group_learns.take(groups, axis=0)
            scores *= 1 - max_noise * self._random.random(scores.shape)
        positive_count = np.count_nonzero(scores > 0)
        pairs = scores.argsort(axis=None)[::-1][:positive_count]
        if shortlist is not None:
            # Convert positions in the shortlist back to rows of the ledger.
            type_count = len(self._instance_counts)
            pairs = shortlist[pairs // type_count] * type_count + pairs % type_count
        ranked: list[int] = pairs.tolist()
        return ranked

    def _shortlist(
        self, groups: NDArray[np.int64], waiting_times: NDArray[np.float64], free: _FreeInstances, count: int
    ) -> NDArray[np.intp]:
        """The rows of the `count` sources with the highest score on any type that has a free instance, in no order."""
        type_is_free = [bool(instances) for instances in free]
        best_slopes = self._slopes[:, type_is_free].max(axis=1)
        count = min(count, len(waiting_times))
        return np.argpartition(waiting_times * best_slopes[groups], -count)[-count:]

    def _candidates(
        self, ledger: Ledger, groups: NDArray[np.int64], waiting_times: NDArray[np.float64], free: _FreeInstances
    ) -> tuple[NDArray[np.uint64], NDArray[np.float32]]:
        """The ids of the sources with the highest scores, best first, and their worths as (sources, channel types).

        The worth is 0 on a type without a free instance, and a source whose worths are all 0 is not listed.
        """
        type_is_free = [bool(instances) for instances in free]
        scores = self._slopes[groups] * np.maximum(waiting_times, 0)[:, None] * type_is_free
        best_scores = scores.max(axis=1)
        count = min(self._max_candidates, np.count_nonzero(best_scores))
        rows = np.argsort(-best_scores, kind="stable")[:count]
        source_ids = np.array(ledger.source_ids, np.uint64)[rows]
        return source_ids, np.square(scores[rows]).astype(np.float32)

    def _free_instances(self, constraints: SlotConstraints) -> _FreeInstances:
        """New lists of the instances that the slot may use: those that its report names, or else all of the cell's."""
        if constraints.usable is None:
            return list(map(list, self._all_instances))
        free: _FreeInstances = [[] for _ in self._instance_counts]
        for channel_type, instance in zip(*constraints.usable, strict=True):
            # An update of the cell may have removed the instance since the report was checked.
            if instance < self._instance_counts[channel_type]:
                free[channel_type].append(instance)
        return [instances[::-1] for instances in free]

    def _update_estimates(self, ledger: Ledger, time: int) -> None:
        """Fold the ledger's outcome counts into the success estimates of the groups that learn, and clear the counts.

        The new estimate is the mean of a Beta posterior: (estimate × trials + ACKs) / (trials + ACKs + NACKs).
        """
        counts = np.zeros((*self._estimates.shape, 2))  # The last axis holds the NACKs and then the ACKs.
        # Each key is (group, channel type, 1 for ACK or 0 for NACK).
        for index, count in ledger.outcome_counts.items():
            counts[index] = count
        ledger.outcome_counts.clear()
        acks = counts[..., 1]
        trials = self._trials + counts.sum(axis=2)
        posterior_means = (self._estimates * self._trials + acks) / trials
        self._estimates = np.where(self._group_learns, posterior_means, self._estimates)
        self._trials = np.minimum(trials, _MAX_TRIALS)
        self._estimated_at = time
        self._update_slopes()

    def _update_slopes(self) -> None:
        """Recompute the slopes, and the success probabilities `success[group][channel type]`, from the estimates.

        The ledger reads `success` when a source is granted: it cuts the source's waiting time by that fraction, which
        is the expected effect of the grant, until the outcome is known.

        Only groups that learn get a floor under their probabilities, so a probability that is known to be 0 stays 0.
        """
        floors = np.where(self._group_learns, _MIN_SUCCESS, 0.0)
        success = np.maximum(self._estimates, floors)
        self.success: list[list[float]] = success.tolist()
        self._slopes = np.sqrt(self._weights * success)
