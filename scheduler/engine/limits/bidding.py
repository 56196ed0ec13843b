"""The stages that raise the bids of sources near their age limits, and that learn from the winners of a slot.

A source's scores, by which it competes for grants, are read at its *age reduction*: the slots of age that a delivery
would remove. Its *bid* is that age reduction as a multiple of its `threshold`, the one at which it would be granted in
a cell without limits. The *price* is the lowest bid that has lately been enough for a grant. A limit adds an *urgency*
(model.py) to the squared bid, in units of the squared price. A grant that is won with an urgency of 1 or more is
*claimed*. A source's *multiplier* is the feedback that raises its urgency after its age has been above the limit.

A source's `curve` gives its urgency at each age. That is 0 up to `onset_age`, and reaches 1 at the *start age*. A
source is *emptied* by a delivery, or by a grant that finds no new sample, and its `sample` record holds the last such
slot, and the `generation_time` from which its age counts. A grant is *in flight* until its outcome is reported. `row`
is a source's position in the arrays, and a `head` is a record of cell-wide values. An *age limit* is an age that a
source should stay within.
"""

import math

import numpy as np

from scheduler.engine.estimators.age_reduction import age_reduction_of
from scheduler.engine.estimators.liveness import reduction_with_backoff
from scheduler.engine.estimators.periods import expected_samples
from scheduler.engine.limits import controller, model
from scheduler.engine.state.arrays import Estimators, Scratch
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import older_entry
from scheduler.engine.state.limits import Limits
from scheduler.engine.state.links import Links
from scheduler.jit.kernel import Floats, inlined, stage
from scheduler.solver.ranking import place_of


@stage
def add_urgencies(estimators: Estimators, limits: Limits, age_reductions: Floats, now: int) -> None:
    """Raise each source's entry in `age_reductions` by the urgency of its limit:

        age_reduction² ← age_reduction² + (price × threshold)² × urgency

    An age reduction of 0 forbids a grant, as for a source that is known to have nothing to send, and stays 0.
    """
    price = limits.head[0]["price"]
    for each in range(estimators.sources.head[0]["count"]):
        # An unsigned position spares each array the test for a negative one.
        row = np.uint64(each)
        curve = limits.curves[row]
        age = float(now - estimators.samples.rows[row]["generation_time"])
        if age <= curve["onset_age"] or age_reductions[row] == 0.0:
            continue
        urgency = _expected_urgency(estimators, curve, row, age, now)
        # This is stored for `note_winners`, which reads it if the source wins a grant.
        curve["urgency"] = urgency
        winning_reduction = price * curve["threshold"]
        age_reductions[row] = math.sqrt(age_reductions[row] ** 2 + winning_reduction**2 * urgency)


@inlined
def _expected_urgency(estimators: Estimators, curve: np.void, row: np.uint64, age: float, now: int) -> float:
    """The source's urgency, averaged over the outcomes that its grants in flight may have.

    So a second try waits for the outcome of the first, unless that would be too late. `age` is the source's age if none
    of those grants has delivered.
    """
    grants = estimators.grants
    sample = estimators.samples.rows[row]
    reduction = age_reduction_of(sample, sample["emptied"], now)
    all_failed = 1.0  # the probability that all the grants so far, from the newest back, have failed
    expected = 0.0
    # The grants in flight are a linked list in `pool`, from the `newest` back to NONE. Each has its slot (`time`), and
    # the probability that it has delivered. `age_reduction_of` gives the age reduction now, had the source last been
    # emptied in the given slot.
    entry = int(np.int64(grants.rows[row]["newest"]))
    while entry != NONE and grants.pool[entry]["time"] > sample["emptied"]:
        grant = grants.pool[entry]
        last_delivery_probability = all_failed * grant["delivery_probability"]
        reduction_left = age_reduction_of(sample, grant["time"], now)
        age_left = max(age - reduction + reduction_left, 1.0)
        expected += last_delivery_probability * model.urgency_at(curve, age_left, reduction_left)
        all_failed *= 1.0 - grant["delivery_probability"]
        entry = older_entry(grant)
    undelivered_urgency = _urgency_without_deliveries(estimators.links, sample, curve, row, age, reduction, now)
    return expected + all_failed * undelivered_urgency


@inlined
def _urgency_without_deliveries(
    links: Links, sample: np.void, curve: np.void, row: np.uint64, age: float, reduction: float, now: int
) -> float:
    """The urgency if none of the source's grants in flight has delivered. `reduction` is its age reduction then."""
    # `backlog` is above 0 only for a source that queues. `periodic_weight`, from 0 to 1, is how far the source is taken
    # to sample once a `period`, and `due` is the time of one such sample.
    least_urgency = 0.0
    if sample["backlog"] > 0.0:
        # The source queues its samples, and is taken to have one that removes its whole age.
        reduction = age
    elif sample["periodic_weight"] > 0.0:
        # The age reduction falls as the next sample nears, but any sample that is there saves the limit. `has_sample`
        # is the probability that a periodic one has arrived since the source was emptied.
        has_sample = sample["periodic_weight"] * min(expected_samples(sample, sample["emptied"], now), 1.0)
        reduction = max(reduction, has_sample * age)
        # If the next sample comes after the start age, this one must be delivered and gains nothing by waiting.
        # So it bids almost the price at once, which is just short of a claim.
        until_next = sample["period"] - (now - sample["due"]) % sample["period"]
        if age + until_next - 1.0 >= model.start_age(curve):
            least_urgency = has_sample**2
    urgency = max(model.urgency_at(curve, age, reduction), least_urgency)

    liveness = links.liveness[row]
    if liveness["reachable"] < 1.0:
        # `reachable` is the probability that the source can be reached. If it cannot, it gets only occasional grants as
        # probes, and is urgent only as often as its backoff allows one. `reduction_with_backoff`, given a probability
        # of 0, returns the slowly growing age reduction with which it bids for a probe.
        probing_reduction = reduction_with_backoff(links.head[0], liveness, reduction, 0.0, now)
        probing_urgency = model.urgency_at(curve, age, probing_reduction)
        urgency = liveness["reachable"] * urgency + (1.0 - liveness["reachable"]) * probing_urgency
    return urgency


@stage
def note_winners(
    estimators: Estimators, limits: Limits, scratch: Scratch, granted: int, allowed: int, now: int
) -> None:
    """Count the grants that limits claimed, and move the price toward the lowest bid won with little urgency.

    The controller reads the sums in `limits.round` to keep limits from claiming too many of the grants. The slot
    `allowed` that many grants, and issued `granted`. The first keys of `scratch.ranks` give the winners' positions in
    `scratch.bidders`, which holds their rows.
    """
    sums = limits.round[0]
    lowest_bid = np.inf
    for rank in range(granted):
        row = np.uint64(scratch.bidders[place_of(scratch.ranks[rank])])
        curve = limits.curves[row]
        sample = estimators.samples.rows[row]
        bid = scratch.age_reductions[row] / curve["threshold"]
        has_urgency = now - sample["generation_time"] > curve["onset_age"]
        # violations.py tells from the first urgent grant since the source was emptied how long its tries have failed.
        if has_urgency and limits.controls[row]["first_urgent_grant"] <= sample["emptied"]:
            limits.controls[row]["first_urgent_grant"] = now
        urgency = curve["urgency"] if has_urgency else 0.0
        if urgency >= 1.0:
            sums["claimed_grants"] += 1.0
            sums["highest_claimed_bid"] = max(sums["highest_claimed_bid"], bid)
        elif urgency < controller.PRICE_SETTING_URGENCY:
            # Only such bids set the price, since an urgent bid contains the price and would raise it without end.
            lowest_bid = min(lowest_bid, bid)
    sums["allowed_grants"] += allowed
    if lowest_bid < np.inf:
        controller.follow_price(limits.head[0], lowest_bid)
    _note_pause(limits, estimators.sources.head[0]["count"], now)


@inlined
def _note_pause(limits: Limits, source_count: int, now: int) -> None:
    """Mark the sources whose limit is shorter than the time without grants that this slot has ended.

    No earlier grant could have kept them within their limits, so that violation must not move their multipliers.
    violations.py reads the mark, `last_pause_end`, for that. `head["shortest"]` is the cell's shortest limit.
    """
    head = limits.head[0]
    pause = now - head["last_slot_with_grants"]
    head["last_slot_with_grants"] = now
    if pause > head["shortest"]:
        for row in range(source_count):
            if pause > limits.controls[row]["limit"]:
                limits.controls[row]["last_pause_end"] = now
