"""Putting a grant in flight with what the estimators expect of it, and withdrawing one.

A grant is *in flight* until the *gateway*, the base station's side, reports its outcome. Meanwhile its source's age is
estimated from the grant's `delivery_probability`. `grants.pool` holds the grants in flight, as a linked list for each
source from its `newest` one back, and an *entry* is a position in it. A source's `last_settled` is the slot of its last
grant that is no longer in flight.

The *probing backoff* spaces out the grants to a source that may be unreachable. Its wait counts from `backoff_start`,
which each grant moves on. The *relaxed* policy may grant more channels than exist. A *substitution* is the gateway's
list of the grants that it really issued in a slot. `row` is a source's position in the arrays, and `time` is the
grant's slot on the cell's clock.
"""

import numpy as np

from scheduler.engine.estimators.bursts import discount_of, failure_state_of
from scheduler.engine.estimators.links import expected_success, link_of
from scheduler.engine.estimators.liveness import note_grant
from scheduler.engine.estimators.quality import predict_for_grant
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.grant_lists import acquire_entry, insert_grant, take_grant
from scheduler.engine.state.grants import OPEN
from scheduler.jit.kernel import inlined, stage

# The least probability that a grant in flight delivers nothing, since the MAC may yet drop it. Without it, a source
# that is granted anew before each withdrawal arrives would be last in line for good.
MIN_DROP_PROBABILITY = 0.001


@inlined
def add_grant(estimators: Estimators, counters: Counters, row: int, time: int, channel_type: int) -> None:
    """Put a grant in flight, with its probability of delivering, and charge it to the source's probing backoff.

    This is called for each grant that is issued. The record keeps what was expected at this time, so that the
    estimators can learn from the outcome later. `failure_state` classes the source's recent failures, and `regression`
    names the model that predicts success from a channel measurement, if any. The other marks start clear: nothing is
    presumed of the outcome (OPEN) or learned from it, and the gateway has not confirmed the grant in a list of those
    that it really issued.
    """
    grants = estimators.grants
    liveness = estimators.links.liveness[row]
    counters.types[channel_type]["grants"] += 1
    entry = acquire_entry(grants)
    if entry == NONE:
        # Only grants beyond capacity can exhaust the pool: the relaxed policy's, or an impossible substitution.
        # The grant cannot be followed, so it is counted as given up without an outcome.
        counters.types[channel_type]["expired"] += 1
        return
    if time > grants.rows[row]["last_grant"]:
        # `withdraw_grant` restores this value if the grant is withdrawn.
        grants.previous_backoff_starts[row] = liveness["backoff_start"]
    insert_grant(grants, row, entry, time)

    grant = grants.pool[entry]
    grant["channel_type"] = channel_type
    grant["presumed_outcome"] = OPEN
    grant["is_learned"] = 0
    grant["is_confirmed"] = 0
    grant["regression"] = NONE
    grant["failure_state"] = failure_state_of(estimators.links, row, channel_type, time)
    grant["success"] = expected_success(estimators.sources, estimators.links, row, channel_type)
    # This moves `backoff_start` on, by less for a weak link, which would otherwise be probed too seldom.
    note_grant(liveness, time, grant["success"])
    _predict_delivery(estimators, row, grant, channel_type)


@inlined
def _predict_delivery(estimators: Estimators, row: int, grant: np.void, channel_type: int) -> None:
    """Set a new grant's `delivery_probability`. A useful channel measurement first replaces its `success`.

    The probability is the link's success probability, times that of the source being reachable, times a discount for
    its recent failures.
    """
    links = estimators.links
    # `batches` is 0 until enough measurements have come to give them a scale.
    has_measurements = estimators.quality.scale[0]["batches"] != 0
    if has_measurements:
        # A measurement is useful if its model has been found to predict better than the link's long-run probability.
        long_run_success, _ = link_of(estimators.sources, links, row)
        predict_for_grant(estimators.quality, row, grant, long_run_success[channel_type])
    burst_discount = discount_of(links, grant["failure_state"], channel_type)
    probability = grant["success"] * links.liveness[row]["reachable"] * burst_discount
    grant["delivery_probability"] = min(probability, 1.0 - MIN_DROP_PROBABILITY)


@stage
def add_gateway_grant(estimators: Estimators, counters: Counters, row: int, time: int, channel_type: int) -> None:
    """`add_grant`, for a grant that the gateway made. Those are rare, so all callers share one compiled copy."""
    add_grant(estimators, counters, row, time, channel_type)


@inlined
def withdraw_grant(estimators: Estimators, counters: Counters, row: int, time: int) -> None:
    """Remove a grant in flight that the MAC did not issue, so that its source does not count as served.

    Round robin and the probing backoff make a source wait after each grant, so one whose grants are always dropped
    would never be served. So if it was the source's last grant, the slot `last_grant` and the backoff are set back. The
    grant must be in flight.
    """
    grants = estimators.grants
    grant_list = grants.rows[row]
    last_settled = grant_list["last_settled"]
    entry = take_grant(grants, row, time)
    counters.types[grants.pool[entry]["channel_type"]]["not_sent"] += 1
    # `take_grant` has counted the grant as settled, which a withdrawn one is not.
    grant_list["last_settled"] = last_settled
    if time == grant_list["last_grant"]:
        grant_list["last_grant"] = last_settled
        if grant_list["newest"] != NONE:
            grant_list["last_grant"] = max(last_settled, grants.pool[grant_list["newest"]]["time"])
        estimators.links.liveness[row]["backoff_start"] = grants.previous_backoff_starts[row]
