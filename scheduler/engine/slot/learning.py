"""Updating the estimators of a source's link with the result of one transmission.

A *link* is a success probability for each *channel type*, which is a set of equal channels. A source goes by the link
of its *group*, the sources that share its settings, unless it is *learned alone*. A link is given (FIXED), or learned
from its `evidence`, the weighted counts of its outcomes. With LEARN_GROUP the whole group adds to those. A source that
goes by its group's link also keeps its own counts, which show whether it differs from the group.

A source's *liveness* holds its `failures` in a row and the probability that it is `reachable`. Each failure lowers that
probability, and a delivery restores it. After a very unlikely run of failures it is labelled *dead*. `row` is a
source's position in the arrays.
"""

import numpy as np

from scheduler.engine.estimators import bursts, liveness
from scheduler.engine.estimators.links import (
    is_learned_alone,
    learn_mode_of,
    link_of,
    link_success,
    update_link_estimate,
)
from scheduler.engine.estimators.own_links import note_own_outcome, note_own_recovery
from scheduler.engine.estimators.quality import is_useful, update_regression
from scheduler.engine.state.arrays import Estimators
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.sources import FIXED, LEARN_GROUP
from scheduler.jit.kernel import inlined, stage
from scheduler.model import size_limits


@inlined
def seed_of(time: int, row: int) -> int:
    """A number that differs for each slot and source. It seeds the pseudo-random draws for one grant."""
    # SOURCES is the most sources that a cell can have, so it is above every row.
    return time * size_limits.SOURCES + row


@inlined
def learn_link(estimators: Estimators, row: int, grant: np.void, delivered: bool) -> None:
    """Learn from whether a grant's transmission got through, so that the source's next scores allow for it.

    This updates the regression on channel measurements, the runs of failures, the source's own counts, its link and its
    liveness. A failure on a channel type that has failed as a whole is not held against the source or its link. The
    grant's `regression` names the model for its measurement, or is NONE if it had none, and its `success` is what was
    predicted when it was made.
    """
    sources = estimators.sources
    links = estimators.links
    source_liveness = links.liveness[row]
    channel_type = int(np.int64(grant["channel_type"]))
    seed = seed_of(grant["time"], row)
    success, evidence = link_of(sources, links, row)
    learn_mode = learn_mode_of(sources, row)
    is_learned = learn_mode != FIXED
    has_type_failed = bursts.has_failed(links, channel_type)

    # The outcome is judged by the estimates from before it. `judged_by` is the success probability by which a failure
    # counts as evidence that the source is unreachable.
    expected = link_success(sources, links, row, channel_type)
    judged_by = expected
    if is_learned:
        judged_by = liveness.success_for_judging_failures(source_liveness, expected, evidence[channel_type]["trials"])

    if grant["regression"] != NONE and not liveness.is_dead(source_liveness) and not has_type_failed:
        update_regression(estimators.quality, row, grant, success[channel_type], delivered)
    # This ends or extends the runs of failures of the source and of the type, and learns whether failures repeat.
    bursts.note_outcome(links, row, grant, delivered)
    if not delivered and has_type_failed:
        return
    if not is_learned_alone(sources, row):
        note_own_outcome(links, row, channel_type, delivered, expected)
    weight = _outcome_weight(source_liveness, learn_mode)
    update_link_estimate(
        success, evidence, channel_type, delivered, weight, source_liveness["reachable"], is_learned, seed
    )
    if delivered:
        liveness.note_delivery(links.head[0], source_liveness)
        return
    if grant["regression"] != NONE and is_useful(estimators.quality, grant["regression"]):
        # A failure that a measurement predicted is little evidence that the source is unreachable.
        judged_by = grant["success"]
    liveness.note_failure(links.head[0], source_liveness, judged_by, seed)


@inlined
def _outcome_weight(source_liveness: np.void, learn_mode: int) -> float:
    """How many trials an outcome counts for in its link's evidence, from 0 to 1."""
    if learn_mode == FIXED:
        # A FIXED link's outcomes are counted only to show users where its given probabilities are wrong. The failures
        # of a dead source say nothing about that.
        return 0.0 if liveness.is_dead(source_liveness) else 1.0
    # The tries of one run of failures may share a cause, so each one says less than the one before.
    weight = 1.0 / (1.0 + source_liveness["failures"])
    if learn_mode == LEARN_GROUP:
        # Otherwise unreachable sources would spoil a type for the rest of the group, which would never try it again.
        weight *= source_liveness["reachable"]
    return float(weight)


@stage
def learn_retransmission(estimators: Estimators, row: int, channel_type: int, time: int) -> None:
    """Update the link and the liveness with a successful HARQ retransmission. The link still counts the first NACK.

    This is for an ACK that follows a NACK for the same slot, `time`. It ends the source's run of failures.
    """
    sources = estimators.sources
    links = estimators.links
    bursts.end_runs(links, row, channel_type)
    liveness.note_delivery(links.head[0], links.liveness[row])
    if not is_learned_alone(sources, row):
        # In the source's own counts, the failure becomes a delivery if the source does worse than its group.
        note_own_recovery(links, row, channel_type, link_success(sources, links, row, channel_type))
    if learn_mode_of(sources, row) != FIXED:
        success, evidence = link_of(sources, links, row)
        # This is one delivery, with full weight, from a source that is reachable, on a link that is learned.
        update_link_estimate(success, evidence, channel_type, True, 1.0, 1.0, True, seed_of(time, row))
