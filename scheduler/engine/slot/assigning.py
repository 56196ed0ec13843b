"""From scores to a slot's answer: its grants by falling worth, and its candidates."""

import numpy as np

from scheduler.engine.estimators.liveness import is_dead
from scheduler.engine.slot.grants import add_grant, prefetch_link, prefetch_source
from scheduler.engine.slot.scoring import score_bidders
from scheduler.engine.state.arrays import Answers, Scratch
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.grants import Grants
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import Quality
from scheduler.engine.state.sources import Sources
from scheduler.jit.kernel import Floats, Ids, Ints, inlined, stage
from scheduler.policies.allocation import relax, round_to_capacity
from scheduler.policies.catalog import MATCHING, ROUNDED
from scheduler.policies.table import IndexTable
from scheduler.solver.matching import UNMATCHED, match
from scheduler.solver.ranking import key_of, place_of, single, sort_keys

# The floor keeps this far below what was needed. It rises slowly, so that it stays below the dips, unless far behind.
_FLOOR_SHARE, _FLOOR_RISE, _FLOOR_LAG = 0.92, 1.005, 0.5
_AHEAD = 8  # grants, which take about as long as a fetch from memory


@inlined
def allocate(
    sources: Sources,
    links: Links,
    quality: Quality,
    scratch: Scratch,
    policy: np.void,
    table: IndexTable,
    duals: Floats,
    barred: int,
    now: int,
    turn: int,
) -> tuple[int, int]:
    """Fill `chosen` for the bidders, and `ranks` for the candidates. Returns how many there are of each.

    A source whose scores are all below every dual, and below the last candidate's, is not even scored. `floor` keeps
    below those of the last slots. Where it proves too high, a second round takes in more, which can only raise them.
    """
    capacity, matches, count, listed, needed = scratch.capacity, policy["allocation"] == MATCHING, 0, 0, 0.0
    floor = policy["floor"] if matches else 0.0
    for _ in range(2):
        count = score_bidders(sources, links, quality, scratch, policy, table, now, floor)
        listed, needed = _rank_candidates(scratch, count, policy["candidates"]) if policy["candidates"] else (0, np.inf)
        if matches:
            match(scratch.scores[:count], capacity, barred, turn, duals, scratch.chosen, scratch.matching)
            for m, dual in enumerate(duals):
                needed = min(needed, dual if capacity[m] > 0 else np.inf)
        if needed >= floor:
            break
        floor = needed
    policy["floor"] = min(_FLOOR_SHARE * needed, max(_FLOOR_RISE * floor, _FLOOR_LAG * needed))
    if not matches:
        relax(scratch.scores[:count], table.costs, capacity, scratch.chosen, duals)
    if policy["allocation"] == ROUNDED:
        for place in range(count):
            scratch.bidder_reductions[place] = scratch.age_reductions[scratch.bidders[place]]
        round_to_capacity(scratch.scores[:count], scratch.bidder_reductions, capacity, turn, scratch.chosen, duals)
    return count, listed


@inlined
def _best_worth(scratch: Scratch, place: int) -> float:
    scores, best = scratch.scores[np.uint64(place)], 0.0
    for m in range(len(scores)):
        score = scores[m] if scratch.capacity[m] > 0 else 0.0
        best = score if score > best else best
    return best


@stage
def _rank_candidates(scratch: Scratch, bidders: int, wanted: int) -> tuple[int, float]:
    """Returns how many are listed, and the worth that another source would have to beat."""
    count = 0
    for place in range(bidders):
        best = _best_worth(scratch, place)
        scratch.ranks[np.uint64(count)] = key_of(best, place)
        count += best > 0.0
    sort_keys(scratch.ranks[:count], scratch.spare)
    return (count, 0.0) if count < wanted else (wanted, _best_worth(scratch, place_of(scratch.ranks[wanted - 1])))


@stage
def list_candidates(sources: Sources, scratch: Scratch, answers: Answers, entry: int) -> None:
    for rank in range(answers.listed[entry]):
        place = place_of(scratch.ranks[rank])
        answers.candidates[entry, rank] = sources.rows[scratch.bidders[place]]["id"]
        scores, worths = scratch.scores[place], answers.worths[entry, rank]
        for m in range(len(scores)):
            worths[m] = single(scores[m] if scratch.capacity[m] > 0 else 0.0)


@stage
def issue(
    sources: Sources,
    links: Links,
    quality: Quality,
    grants: Grants,
    counters: Counters,
    scratch: Scratch,
    counts: Ints,
    now: int,
    bidders: int,
    most: int,
    assignment: Ids,
) -> int:
    """Write the worthiest `most` of the chosen grants, and put them in flight. Returns how many.

    Their keys are then the first of `ranks`.
    """
    rows, chosen, ranks, total = scratch.bidders, scratch.chosen, scratch.ranks, 0
    # Without a branch, which could not be predicted.
    for place in range(bidders):
        ranks[np.uint64(total)] = key_of(scratch.scores[np.uint64(place), np.uint64(max(chosen[place], 0))], place)
        total += chosen[place] != UNMATCHED
    sort_keys(ranks[:total], scratch.spare)
    total = min(total, most)
    for count in range(-2 * _AHEAD, total):
        if count + 2 * _AHEAD < total:
            prefetch_source(sources, links, grants, rows[place_of(ranks[count + 2 * _AHEAD])])
        if 0 <= count + _AHEAD < total:
            place = place_of(ranks[count + _AHEAD])
            prefetch_link(sources, links, quality, grants, rows[place], chosen[place])
        if count < 0:
            continue
        row, m = rows[place_of(ranks[count])], chosen[place_of(ranks[count])]
        # The relaxed policy goes on counting past the instances that exist.
        taken = scratch.taken[m]
        exists = taken < counts[m]
        assignment[0, count], assignment[1, count] = sources.rows[row]["id"], m
        assignment[2, count] = scratch.instances[scratch.first_instance[m] + taken] if exists else taken
        scratch.taken[m] += 1
        counters.cell[0]["probes"] += is_dead(links.liveness[row])
        counters.types[m]["idle"] -= exists
        add_grant(sources, links, quality, grants, counters, row, now, m)
    return total
