"""What a grant is worth: the index table, read at the source's stake and scaled by its chance to get through."""

import math

import numpy as np

from scheduler.engine.beliefs.links import is_dead, link_of
from scheduler.engine.beliefs.outages import discount_scores, probe_is_due
from scheduler.engine.beliefs.quality import review_chances
from scheduler.engine.beliefs.samples import backlog_stake, due_after, stake_of
from scheduler.engine.state.arrays import FIXED, NONE, Counters, Grants, Links, Quality, Samples, Scratch, Sources
from scheduler.policies.allocation import uniform
from scheduler.policies.catalog import BY_AGE, BY_STAKE, MATCHING
from scheduler.policies.table import IndexTable, ceiling, look_up, prefetch_scores
from scheduler.solver.instructions import prefetch_row
from scheduler.solver.kernel import Floats, Ints, inlined, stage

# Once the chance that every newer grant failed is this small, older ones are not weighed.
_NEGLIGIBLE = 1e-4
_AHEAD = 6  # candidates, which take about as long as a fetch from memory
_FREE_PROBE = 1e-6  # the highest stake of a probe that is not due, so that it takes only what nobody else wants


@stage
def weigh_sources(
    sources: Sources,
    samples: Samples,
    links: Links,
    grants: Grants,
    counters: Counters,
    scratch: Scratch,
    centres: Floats,
    reads: int,
    now: int,
) -> None:
    """Fill `ages` and `stakes`, and count the total age."""
    count, total_age, removable = sources.head[0]["count"], 0.0, 0.0
    for each in range(count):
        # An unsigned position spares each array the test for a negative one.
        row = np.uint64(each)
        sample, link, source = samples.rows[row], links.rows[row], grants.rows[row]
        age, stake = float(now - sample["birth"]), stake_of(sample, sample["emptied"], sample["due"], now)
        if (source["newest"] != NONE) | (sample["backlog"] > 0.0):
            age, stake = _weigh_in_flight(samples, grants, each, now, age, stake)
        if not is_dead(link):
            weight = sources.groups[np.uint64(sources.rows[row]["group"])]["weight"]
            total_age, removable = total_age + weight * age, removable + weight * min(stake, age)
        if reads != BY_STAKE:
            stake = age if reads == BY_AGE else float(now - source["last"])
        if is_dead(link):
            waited, due = (
                now - link["probed"],
                probe_is_due(links, each, count, len(scratch.instances), reads == BY_STAKE, now),
            )
            stake = (
                min(stake, waited) if due else min(stake, 1.0) * _FREE_PROBE * min(now - source["last"], 1000) / 1000
            )
        elif link["rebounds"] and source["last"] <= sample["birth"]:
            stake = max(stake, 1.5 * centres[sources.rows[row]["table_row"]] * (reads == BY_STAKE and stake > 0.0))
        scratch.ages[row], scratch.stakes[row] = age, stake
    counters.cell[0]["summed_age"] += total_age
    counters.cell[0]["summed_sampling_age"] += max(total_age - removable, 0.0)


@inlined
def _weigh_in_flight(
    samples: Samples, grants: Grants, row: int, now: int, age: float, stake: float
) -> tuple[float, float]:
    """The expected age and the stake, from what both would be if every grant in flight failed.

    The plain expectation overrates a second try, since waiting for the first one's outcome would show whether it is
    needed at all. So a grant counts as likelier the sooner its outcome is due; docs/method.md has the formula's origin.
    """
    sample, head, entry = samples.rows[row], grants.head[0], np.int64(grants.rows[row]["newest"])
    failing, expected, assumed_failing, assumed, deliveries = 1.0, 0.0, 1.0, 0.0, 0.0
    while entry != NONE and grants.pool[entry]["time"] > sample["emptied"] and failing > _NEGLIGIBLE:
        grant = grants.pool[entry]
        time, delivers, since = grant["time"], float(grant["delivers"]), float(now - grant["time"])
        deliveries += delivers
        if time >= sample["settled"]:
            expected += failing * delivers * min(since + samples.habits[row]["usual_age"], age)
            failing *= 1.0 - delivers
        if since < head["delay"] + 0.5:
            delivers += 3.0 * delivers * (1.0 - delivers) ** 3 * min(since / head["delay"], 1.0)
        assumed += assumed_failing * delivers * min(_stake_after(sample, time, now), stake)
        assumed_failing *= 1.0 - delivers
        entry = np.int64(grant["older"])
    stake = assumed + assumed_failing * stake
    if sample["backlog"] > 0.0:
        stake = max(
            min(stake, now - sample["emptied"] + sample["period"]), backlog_stake(samples, row, now, deliveries)
        )
    return expected + failing * age, stake


@inlined
def _stake_after(sample: np.void, time: int, now: int) -> float:
    return stake_of(sample, time, due_after(sample, time) if sample["period"] > 0.0 else 0.0, now)


@stage
def score_candidates(
    sources: Sources,
    links: Links,
    quality: Quality,
    scratch: Scratch,
    policy: np.void,
    table: IndexTable,
    now: int,
    floor: float,
) -> int:
    """List in `candidates` the sources that may score above `floor`, and fill their `scores`. Returns how many."""
    head, informed, count = links.head[0], policy["reads"] == BY_STAKE, 0
    measured = informed and quality.head[0]["useful_ranges"] != 0
    steers = informed and policy["allocation"] == MATCHING
    type_failed, bursty = steers and head["failed_types"] != 0, steers and head["bursty_situations"] > 0
    linear = policy["linear"] != 0
    fades = linear and (measured or bursty)
    for each in range(sources.head[0]["count"]):
        row = np.uint64(each)
        table_row, stake = np.uint64(sources.rows[row]["table_row"]), scratch.stakes[row]
        # Whatever has been learned since the table was made, no link is better than perfect.
        most = ceiling(table, table_row, stake) * table.headroom[table_row]
        scratch.candidates[np.uint64(count)] = each
        count += ((most > floor) | is_dead(links.rows[row])) & (stake > 0.0)

    for place in range(count):
        _fetch_ahead(sources, links, quality, scratch, table, scratch.candidates[min(place + _AHEAD, count - 1)], now)
        row, scores = scratch.candidates[place], scratch.scores[place]
        source, link, stake = sources.rows[row], links.rows[row], scratch.stakes[row]
        table_row, chances = source["table_row"], links.success[link_of(sources, links, row)]
        # The table's row does not describe a source that differs from its group, or one whose channels are measured.
        apart = informed and link["own"] != 0 and table_row < len(sources.groups)
        if apart and link["rebounds"]:
            chances = table.success[table_row]
        predicted = measured and quality.rows[row]["count"] > 0.0
        scale = min(stake, 1.0)
        if fades:
            # Past its threshold an index is linear, as the link will do as well next slot. One that fades may not.
            scale *= max(stake / table.centres[table_row], 1.0)
        # An index grows as success × stake², so a weaker link reaches it later by the root of the ratio.
        ratio = min(_highest(chances) * table.headroom[table_row], 1.0) if apart else 1.0
        probing = is_dead(link) and stake > _FREE_PROBE
        # A probe bids as a perfect link would, so it gets one source's turn however little is expected of it.
        reach = table.headroom[table_row] if probing and informed else ratio
        look_up(table, table_row, max(stake * math.sqrt(reach), 1.0), scores)
        assumed, perfect = table.success[table_row], scores[table.surest[table_row]] * table.headroom[table_row]
        if probing:
            _aim_probe(scores, chances, scratch.capacity, head["failed_types"], link["probed"] * 2**20 + row)
        elif apart or predicted:
            if predicted and quality.rows[row]["review"] <= now:
                review_chances(quality, row, now, chances)
            chances, worth = quality.chances[row] if predicted else chances, scale * perfect / ratio
            for m in range(len(scores)):
                # An index is 0 on a type that the young source would not pick. Any other score of 0 forbids the grant.
                scores[m] = worth * chances[m] * ((linear & (assumed[m] > 0.0)) | (scores[m] > 0.0))
        elif informed and sources.groups[source["group"]]["learn"] != FIXED:
            # The table is up to an epoch old. Without this a bad channel would be tried until the next refresh.
            most = _highest(scores) * table.headroom[table_row]
            for m in range(len(scores)):
                score = scores[m] * chances[m] / assumed[m]
                scores[m] = scale * (score if score < most else most)
        elif scale != 1.0:
            for m in range(len(scores)):
                scores[m] *= scale
        if type_failed or (bursty and link["failing_types"] != 0 and not is_dead(link)):
            discount_scores(links, row, now, scores)
    return count


@inlined
def _fetch_ahead(
    sources: Sources, links: Links, quality: Quality, scratch: Scratch, table: IndexTable, row: int, now: int
) -> None:
    table_row = int(np.int64(sources.rows[row]["table_row"]))
    prefetch_scores(table, table_row, scratch.stakes[row])
    if links.rows[row]["own"]:
        prefetch_row(table.success, table_row)
        prefetch_row(links.success, len(sources.groups) + row)
    if quality.head[0]["useful_ranges"]:
        prefetch_row(quality.chances, row)
        if quality.rows[row]["review"] <= now:
            prefetch_row(quality.values, row)
            prefetch_row(quality.stamps, row)


@inlined
def _highest(values: Floats) -> float:
    highest = 0.0
    for value in values:
        highest = value if value > highest else highest
    return highest


@stage
def _aim_probe(scores: Floats, chances: Floats, capacity: Ints, failed_types: int, seed: int) -> None:
    """Bid for one type alone, or a probe would always take the cheapest.

    Every other time that is the likeliest type, and otherwise one at random, in case only the likely ones have failed.
    """
    bid, at_random, aim, likeliest = _highest(scores), uniform(-seed) < 0.5, NONE, 0.0
    for m, score in enumerate(scores):
        chance = uniform(64 * seed + m) if at_random else chances[m]
        if score > 0.0 and capacity[m] > 0 and not failed_types >> m & 1 and chance > likeliest:
            aim, likeliest = m, chance
    for m in range(len(scores) if aim != NONE else 0):
        scores[m] = bid * (m == aim)
