"""Is it there at all? A source's life, from its run of failures. Nothing else changes a LIFE record.

A run's *surprise* is −log of its chance on the link that we believe in. With each failure the source's *reach* falls
from 1 toward 0, and its bid passes from its whole stake to what its grants have left of that.

| On | Reach | Surprise | Label |
|---|---|---|---|
| A join | 1 | 0 | Alive |
| A failure | Falls | Rises | Dead, once the surprise is DEAD times its `effort` |
| NOT_SENT | Stays | Falls to a healthy source's pace | Stays |
| A second join, or a fresher age | Stays | The same | Alive |
| A delivery | 1 | 0, and `effort` moves toward what it was | Alive |

The label serves the bound, `status`, the log and the naive policies. No other bid depends on it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.links import MEMORY, TINY
from scheduler.jit.kernel import Records, inlined
from scheduler.policies.allocation import uniform

DEAD = 20.7  # a chance of 1e-9
_SUREST = 0.9  # no link counts as better, so that one or two failures never say much
# The odds of an outage are this × effort² / deliveries: a newcomer gets two failures at 0.9, and a veteran five.
_OUTAGE = 0.03
# Out of reach it waits a healthy source's turn, and one more for each such surprise, up to so many.
_SLOWING, _MOST_TURNS = 8.0, 32.0
# That holds once this share of the cell is out of reach. Fewer cost the others less, and wait down to a tenth as long.
_CROWD, _LEAST_CROWD = 0.4, 0.1
_CROWD_STEP = 0.01  # so a return hastens the others' turns for some hundred slots
# Deliveries earn a weak link shorter waits, down to this in a crowd, and so to a fifth of a turn when it is alone.
_LEAST_TURNS = 2.0
_LEAST_HOPE = 0.6  # the success by which a learned link is judged, unless its deliveries show that it is weaker
_MEMORYLESS_EFFORT = 1.4  # a memoryless link that is judged by its true success has about 1.25, and some noise
_FIRST_TRY_STEP = 1 / 16  # a weak link shows within some 50 deliveries, and one lucky delivery does not hide it
_PRIOR_TRIALS = 2.0  # what the uniform prior of a link's Beta posterior is worth


@inlined
def start_life(life: np.void, time: int) -> None:
    life["spent"] = time


def resume_lives(lives: Records, dead: NDArray[np.bool_]) -> None:
    """After a restart."""
    for field, value in (("dead", 1), ("failures", 1), ("surprise", DEAD), ("reach", 0), ("turns", _MOST_TURNS)):
        lives[field][dead] = value


@inlined
def is_dead(life: np.void) -> bool:
    return bool(life["dead"])


@inlined
def stake_left(head: np.void, life: np.void, stake: float, reach: float, now: int) -> float:
    turns = max(1.0 / life["effort"] + head["crowd"] * life["turns"], _LEAST_TURNS * head["crowd"])
    return float(reach * stake + (1.0 - reach) * min(stake, (now - life["spent"]) / turns))


@inlined
def follow_crowd(head: np.void, out_of_reach: float) -> None:
    """Once a slot, with the share of the cell's sources that are."""
    head["crowd"] += _CROWD_STEP * (min(max(out_of_reach / _CROWD, _LEAST_CROWD), 1.0) - head["crowd"])


@inlined
def note_grant(life: np.void, time: int, chance: float) -> None:
    """Should it fail, it has used the stake up. A weak link's turn comes later by 1/√chance, so it uses less."""
    life["spent"] += math.sqrt(chance) * max(time - life["spent"], 0.0)


@inlined
def surprise_of(chance: float) -> float:
    """Of one failure."""
    return -math.log(1.0 - min(chance, _SUREST))


@inlined
def success_against_failures(life: np.void, estimate: float, trials: float) -> float:
    """The success probability by which a failure on a learned link is judged: the greater of two estimates.

    The link's `estimate` counts only as far as it rests on `trials`, and not on its prior. But failures pull it down,
    and so would excuse each other. The second one is the success of first tries, which more tries cannot lower, and
    which only a delivery updates. So a source that has never delivered cannot pass for a weak link. A source that
    sleeps could, but its runs are longer than its first tries explain. That shows in its effort, which then raises the
    estimate again: a heuristic.
    """
    observed = estimate * trials / (trials + _PRIOR_TRIALS)
    from_deliveries = min(life["first_try"] * life["effort"] / _MEMORYLESS_EFFORT, _LEAST_HOPE)
    return float(max(observed, from_deliveries))


@inlined
def note_failure(head: np.void, life: np.void, chance: float, seed: int) -> None:
    reach = (
        life["reach"] if life["failures"] else 1.0 / (1.0 + _OUTAGE * life["effort"] ** 2 / (life["deliveries"] + 1.0))
    )
    chance = min(chance, _SUREST)
    life["reach"] = reach * (1.0 - chance) / (1.0 - reach * chance) if reach > TINY * TINY else 0.0
    life["failures"], life["surprise"] = min(life["failures"] + 1, 2**30), life["surprise"] + surprise_of(chance)
    unearned = life["surprise"] / life["effort"]
    # The jitter keeps its grants from falling in step with a source that wakes now and then.
    life["turns"] = min(unearned / _SLOWING, _MOST_TURNS) * (0.5 + uniform(seed))
    if unearned >= DEAD and not is_dead(life):
        life["dead"] = 1
        head["dead_sources"] += 1


@inlined
def note_answer(life: np.void) -> None:
    """It may be back, without a sample yet. However often that happens, it gets no more than healthy turns."""
    life["surprise"], life["turns"] = min(life["surprise"], _SLOWING), 0.0


@inlined
def note_sign_of_life(head: np.void, life: np.void) -> None:
    head["dead_sources"] -= is_dead(life)
    life["dead"] = 0
    note_answer(life)


@inlined
def note_delivery(head: np.void, life: np.void) -> None:
    if is_dead(life):
        # Sources that fell silent together tend to return together.
        head["crowd"] *= head["dead_sources"] / (head["dead_sources"] + _SLOWING)
    # A geometric mean, so that one outage among prompt deliveries is soon forgotten.
    life["effort"] = math.sqrt(life["effort"] * max(life["surprise"], 1.0))
    life["first_try"] = max(life["first_try"] + _FIRST_TRY_STEP * ((life["failures"] == 0) - life["first_try"]), TINY)
    life["deliveries"] = min(life["deliveries"] + 1, MEMORY)
    note_sign_of_life(head, life)
    life["surprise"], life["failures"], life["reach"] = 0.0, 0, 1.0
