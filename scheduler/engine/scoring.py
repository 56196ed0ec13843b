"""What a grant is worth: the index table, read at the source's stake and scaled by its chance to get through."""

import math

import numpy as np

from scheduler.engine.links import is_dead, link_of
from scheduler.engine.outages import discount_scores, probe_wait
from scheduler.engine.quality import review_chances
from scheduler.engine.samples import backlog_stake, due_after, stake_of
from scheduler.engine.state import FIXED, NONE, Counters, Grants, Links, Quality, Samples, Scratch, Sources
from scheduler.policies.allocation import uniform
from scheduler.policies.catalog import BY_AGE, BY_STAKE, MATCHING
from scheduler.policies.table import IndexTable, look_up
from scheduler.solver.kernel import Floats, inlined, stage

# Once the chance that every newer grant failed is this small, older ones are not weighed.
_NEGLIGIBLE = 1e-4
_FREE_PROBE = 1e-9  # scales the stake of a probe that is not due, so that it takes only what nobody else wants


@stage
def weigh_sources(
    sources: Sources,
    samples: Samples,
    links: Links,
    grants: Grants,
    counters: Counters,
    scratch: Scratch,
    reads: int,
    now: int,
) -> None:
    """Fill `ages` and `stakes`, and count the total age."""
    count, total_age, removable = sources.head[0]["count"], 0.0, 0.0
    for row in range(count):
        sample, link, source = samples.rows[row], links.rows[row], grants.rows[row]
        age, stake = float(now - sample["birth"]), stake_of(sample, sample["emptied"], sample["due"], now)
        if (source["newest"] != NONE) | (sample["backlog"] > 0.0):
            age, stake = _weigh_in_flight(samples, grants, row, now, age, stake)
        if not is_dead(link):
            weight = sources.groups[sources.rows[row]["group"]]["weight"]
            total_age, removable = total_age + weight * age, removable + weight * min(stake, age)
        if reads != BY_STAKE:
            stake = age if reads == BY_AGE else float(now - source["last"])
        if is_dead(link):
            waited, wait = now - source["last"], probe_wait(links, row, count, len(scratch.instances), now)
            # The jitter keeps probes from falling in step with a source that wakes now and then.
            due = waited >= wait * (0.5 + uniform(source["last"] * 2**20 + row))
            stake = min(stake, waited) if due else min(stake, 1.0) * _FREE_PROBE * min(waited, 1000)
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
def score_sources(
    sources: Sources,
    links: Links,
    quality: Quality,
    grants: Grants,
    scratch: Scratch,
    policy: np.void,
    table: IndexTable,
    now: int,
) -> None:
    head, informed = links.head[0], policy["reads"] == BY_STAKE
    measured = informed and quality.head[0]["useful_ranges"] != 0
    steers = informed and policy["allocation"] == MATCHING
    all_discounted, runs_discounted = steers and head["failed_types"] != 0, steers and head["bursty_situations"] > 0
    for row in range(sources.head[0]["count"]):
        source, link, scores, stake = sources.rows[row], links.rows[row], scratch.scores[row], scratch.stakes[row]
        table_row = source["table_row"]
        # The table's row does not describe a source that differs from its group, or one whose channels are measured.
        apart = informed and link["own"] != 0 and table_row < len(sources.groups)
        predicted = measured and quality.rows[row]["count"] > 0.0
        if apart or predicted:
            chances = links.success[link_of(sources, links, row)]
            # An index grows as success × stake², so a weaker link reaches it later by the root of the ratio.
            surest, best = table.surest[table_row], 0.0
            for chance in chances if apart else chances[:0]:
                best = max(best, chance)
            ratio = best / table.success[table_row, surest] if apart else 1.0
            look_up(table, table_row, max(stake * math.sqrt(ratio), 1.0), scores)
            worth = scores[surest] / (ratio * table.success[table_row, surest])
            if predicted:
                if quality.rows[row]["review"] <= now:
                    review_chances(quality, row, now, chances)
                chances = quality.chances[row]
            for m in range(len(scores)):
                scores[m] = worth * chances[m] * (table.success[table_row, m] > 0.0)
        else:
            look_up(table, table_row, max(stake, 1.0), scores)
            if informed and sources.groups[source["group"]]["learn"] != FIXED:
                # The table is up to an epoch old. Without this a bad channel would be tried until the next refresh.
                current, assumed = links.success[link_of(sources, links, row)], table.success[table_row]
                for m in range(len(scores)):
                    scores[m] *= current[m] / assumed[m]
        if is_dead(link):
            _vary_probe(scores, grants.rows[row]["last"] * 2**20 + row)
        scale = min(stake, 1.0)
        if policy["linear"] and (predicted or runs_discounted):
            # Past its threshold an index is linear, as the link will serve again next slot. One that fades may not.
            scale *= max(stake / table.centres[table_row], 1.0)
        for m in range(len(scores) if scale != 1.0 else 0):
            scores[m] *= scale
        if all_discounted or (runs_discounted and link["failing_types"] != 0 and not is_dead(link)):
            discount_scores(links, row, now, scores)


@inlined
def _vary_probe(scores: Floats, seed: int) -> None:
    """Every other probe prefers a type at random, in case only the source's best ones have failed."""
    if uniform(-seed) < 0.5:
        best = 0.0
        for score in scores:
            best = max(best, score)
        for m in range(len(scores)):
            scores[m] = best * (0.5 + 0.5 * uniform(64 * seed + m)) * (scores[m] > 0.0)
