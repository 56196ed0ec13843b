"""Estimates whether a source can be reached at all, and backs off the probes of one that cannot.

A source that is switched off or out of range grows ever older, so by its age it would take every grant. It must still
be probed, since it may return. A *run* is the source's failures since its last delivery, and an *NLL* is a negative
log-likelihood in nats. `run_nll` is the NLL of the present run, and `usual_run_nll` is a running mean of the NLLs at
which the source's runs have ended in a delivery, each taken as at least 1. `success` is the probability that a
reachable source's transmission gets through. The probability `reachable` follows Bayes' rule over the run, from a
heuristic prior:

    outage_odds = 0.03 × usual_run_nll² / (deliveries + 1),   reachable = 1 / (1 + outage_odds)   as a run starts
    reachable ← reachable × (1 − success) / (1 − reachable × success)                             at each failure
    run_nll ← run_nll − log(1 − success)                                                          at each failure

A source bids for grants with its *age reduction*: the slots of age that a delivery would remove. As `reachable` falls,
that bid gives way to one for a probe, which grows from the time `backoff_start`. Each grant moves that time forward.
`unreachable_load` is one factor for the whole cell, from 0 to 1, which rises with the share of unreachable sources.
"The load" in this file always means that factor. This backoff is a heuristic:

    relative_nll = run_nll / usual_run_nll
    backoff = min(relative_nll / 8, 32) × jitter
    slowdown = max(1 / usual_run_nll + unreachable_load × backoff, 2 × unreachable_load)
    probe_reduction = min(age_reduction, (now − backoff_start) / slowdown)
    bid = reachable × age_reduction + (1 − reachable) × probe_reduction

A healthy source's bid grows by 1 in each slot until it wins a grant, and the time that this takes is one *healthy
wait*. A probe's bid takes `slowdown` times as long to get as high, so `slowdown` and `backoff` are in healthy waits.

A source is labelled *dead* once `relative_nll` reaches DEAD_NLL. It is then left out of the cell's total age and of the
demand for channels that the scheduler plans for, its excess over an age limit (an age that it should stay within) is
blamed on its link, and operators are told. Policies that go by age or by waiting time alone use the label in place of
`reachable`. It enters the formulas above in only one way: a delivery by a dead source lowers `unreachable_load`.

Times are in slots. `liveness` is one source's LIVENESS record of state/links.py, except in `resume_liveness`, which
takes arrays. `head` is the LINKS_HEAD record, which holds the cell's `unreachable_load` and its count of
`dead_sources`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.estimators.links import MEMORY, TINY
from scheduler.jit.kernel import Records, inlined
from scheduler.policies.allocation import uniform

# The NLL, in nats, of a run that has a probability of 1e-9. That is nine failures on a link of 0.9. Here it is compared
# with the ratio `relative_nll`, so a source whose `usual_run_nll` is 2 needs twice this NLL to be labelled dead.
DEAD_NLL = 20.7
# No link counts as better than this success probability, so that one or two failures never prove much.
_MAX_SUCCESS = 0.9
# The prior odds that a new source's run is an outage. On a link of 0.9, `reachable` then falls below one half at a new
# source's second failure, and at the fifth of a source with 2,000 deliveries.
_OUTAGE_ODDS = 0.03
# Below this probability `reachable` becomes 0, before it can reach the subnormal floats, which are slow.
_MIN_REACHABLE = TINY * TINY
# The count of failures stops here, so that it fits in 32 bits.
_MAX_FAILURES = 2**30

# The relative NLL that adds one healthy wait to the backoff. It is tuned: a smaller value spends fewer
# grants on absent sources, and finds returning ones later.
_NLL_PER_BACKOFF = 8.0
# The cap on the backoff, in healthy waits, before the jitter multiplies it by up to 1.5. It bounds how long a return
# goes unnoticed.
_MAX_BACKOFF = 32.0
# The jitter is a uniform draw between this value and this value plus 1, so its mean is 1.
_MIN_JITTER = 0.5
# The least slowdown at full `unreachable_load`. At a load of _MIN_LOAD, a weak link may be probed five times as often
# as a healthy source is granted.
_MIN_SLOWDOWN = 2.0
# The most NLL, in nats, that a run keeps after an *answer*: a sign of life or a NOT_SENT, as in `end_backoff`. It gives
# one healthy wait of backoff at most, before the jitter, and is well short of DEAD_NLL.
_NLL_AFTER_ANSWER = 8.0

# `unreachable_load` is 1 once this share of the cell's sources is unreachable. The probes of fewer sources cost the
# others less, so they may come more often. It is tuned.
_FULL_LOAD_SHARE = 0.4
# The least target of `unreachable_load`, so that even a single unreachable source backs off. The load itself starts at
# 0, and the return of a dead source can also push it below this for a while.
_MIN_LOAD = 0.1
# The step of the load's moving average in each slot. A drop of the load thus lasts for some hundred slots.
_LOAD_STEP = 0.01
# The number of dead sources at which the return of one halves the load. It is tuned: a larger value finds the others
# sooner after a blackout, and wastes more probes if they have not returned.
_RETURN_HALVING_SOURCES = 8.0

# The step of `first_try_success` at each delivery. A weak link shows within some 50 deliveries, and one lucky delivery
# does not hide it.
_FIRST_TRY_STEP = 1 / 16
# `usual_run_nll`, in nats, is about 1.25 on a memoryless link that is judged by its true success probability. This
# value leaves room for noise.
_MEMORYLESS_RUN_NLL = 1.4
# A failure on a learned link is judged by at least this success probability, until the source's deliveries show that
# the link is weaker.
_PRESUMED_SUCCESS = 0.6
# The number of trials that the uniform prior of a link's Beta posterior is worth.
_UNIFORM_PRIOR_TRIALS = 2.0


@inlined
def start_liveness(liveness: np.void, time: int) -> None:
    """Start the backoff's clock for a source that joins at `time`, so that its bid for a probe grows from then."""
    liveness["backoff_start"] = time


def resume_liveness(liveness: Records, dead: NDArray[np.bool_]) -> None:
    """Restore the sources that were `dead` before a restart, so that they get only probes. Both arrays are (sources,).

    A snapshot keeps only the label, so each such source is given a run that is just unlikely enough for it. Its backoff
    is _MAX_BACKOFF until its next outcome.
    """
    liveness["dead"][dead] = 1
    liveness["failures"][dead] = 1
    liveness["run_nll"][dead] = DEAD_NLL
    liveness["reachable"][dead] = 0.0
    liveness["backoff"][dead] = _MAX_BACKOFF


@inlined
def is_dead(liveness: np.void) -> bool:
    """Whether the source is labelled dead, which callers ask in order to leave it out of ages and of learning."""
    return bool(liveness["dead"])


@inlined
def reduction_with_backoff(head: np.void, liveness: np.void, age_reduction: float, reachable: float, now: int) -> float:
    """The age reduction, in slots, with which a source bids if it is reachable with probability `reachable`.

    A reachable source bids its whole `age_reduction`. An unreachable one bids only for a probe, and that bid grows
    `slowdown` times more slowly than a healthy source's. A source whose long runs have ended in deliveries before has
    a high `usual_run_nll`, and is slowed less.

    `reachable` is an argument because some callers pass 0 or 1 in place of the source's own estimate.
    """
    load = head["unreachable_load"]
    slowdown = max(1.0 / liveness["usual_run_nll"] + load * liveness["backoff"], _MIN_SLOWDOWN * load)
    probe_reduction = min(age_reduction, (now - liveness["backoff_start"]) / slowdown)
    return float(reachable * age_reduction + (1.0 - reachable) * probe_reduction)


@inlined
def update_unreachable_load(head: np.void, unreachable_share: float) -> None:
    """Move the factor on all backoffs toward what suits this share of unreachable sources. Call it once a slot.

    The more sources are unreachable, the more grants their probes take together, so the longer each one must wait.
    """
    target = min(max(unreachable_share / _FULL_LOAD_SHARE, _MIN_LOAD), 1.0)
    head["unreachable_load"] += _LOAD_STEP * (target - head["unreachable_load"])


@inlined
def note_grant(liveness: np.void, time: int, success: float) -> None:
    """Set back the source's bid for a probe, since it has been granted at `time` with this success probability.

    The grant uses up the share √success of the wait so far. Grants go to the highest scores, and a score is roughly
    success × bid². So a weak link needs a bid 1 / √success times as high as a perfect one to win a grant, and it would
    be probed too seldom if each grant used up the whole wait.
    """
    waited = max(time - liveness["backoff_start"], 0.0)
    liveness["backoff_start"] += math.sqrt(success) * waited


@inlined
def failure_nll(success: float) -> float:
    """The NLL, in nats, of one failure on a link with this success probability. A run's NLL is the sum of these."""
    return -math.log(1.0 - min(success, _MAX_SUCCESS))


@inlined
def success_for_judging_failures(liveness: np.void, estimate: float, trials: float) -> float:
    """The `success` to give `note_failure` if the link's probabilities are learned from outcomes. It is a heuristic.

    `estimate` is the link's posterior mean, and `trials` is the weighted number of outcomes behind it. The estimate
    alone would not do: failures pull it down, so an absent source would soon pass for a weak link. The result is
    therefore the greater of two values:

    - `from_trials` is the estimate, as far as it rests on the link's `trials` and not on its prior.
    - `from_deliveries` is the success of first tries, which changes only at a delivery. A source that often
      sleeps fails many first tries even on a good link. Its runs are longer than a weak link's, which shows in a high
      `usual_run_nll`, so the value is scaled up in proportion to that. It counts only up to _PRESUMED_SUCCESS.
    """
    from_trials = estimate * trials / (trials + _UNIFORM_PRIOR_TRIALS)
    from_deliveries = liveness["first_try_success"] * liveness["usual_run_nll"] / _MEMORYLESS_RUN_NLL
    return float(max(from_trials, min(from_deliveries, _PRESUMED_SUCCESS)))


@inlined
def _reachable_prior(liveness: np.void) -> float:
    """The probability that the source is reachable, before the first failure of a run is taken into account.

    It is a heuristic: an outage is likelier for a source with few deliveries, and for one that often has long runs.
    """
    outage_odds = _OUTAGE_ODDS * liveness["usual_run_nll"] ** 2 / (liveness["deliveries"] + 1.0)
    return float(1.0 / (1.0 + outage_odds))


@inlined
def _reachable_after_failure(prior: float, success: float) -> float:
    """The probability that a source is reachable, after one more failed transmission.

    Bayes' rule: a reachable source fails with probability 1 − success, and an unreachable one always.
    """
    if prior > _MIN_REACHABLE:
        return prior * (1.0 - success) / (1.0 - prior * success)
    return 0.0


@inlined
def note_failure(head: np.void, liveness: np.void, success: float, seed: int) -> None:
    """Add a failure to the source's run: lower `reachable`, lengthen the backoff, and label the source dead if due.

    `success` is the probability with which the transmission should have got through. `uniform` hashes `seed` to a
    pseudo-random number from 0 to 1, for the jitter.
    """
    success = min(success, _MAX_SUCCESS)
    prior = liveness["reachable"] if liveness["failures"] else _reachable_prior(liveness)
    liveness["reachable"] = _reachable_after_failure(prior, success)
    liveness["failures"] = min(liveness["failures"] + 1, _MAX_FAILURES)
    liveness["run_nll"] += failure_nll(success)

    relative_nll = liveness["run_nll"] / liveness["usual_run_nll"]
    # The jitter keeps the probes from falling in step with a source that sleeps and wakes periodically.
    jitter = _MIN_JITTER + uniform(seed)
    liveness["backoff"] = min(relative_nll / _NLL_PER_BACKOFF, _MAX_BACKOFF) * jitter
    if relative_nll >= DEAD_NLL and not is_dead(liveness):
        liveness["dead"] = 1
        head["dead_sources"] += 1


@inlined
def end_backoff(liveness: np.void) -> None:
    """End the backoff of a source that may be back but has not delivered, so that it is probed again soon.

    That follows a sign of life (see `mark_alive`), or the outcome NOT_SENT, which reports that a grant was not used for
    a transmission. `reachable` stays as it is. So however often this happens, an unreachable source still bids only for
    probes.
    """
    liveness["run_nll"] = min(liveness["run_nll"], _NLL_AFTER_ANSWER)
    liveness["backoff"] = 0.0


@inlined
def mark_alive(head: np.void, liveness: np.void) -> None:
    """Remove the label "dead" and end the backoff, after a sign of life.

    That is a delivery, a repeated join, or a reported age which shows that the source has delivered without a grant.
    """
    if is_dead(liveness):
        liveness["dead"] = 0
        head["dead_sources"] -= 1
    end_backoff(liveness)


@inlined
def note_delivery(head: np.void, liveness: np.void) -> None:
    """End the source's run, learn from it how long the source's runs usually are, and make it reachable again.

    It also updates `first_try_success`, the running share of the source's deliveries that followed no failure. The
    count of `deliveries` stops at MEMORY, so that the prior odds of an outage do not vanish.
    """
    if is_dead(liveness):
        # Sources that fell silent together tend to return together, so the others are probed sooner for a while.
        head["unreachable_load"] *= head["dead_sources"] / (head["dead_sources"] + _RETURN_HALVING_SOURCES)
    # The mean is geometric, so that one outage among prompt deliveries is soon forgotten.
    liveness["usual_run_nll"] = math.sqrt(liveness["usual_run_nll"] * max(liveness["run_nll"], 1.0))
    took_one_try = np.float32(liveness["failures"] == 0)
    change = _FIRST_TRY_STEP * (took_one_try - liveness["first_try_success"])
    # TINY keeps the share from decaying into the subnormal floats, which are slow.
    liveness["first_try_success"] = max(liveness["first_try_success"] + change, TINY)
    liveness["deliveries"] = min(liveness["deliveries"] + 1, MEMORY)

    mark_alive(head, liveness)
    liveness["run_nll"] = 0.0
    liveness["failures"] = 0
    liveness["reachable"] = 1.0
