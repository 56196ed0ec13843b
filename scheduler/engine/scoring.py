"""The stages of a slot that say what each source's grant is worth, and which dead sources to probe."""

import numpy as np

from scheduler.engine.bursts import discount_scores
from scheduler.engine.links import link_of
from scheduler.engine.state import FIXED, LONG_AGO, NONE, Counters, Grants, Links, Scratch, Sources
from scheduler.policies.allocation import scramble
from scheduler.policies.catalog import BY_STAKE, BY_WAITING, MATCHING
from scheduler.policies.table import IndexTable, look_up
from scheduler.solver.kernel import Floats, Ints, Records, inlined, kernel

# Once the chance that every newer grant failed is this small, older ones are not weighed.
_NEGLIGIBLE = 1e-4

# A dead source waits an eighth of the time that it has been dead, so its return is noticed in proportion.
_PROBE_PATIENCE = 8
_LONGEST_PROBE_WAIT = 256
_PROBE_SHARE = 0.05  # of the instances; with very many dead sources the wait grows to keep to it


@kernel
def score_sources(
    sources: Sources,
    samples: Records,
    links: Links,
    grants: Grants,
    policy: np.void,
    table: IndexTable,
    now: int,
    granting: bool,
    ages: Floats,
    all_scores: Floats,
) -> float:
    """Fill `ages` and, if anything can be granted, the scores. Returns the total weighted age."""
    total_age, informed = 0.0, policy["reads"] == BY_STAKE
    for row in range(sources.head[0]["count"]):
        source, scores = sources.rows[row], all_scores[row]
        group = sources.groups[source["group"]]
        age = float(now - samples[row]["birth"])
        # A delivery leaves the age of its sample, so only the age beyond that is at stake.
        stake = max(1.0, age - samples[row]["sample_age"])
        if grants.rows[row]["newest"] != NONE:
            age, stake = _weigh_grants_in_flight(samples[row], grants, now, row, age, stake)
        ages[row] = age
        if links.rows[row]["dead_since"] != LONG_AGO:
            for m in range(len(scores)):
                scores[m] = 0.0
            continue
        total_age += group["weight"] * age
        if not granting:
            continue
        look_up(
            table,
            source["table_row"],
            float(now - grants.rows[row]["last"]) if policy["reads"] == BY_WAITING else stake,
            scores,
        )
        if group["learn"] != FIXED and informed:
            # The table is up to an epoch old. Without this a bad channel would be tried until the next refresh.
            current, assumed = links.success[link_of(sources, row)], table.success[source["table_row"]]
            for m in range(len(scores)):
                scores[m] *= current[m] / assumed[m]
        if (
            links.head[0]["bursty_situations"]
            and links.rows[row]["failing_types"]
            and informed
            and policy["allocation"] == MATCHING
        ):
            discount_scores(links, row, now, scores)
    return total_age


@inlined
def _weigh_grants_in_flight(
    source: np.void, grants: Grants, now: int, row: int, age: float, stake: float
) -> tuple[float, float]:
    """The expected age, and the age to score the source at, from what both would be if every grant failed.

    The plain expectation overrates a second try, since waiting for the first one's outcome would show whether it is
    needed at all. So a grant counts as likelier the sooner its outcome is due; docs/method.md has the formula's origin.
    """
    delay, settled = grants.head[0]["delay"], max(source["known"], source["last_ack"])
    failing, expected, assumed_failing, assumed = 1.0, 0.0, 1.0, 0.0
    entry = grants.rows[row]["newest"]
    while entry != NONE and grants.pool[entry]["time"] >= settled and failing > _NEGLIGIBLE:
        grant = grants.pool[entry]
        success, since = grant["success"], float(now - grant["time"])
        expected += failing * success * min(since + source["sample_age"], age)
        failing *= 1.0 - success
        if since < delay + 0.5:
            success += 3.0 * success * (1.0 - success) ** 3 * min(since / delay, 1.0)
        assumed += assumed_failing * success * min(since, stake)
        assumed_failing *= 1.0 - success
        entry = grant["older"]
    return expected + failing * age, assumed + assumed_failing * stake


@kernel
def grant_probes(
    sources: Sources, links: Links, grants: Grants, counters: Counters, scratch: Scratch, now: int
) -> None:
    """Set `probed` for the dead sources that are due, and take their instances out of `capacity`.

    On entry `probed` is NONE for every source that has something to send.
    """
    count, dead = sources.head[0]["count"], links.head[0]["dead_sources"]
    living = 1.0 - dead / count
    longest = max(_LONGEST_PROBE_WAIT, living * dead / (_PROBE_SHARE * len(scratch.instances)))
    # When more probes are due than fit, a start that moves about gives each its turn.
    turn = scramble(-counters.cell[0]["slots"])
    room, row = _room_for_probes(scratch.capacity, count - dead, turn), turn // 2 % count
    for _ in range(count):
        row = row + 1 if row + 1 < count else 0
        source = links.rows[row]
        if source["dead_since"] == LONG_AGO or scratch.probed[row] != NONE:
            continue
        if room == 0:
            return
        success = links.success[link_of(sources, row)]
        best = _best_usable(scratch.capacity, success)
        if best == NONE:
            continue
        # A weak link needs more probes for one to get through.
        wait = min((now - source["dead_since"]) / _PROBE_PATIENCE, longest * max(success[best], 0.125))
        if now - grants.rows[row]["last"] <= wait + 1.0 and not _may_be_back(links, grants, row):
            continue
        # Every other probe goes round the types, in case only the best one has failed.
        channel_type = (best + 1 + source["probes"] // 2) % len(success) if source["probes"] % 2 == 0 else best
        while scratch.capacity[channel_type] == 0 or success[channel_type] == 0.0:
            channel_type = (channel_type + 1) % len(success)
        scratch.probed[row] = channel_type
        scratch.capacity[channel_type] -= 1
        source["probes"] = (source["probes"] + 1) % (2 * len(success))
        counters.cell[0]["probes"] += 1
        room -= 1


@inlined
def _may_be_back(links: Links, grants: Grants, row: int) -> bool:
    """Sources that fell silent together tend to return together, so the return of one earns the others a probe."""
    head, source = links.head[0], links.rows[row]
    apart = abs(head["revived_at"] - head["revived_after"] - source["dead_since"])
    return bool(grants.rows[row]["last"] < head["revived_at"] and 4 * apart < head["revived_after"])


@inlined
def _room_for_probes(capacity: Ints, living: int, turn: int) -> int:
    """However many are dead, the living keep half the instances if they need them. An odd one goes by turns."""
    usable = 0
    for count in capacity:
        usable += count
    return int(max((usable + turn % 2) // 2, usable - living))


@inlined
def _best_usable(capacity: Ints, success: Floats) -> int:
    best, most = NONE, 0.0
    for m in range(len(success)):
        if capacity[m] > 0 and success[m] > most:
            best, most = m, success[m]
    return best
