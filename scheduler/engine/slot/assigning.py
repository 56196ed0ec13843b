"""The stages that turn scores into a slot's assignment: its grants by falling score, and its candidates.

A *channel type* is a set of equal channels, and an *instance* is one of them, which carries one source in a slot. A
*score* is what a grant to a source on a type is worth, and comes from the index `table`. `scratch` is the slot's
working memory, and its `capacity` is each type's usable instances.

A *bidder* is a source that is scored in this slot, and its *place* is its position in `scratch.bidders`. A *candidate*
is a bidder that the assignment lists with its scores, for a MAC that chooses its own grants. The *dual* of a channel
type is the score that a source needs to win an instance of it. A *key* (solver/ranking.py) packs a score and a place
into one number, so that sorting the keys puts the places in the order of falling score.
"""

import numpy as np

from scheduler.engine.estimators.liveness import is_dead
from scheduler.engine.slot.grants import add_grant
from scheduler.engine.slot.scoring import score_bidders
from scheduler.engine.state.arrays import Answers, Estimators, Scratch
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Floats, Ids, Ints, inlined, stage
from scheduler.policies.allocation import relax, round_to_capacity
from scheduler.policies.catalog import MATCHING, ROUNDED
from scheduler.policies.table import IndexTable
from scheduler.solver.matching import UNMATCHED, match
from scheduler.solver.ranking import key_of, place_of, single, sort_keys

# The next three are tuned values. A higher floor scores fewer sources, but needs a second round more often.
# The floor is at most this share of the lowest score that mattered in the last slot.
_MAX_FLOOR_SHARE = 0.92
# Between the other two limits, the floor rises by this factor a slot: slowly, to stay below the dips of that score.
_FLOOR_RISE = 1.005
# The floor is at least this share of that score, so that it catches up at once when it is far behind.
_MIN_FLOOR_SHARE = 0.5


@inlined
def choose_winners(
    estimators: Estimators,
    scratch: Scratch,
    policy: np.void,
    table: IndexTable,
    duals: Floats,
    idle_instances: int,
    seed: int,
    now: int,
) -> tuple[int, int]:
    """Score the bidders, fill `scratch.chosen` with the type that each wins, and rank the candidates.

    This is the slot's scheduling decision, which `issue_grants` then turns into grants. The policy's `allocation` says
    how the winners are chosen:

    - MATCHING, the usual way, is a maximum-weight matching of bidders to instances. A cap on grants makes it leave
      `idle_instances` unused.
    - RELAXED, a policy for comparison, lets each bidder pick the type on which its score most exceeds the type's price,
      or none if no score does (`relax`). A type may so get more bidders than it has instances. The prices are
      `table.costs`: the cost of using each type for a slot, at which the table's scores were computed.
    - ROUNDED fits those picks to the capacity. A type with too many bidders drops random ones. A type with too few adds
      the idle bidders with the largest *age reduction*, which is the slots of age that a delivery would remove.

    Returns the number of bidders, and the number of candidates, which is at most `policy["candidates"]`. Their keys are
    the first of `scratch.ranks`. `duals` is (types,). It receives the matching's duals or, without a matching, the
    number of bidders that picked each type. `seed` decides ties and random drops.

    Under MATCHING, a source whose scores are all below every dual, and below the last candidate's, need not be scored.
    So only sources above a *floor* are, which is kept below those values of the last slots. Where the floor proves too
    high, a second round scores more sources. That can only raise the values, so no third round is needed. RELAXED and
    ROUNDED use a floor of 0, and so one round.
    """
    has_matching = policy["allocation"] == MATCHING
    floor = policy["floor"] if has_matching else 0.0
    bidders = 0
    candidates = 0
    lowest_needed = 0.0
    for _ in range(2):
        bidders = score_bidders(estimators, scratch, policy, table, floor, now)
        lowest_needed = np.inf
        if policy["candidates"]:
            candidates, lowest_needed = _rank_candidates(scratch, bidders, policy["candidates"])
        if has_matching:
            scores = scratch.scores[:bidders]
            match(scores, scratch.capacity, idle_instances, seed, duals, scratch.chosen, scratch.matching)
            lowest_needed = min(lowest_needed, _lowest_dual(duals, scratch.capacity))
        if lowest_needed >= floor:
            break
        floor = lowest_needed
    policy["floor"] = _next_floor(floor, lowest_needed)

    if not has_matching:
        relax(scratch.scores[:bidders], table.costs, scratch.capacity, scratch.chosen, duals)
    if policy["allocation"] == ROUNDED:
        for place in range(bidders):
            scratch.bidder_reductions[place] = scratch.age_reductions[scratch.bidders[place]]
        scores = scratch.scores[:bidders]
        round_to_capacity(scores, scratch.bidder_reductions, scratch.capacity, seed, scratch.chosen, duals)
    return bidders, candidates


@inlined
def _lowest_dual(duals: Floats, capacity: Ints) -> float:
    """The lowest dual among the channel types that have a usable instance. No lower score can win a grant."""
    lowest = np.inf
    for channel_type, dual in enumerate(duals):
        if capacity[channel_type] > 0:
            lowest = min(lowest, dual)
    return lowest


@inlined
def _next_floor(floor: float, lowest_needed: float) -> float:
    """The next slot's floor, from this slot's and from the lowest score that could win or be listed in this slot.

    Sources that cannot score above the floor are skipped. So this heuristic keeps it a little below `lowest_needed`.
    """
    raised = max(_FLOOR_RISE * floor, _MIN_FLOOR_SHARE * lowest_needed)
    return min(_MAX_FLOOR_SHARE * lowest_needed, raised)


@inlined
def _best_score(scratch: Scratch, place: int) -> float:
    """A bidder's highest score on a channel type that has a usable instance, or 0. Candidates are ranked by it."""
    scores = scratch.scores[np.uint64(place)]
    best = 0.0
    for channel_type in range(len(scores)):
        score = scores[channel_type] if scratch.capacity[channel_type] > 0 else 0.0
        best = score if score > best else best
    return best


@stage
def _rank_candidates(scratch: Scratch, bidders: int, wanted: int) -> tuple[int, float]:
    """Sort the keys of the bidders that may be granted into `scratch.ranks`, by their best scores.

    Returns the number of candidates, which is at most `wanted`, and the score that another source would have to beat
    to become one.
    """
    count = 0
    for place in range(bidders):
        best = _best_score(scratch, place)
        # To avoid a branch, each key is written, and the next overwrites it unless it counts.
        scratch.ranks[np.uint64(count)] = key_of(best, place)
        count += best > 0.0
    sort_keys(scratch.ranks[:count], scratch.spare)
    if count < wanted:
        return count, 0.0
    last_place = place_of(scratch.ranks[wanted - 1])
    return wanted, _best_score(scratch, last_place)


@stage
def list_candidates(sources: Sources, answers: Answers, scratch: Scratch, entry: int) -> None:
    """Write the ranked candidates' ids and scores to `entry` of the answers. A type without a usable instance gets 0.

    `answers` keeps the last slots' assignments, and `entry` is this slot's position there. `listed` is its number of
    candidates, and `worths` is the wire's name for scores. This must run before `issue_grants`, which overwrites
    `scratch.ranks`.
    """
    for rank in range(answers.listed[entry]):
        place = place_of(scratch.ranks[rank])
        answers.candidates[entry, rank] = sources.rows[scratch.bidders[place]]["id"]
        scores = scratch.scores[place]
        worths = answers.worths[entry, rank]
        for channel_type in range(len(scores)):
            # `single` rounds to the wire's float32, and keeps a positive score positive and finite.
            worths[channel_type] = single(scores[channel_type] if scratch.capacity[channel_type] > 0 else 0.0)


@stage
def issue_grants(
    estimators: Estimators,
    counters: Counters,
    scratch: Scratch,
    counts: Ints,
    assignment: Ids,
    bidders: int,
    allowed: int,
    now: int,
) -> int:
    """Write the winners' grants to `assignment` by falling score, at most `allowed` of them, and put them in flight.

    A grant is in flight until its outcome is reported. `bidders` is the number of bidders. `assignment` has three rows:
    source ids, channel types and instances. `counts` is the number of instances of each type. Returns the number of
    grants, whose keys are then the first of `scratch.ranks`.
    """
    granted = min(_rank_winners(scratch, bidders), allowed)
    for rank in range(granted):
        place = place_of(scratch.ranks[rank])
        row = scratch.bidders[place]
        channel_type = scratch.chosen[place]
        # `issued` counts the type's grants so far, and so picks the next of its usable `instances`.
        position = scratch.issued[channel_type]
        scratch.issued[channel_type] += 1
        assignment[0, rank] = estimators.sources.rows[row]["id"]
        assignment[1, rank] = channel_type
        if position < counts[channel_type]:
            assignment[2, rank] = scratch.instances[scratch.first_instance[channel_type] + position]
            # Every usable instance was counted as idle at the start of the slot.
            counters.types[channel_type]["idle"] -= 1
        else:
            # RELAXED may grant a type more often than it has instances. Such grants get numbers past the last instance.
            assignment[2, rank] = position
        if is_dead(estimators.links.liveness[row]):
            # A dead source has failed for a long time, and a grant to it probes whether it is back.
            counters.cell[0]["probes"] += 1
        add_grant(estimators, counters, row, now, channel_type)
    return granted


@inlined
def _rank_winners(scratch: Scratch, bidders: int) -> int:
    """Sort the keys of the bidders that have won a type into `scratch.ranks`. Returns their number.

    `scratch.chosen` holds each bidder's type, or UNMATCHED. The order lets a cap on grants drop the lowest scores.
    """
    winners = 0
    for place in range(bidders):
        # A branch could not be predicted here. So each key is written, and the next overwrites it unless it counts.
        channel_type = np.uint64(max(scratch.chosen[place], 0))
        scratch.ranks[np.uint64(winners)] = key_of(scratch.scores[np.uint64(place), channel_type], place)
        winners += scratch.chosen[place] != UNMATCHED
    sort_keys(scratch.ranks[:winners], scratch.spare)
    return winners
