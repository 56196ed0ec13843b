"""What is presumed of a grant whose outcome does not come, and how the estimators learn from that.

A grant is *in flight* until the *gateway*, the base station's side, reports its outcome. Meanwhile a reported age may
give it a *presumed outcome* (reported_ages.py): DELIVERED, UNDELIVERED, or HIDDEN if the age shows a sample that is
newer than the grant, and so says nothing of it. Without one it is OPEN. An outcome is *overdue* after the longest
feedback delay that was lately seen. An overdue grant without a presumed outcome is presumed UNDELIVERED, unless its
outcome may just have been lost. The estimators learn from the presumed outcome once the real one is overdue, or at once
if the gateway reports none. A real outcome that comes later, and agrees, is not counted again.

A source's `grant_list` leads to its grants in flight in `grants.pool`, newest first, and none is before its `oldest`. A
source's `sample` and `traffic` records hold its *traffic model*, which predicts when it has a new sample. `head` holds
the cell-wide estimates of the feedback. `row` is a source's position in the arrays, and times are slots on the cell's
clock.
"""

import numpy as np

from scheduler.engine.estimators.age_reduction import note_empty, sample_probability
from scheduler.engine.estimators.bursts import MIN_SUCCESS
from scheduler.engine.slot.feedback import note_lost_outcome
from scheduler.engine.slot.learning import learn_link, seed_of
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.counters import Counters
from scheduler.engine.state.declaring import LONG_AGO, NONE
from scheduler.engine.state.grant_lists import newest_before, older_entry
from scheduler.engine.state.grants import DELIVERED, OPEN, UNDELIVERED
from scheduler.jit.kernel import inlined, stage
from scheduler.policies.allocation import uniform

# If a gateway reports neither empty grants nor sample ages, a slow sensor looks like a weak link. After this many
# failures in a row, each further one is also taken to show that the source has no sample. It is a tuned value.
_MAX_BLIND_RETRIES = 8
# A gateway is taken to report only ACKs if its NACKs are fewer than this share of its missing outcomes.
_FEW_NACKS = 0.05
# If losses would explain a source's run of missing outcomes with less than this probability, the source is silent.
_UNLIKELY_LOSSES = 0.003
# The count of a source's missing outcomes stops here, so that it cannot overflow. The run is judged long before.
_MAX_MISSING_OUTCOMES = 100


@stage
def presume_overdue_outcomes(estimators: Estimators, counters: Counters, now: int) -> None:
    """Count each outcome that has become overdue since the last report, and learn from what is presumed of it.

    Otherwise a source whose failures are never reported would pass for a good one. An overdue grant stays in flight
    until it expires, because its outcome may yet come.
    """
    grants = estimators.grants
    head = grants.head[0]
    # Grants before `horizon` are overdue, and those before `since` were dealt with by earlier calls. `hears_outcomes`
    # is 0 until the gateway has reported an outcome.
    since = head["presumed_until"]
    horizon = now - int(head["longest_delay"] + 0.5)
    if not head["hears_outcomes"] or horizon <= since:
        return
    head["presumed_until"] = horizon
    if head["in_flight"] == 0:
        return
    for row in range(estimators.sources.head[0]["count"]):
        grant_list = grants.rows[row]
        # `&` takes one branch, which is rarely true. `and` would take two, and the first cannot be predicted.
        if (grant_list["newest"] != NONE) & (grant_list["oldest"] < horizon):
            entry = newest_before(grants, row, horizon)
            while entry != NONE and grants.pool[entry]["time"] >= since:
                grant = grants.pool[entry]
                entry = older_entry(grant)
                _note_overdue(head, grant_list, grant)
                if grant["presumed_outcome"] != OPEN:
                    learn_presumed_outcome(estimators, counters, row, grant)


@inlined
def _note_overdue(head: np.void, grant_list: np.void, grant: np.void) -> None:
    """Count a missing outcome, and presume that its grant delivered nothing unless a loss explains it.

    `nack_share` and `lost_share` are the running shares of the cell's outcomes that are NACKs and that go missing.
    `missing_outcomes` is the number that this source has missed in a row.
    """
    # Only the first outcome of a run counts as lost, or silent sources would make the feedback look lossy.
    if grant_list["missing_outcomes"] == 0:
        note_lost_outcome(head)
    grant_list["missing_outcomes"] = min(grant_list["missing_outcomes"] + 1, _MAX_MISSING_OUTCOMES)
    if grant["presumed_outcome"] != OPEN:
        return
    reports_only_acks = head["nack_share"] < _FEW_NACKS * head["lost_share"]
    if reports_only_acks or head["lost_share"] ** grant_list["missing_outcomes"] < _UNLIKELY_LOSSES:
        grant["presumed_outcome"] = UNDELIVERED


@stage
def learn_presumed_outcome(estimators: Estimators, counters: Counters, row: int, grant: np.void) -> bool:
    """Update the estimators with the grant's presumed outcome. Returns whether that is a failure of the link.

    This lets the estimators learn without a reported outcome. A DELIVERED grant counts as a success of the link. An
    UNDELIVERED one is put down, by a random draw, to the link or to an empty buffer. If the source may be a slow
    sensor, a failure of the link also counts as an empty buffer. A HIDDEN grant counts as neither, since nothing is
    known of what it did.
    """
    sample = estimators.samples.rows[row]
    traffic = estimators.samples.traffic_models[row]
    # This mark keeps a real outcome that comes later, and agrees, from being counted again.
    grant["is_learned"] = 1
    # The source's estimated age allows for each grant in flight by its `delivery_probability`. That is now 0, because
    # the grant is presumed to have delivered nothing, or a reported age already includes its delivery.
    grant["delivery_probability"] = 0.0
    has_link_failed = False
    if grant["presumed_outcome"] == UNDELIVERED:
        has_link_failed = _draw_link_failure(sample, traffic, grant, row)
        if not has_link_failed:
            counters.cell[0]["empty_grants"] += 1
        # `failures` is the number of the source's transmissions that have failed in a row.
        failures = estimators.links.liveness[row]["failures"]
        # `last_timestamp` is LONG_AGO if no report has ever given the generation time of one of the source's samples.
        may_be_slow_sensor = failures >= _MAX_BLIND_RETRIES and traffic["last_timestamp"] == LONG_AGO
        if not has_link_failed or may_be_slow_sensor:
            group = estimators.sources.groups[estimators.sources.rows[row]["group"]]
            # This tells the traffic model that the source had no sample in that slot, which puts off its next grant.
            note_empty(sample, traffic, group, grant["time"])
    if has_link_failed or grant["presumed_outcome"] == DELIVERED:
        # This updates the source's success probability and its run of failures. The last argument means "delivered".
        learn_link(estimators, row, grant, not has_link_failed)
    return has_link_failed


@inlined
def _draw_link_failure(sample: np.void, traffic: np.void, grant: np.void, row: int) -> bool:
    """Draw whether a grant that delivered nothing failed on the link, and did not just find no sample.

    By Bayes' rule the probability is `sent_and_lost` / (`sent_and_lost` + 1 − `has_sample`). A source that has never
    shown a sample older than its grant (`has_timestamps` is 0) is taken to have one always. The grant's `success` is
    the link's success probability when it was made. The cap on it keeps a failure possible on any link.
    """
    has_sample = sample_probability(sample, traffic, grant["time"]) if traffic["has_timestamps"] else 1.0
    failure_probability = 1.0 - min(grant["success"], 1.0 - MIN_SUCCESS)
    sent_and_lost = has_sample * failure_probability
    undelivered = sent_and_lost + 1.0 - has_sample
    # The seed is inverted, so that this draw is independent of those that `learn_link` makes for the same grant.
    draw = uniform(~seed_of(grant["time"], row))
    return bool(draw * undelivered < sent_and_lost)
