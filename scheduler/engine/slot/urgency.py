"""Age limits within a slot: what a near limit adds to a bid, and the count of the slots above it.

steering.py sets the terms once an epoch. A slot is counted only when its outcomes are in, so late feedback and skipped
slots do not bias the count.
"""

import math

import numpy as np

from scheduler.engine.beliefs.life import is_dead, stake_left
from scheduler.engine.beliefs.samples import stake_of
from scheduler.engine.slot.grants import newest_before
from scheduler.engine.state.arrays import (
    CHANNELS,
    FATED,
    LINK,
    NONE,
    SAMPLING,
    STEERED,
    WATCHED,
    Grants,
    Limits,
    Links,
    Samples,
    Sources,
)
from scheduler.policies.table import IndexTable
from scheduler.solver.kernel import Floats, inlined, stage

_OVERDUE = 4.0  # past its limit an urgency rises at least to exp(4), so that a missed turn is made up in the next
_SWEEP_SLOTS = 32  # so that a source that never delivers shows soon, and the sweep costs a slot next to nothing


@stage
def urge(
    sources: Sources, samples: Samples, links: Links, grants: Grants, table: IndexTable, stakes: Floats, now: int
) -> None:
    """stake² += (centre × the share of its age that a grant would remove)² × the expected urgency."""
    for each in range(sources.head[0]["count"]):
        row = np.uint64(each)
        sample, table_row = samples.rows[row], np.uint64(sources.rows[row]["table_row"])
        age, urgency = float(now - sample["birth"]), table.urgencies[table_row]
        if age <= urgency["calm"]:
            continue
        stake, entry = stake_of(sample, sample["emptied"], now), np.int64(grants.rows[row]["newest"])
        failing, expected = 1.0, 0.0
        while entry != NONE and grants.pool[entry]["time"] > sample["emptied"]:
            grant = grants.pool[entry]
            left = stake_of(sample, grant["time"], now)
            expected += failing * grant["delivers"] * _urgency_at(urgency, max(age - stake + left, 1.0), left)
            failing, entry = failing * (1.0 - grant["delivers"]), np.int64(grant["older"])
        expected += failing * _urgency_at(urgency, age, age if sample["backlog"] > 0.0 else stake)
        life, price = links.lives[row], table.centres[table_row]
        if life["reach"] < 1.0:
            price *= stake_left(links.head[0], life, age, life["reach"], now) / age
        stakes[row] = math.sqrt(stakes[row] ** 2 + price**2 * expected)


@inlined
def _urgency_at(urgency: np.void, age: float, stake: float) -> float:
    if age <= urgency["calm"]:
        return 0.0
    level = min(urgency["top"] - urgency["slope"] * (urgency["limit"] - age), max(urgency["top"], _OVERDUE))
    return min(stake / age, 1.0) ** 2 * math.exp(level)


@inlined
def note_fresher(
    sources: Sources, samples: Samples, links: Links, grants: Grants, limits: Limits, row: int, time: int, made: int
) -> None:
    """A sample from `made` got through at `time`, and the beliefs have yet to hear of it."""
    if limits.head[0]["count"]:
        limit, birth = limits.asked[sources.rows[row]["group"]]["age"], samples.rows[row]["birth"]
        if 0 < limit < time - birth and made > birth:
            _count(sources, samples, links, grants, limits, row, time, True)


@stage
def sweep(sources: Sources, samples: Samples, links: Links, grants: Grants, limits: Limits, now: int) -> None:
    """Count the sources that are above their limit and have not delivered since."""
    head, heard = limits.head[0], now - 1 - int(grants.head[0]["longest_delay"] + 0.5)
    if heard < head["swept"] + _SWEEP_SLOTS:
        return
    for row in range(sources.head[0]["count"] if head["count"] else 0):
        group = sources.rows[row]["group"]
        limits.fresh[group, WATCHED] += heard - head["swept"]
        if 0 < limits.asked[group]["age"] < heard - samples.rows[row]["birth"]:
            _count(sources, samples, links, grants, limits, row, heard, False)
    head["swept"] = heard


@stage
def _count(
    sources: Sources, samples: Samples, links: Links, grants: Grants, limits: Limits, row: int, until: int, ends: bool
) -> None:
    """Only a stretch that `ends` is steered by, since only then is it known whether the source was there at all."""
    group, sample, life = sources.rows[row]["group"], samples.rows[row], links.lives[row]
    limit, cause = limits.asked[group]["age"], CHANNELS
    passed = sample["birth"] + limit
    if is_dead(life) or life["reach"] < 0.5 or life["surprise"] > -math.log(limits.asked[group]["share"]):
        cause = LINK
    elif (sample["emptied"] >= passed and sample["backlog"] == 0.0) or (
        sample["periodic"] > 0.5 and sample["period"] > limit + 0.5
    ):
        cause = SAMPLING
    since = max(passed, limits.counted[row], limits.head[0]["swept"])
    slots = _slots_above(grants, row, sample["emptied"], since, until)
    limits.fresh[group, cause] += slots
    limits.counted[row] = max(limits.counted[row], until)
    # An earlier start gets ahead of a short burst of failures, but not of one that outlasts the limit again.
    if cause == SAMPLING or (cause == LINK and until > passed + limit):
        limits.fresh[group, FATED] += slots
    elif ends:
        limits.fresh[group, STEERED] += _slots_above(grants, row, sample["emptied"], passed, until)


@inlined
def _slots_above(grants: Grants, row: int, emptied: int, since: int, until: int) -> float:
    """Those after `since` and up to `until`, less what grants whose outcomes are missing may have saved."""
    slots, end, entry = 0.0, max(until, since), newest_before(grants, row, until)
    while entry != NONE and grants.pool[entry]["time"] > emptied:
        grant = grants.pool[entry]
        start = max(grant["time"], since)
        slots, end = (slots + end - start) * (1.0 - grant["delivers"]), start
        entry = np.int64(grant["older"])  # type: ignore[assignment]
    return float(slots + end - since)
