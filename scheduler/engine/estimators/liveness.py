"""Is it there at all? A source's life, from its run of failures. Nothing else changes a LIFE record.

A run's *surprise* is −log of its chance on the link that we believe in. With each failure the source's *reach* falls
from 1 toward 0, and its bid passes from its whole stake to what its grants have left of that.

| On | Reach | Surprise | Label |
|---|---|---|---|
| A join | 1 | 0 | Alive |
| A failure | Falls | Rises | Dead, once the surprise is DEAD times its `usual_run_nll` |
| NOT_SENT | Stays | Falls to a healthy source's pace | Stays |
| A second join, or a fresher age | Stays | The same | Alive |
| A delivery | 1 | 0, and `usual_run_nll` moves toward what it was | Alive |

The label serves the bound, `status`, the log and the naive policies. No other bid depends on it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.links import MEMORY, TINY
from scheduler.jit.kernel import Records, inlined
from scheduler.policies.allocation import uniform

DEAD_NLL = 20.7  # a chance of 1e-9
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
def start_liveness(liveness: np.void, time: int) -> None:
    liveness["backoff_start"] = time


def resume_liveness(liveness: Records, dead: NDArray[np.bool_]) -> None:
    """After a restart."""
    for field, value in (
        ("dead", 1),
        ("failures", 1),
        ("run_nll", DEAD_NLL),
        ("reachable", 0),
        ("backoff", _MOST_TURNS),
    ):
        liveness[field][dead] = value


@inlined
def is_dead(liveness: np.void) -> bool:
    return bool(liveness["dead"])


@inlined
def reduction_with_backoff(head: np.void, liveness: np.void, age_reduction: float, reachable: float, now: int) -> float:
    backoff = max(
        1.0 / liveness["usual_run_nll"] + head["unreachable_load"] * liveness["backoff"],
        _LEAST_TURNS * head["unreachable_load"],
    )
    return float(
        reachable * age_reduction + (1.0 - reachable) * min(age_reduction, (now - liveness["backoff_start"]) / backoff)
    )


@inlined
def update_unreachable_load(head: np.void, out_of_reach: float) -> None:
    """Once a slot, with the share of the cell's sources that are."""
    head["unreachable_load"] += _CROWD_STEP * (
        min(max(out_of_reach / _CROWD, _LEAST_CROWD), 1.0) - head["unreachable_load"]
    )


@inlined
def note_grant(liveness: np.void, time: int, chance: float) -> None:
    """Should it fail, it has used the stake up. A weak link's turn comes later by 1/√chance, so it uses less."""
    liveness["backoff_start"] += math.sqrt(chance) * max(time - liveness["backoff_start"], 0.0)


@inlined
def failure_nll(chance: float) -> float:
    """Of one failure."""
    return -math.log(1.0 - min(chance, _SUREST))


@inlined
def success_against_failures(liveness: np.void, estimate: float, trials: float) -> float:
    """The success probability by which a failure on a learned link is judged: the greater of two estimates.

    The link's `estimate` counts only as far as it rests on `trials`, and not on its prior. But failures pull it down,
    and so would excuse each other. The second one is the success of first tries, which more tries cannot lower, and
    which only a delivery updates. So a source that has never delivered cannot pass for a weak link. A source that
    sleeps could, but its runs are longer than its first tries explain. That shows in its effort, which then raises the
    estimate again: a heuristic.
    """
    observed = estimate * trials / (trials + _PRIOR_TRIALS)
    from_deliveries = min(liveness["first_try_success"] * liveness["usual_run_nll"] / _MEMORYLESS_EFFORT, _LEAST_HOPE)
    return float(max(observed, from_deliveries))


@inlined
def note_failure(head: np.void, liveness: np.void, chance: float, seed: int) -> None:
    reachable = (
        liveness["reachable"]
        if liveness["failures"]
        else 1.0 / (1.0 + _OUTAGE * liveness["usual_run_nll"] ** 2 / (liveness["deliveries"] + 1.0))
    )
    chance = min(chance, _SUREST)
    liveness["reachable"] = reachable * (1.0 - chance) / (1.0 - reachable * chance) if reachable > TINY * TINY else 0.0
    liveness["failures"], liveness["run_nll"] = (
        min(liveness["failures"] + 1, 2**30),
        liveness["run_nll"] + failure_nll(chance),
    )
    unearned = liveness["run_nll"] / liveness["usual_run_nll"]
    # The jitter keeps its grants from falling in step with a source that wakes now and then.
    liveness["backoff"] = min(unearned / _SLOWING, _MOST_TURNS) * (0.5 + uniform(seed))
    if unearned >= DEAD_NLL and not is_dead(liveness):
        liveness["dead"] = 1
        head["dead_sources"] += 1


@inlined
def note_answer(liveness: np.void) -> None:
    """It may be back, without a sample yet. However often that happens, it gets no more than healthy turns."""
    liveness["run_nll"], liveness["backoff"] = min(liveness["run_nll"], _SLOWING), 0.0


@inlined
def note_activity(head: np.void, liveness: np.void) -> None:
    head["dead_sources"] -= is_dead(liveness)
    liveness["dead"] = 0
    note_answer(liveness)


@inlined
def note_delivery(head: np.void, liveness: np.void) -> None:
    if is_dead(liveness):
        # Sources that fell silent together tend to return together.
        head["unreachable_load"] *= head["dead_sources"] / (head["dead_sources"] + _SLOWING)
    # A geometric mean, so that one outage among prompt deliveries is soon forgotten.
    liveness["usual_run_nll"] = math.sqrt(liveness["usual_run_nll"] * max(liveness["run_nll"], 1.0))
    liveness["first_try_success"] = max(
        liveness["first_try_success"] + _FIRST_TRY_STEP * ((liveness["failures"] == 0) - liveness["first_try_success"]),
        TINY,
    )
    liveness["deliveries"] = min(liveness["deliveries"] + 1, MEMORY)
    note_activity(head, liveness)
    liveness["run_nll"], liveness["failures"], liveness["reachable"] = 0.0, 0, 1.0
