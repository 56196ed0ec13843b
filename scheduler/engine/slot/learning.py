"""Handing what became of one grant to the beliefs about its source's link."""

import numpy as np

from scheduler.engine.estimators import bursts, liveness
from scheduler.engine.estimators.links import is_learned_alone, learning_of, link_of, link_success, observe
from scheduler.engine.estimators.own_links import note_own_outcome, note_own_recovery
from scheduler.engine.estimators.quality import is_useful, update_regression
from scheduler.engine.state.declaring import NONE
from scheduler.engine.state.links import Links
from scheduler.engine.state.quality import Quality
from scheduler.engine.state.sources import FIXED, LEARN_GROUP, Sources
from scheduler.jit.kernel import inlined, stage
from scheduler.model import size_limits


@inlined
def seed_of(time: int, row: int) -> int:
    """For the draws that one grant needs."""
    return time * size_limits.SOURCES + row


@inlined
def learn_link(sources: Sources, links: Links, quality: Quality, row: int, grant: np.void, delivered: bool) -> None:
    source, m, seed = links.liveness[row], int(np.int64(grant["channel_type"])), seed_of(grant["time"], row)
    (success, evidence), learns = link_of(sources, links, row), learning_of(sources, row) != FIXED
    expected, type_failed = link_success(sources, links, row, m), bursts.has_failed(links, m)
    judged_by = expected
    if learns:
        judged_by = liveness.success_against_failures(source, expected, evidence[m]["trials"])
    if grant["regression"] != NONE and not liveness.is_dead(source) and not type_failed:
        update_regression(quality, row, grant, success[m], delivered)
    bursts.note_outcome(links, row, grant, delivered)
    if not delivered and type_failed:
        return
    if not is_learned_alone(sources, row):
        note_own_outcome(links, row, m, delivered, expected)
    # The tries of one run may share a cause, so each says less. A given link only keeps count, to show where it errs.
    weight = 1.0 / (1.0 + source["failures"]) if learns else 1.0 - liveness.is_dead(source)
    if learning_of(sources, row) == LEARN_GROUP:
        # Or absent members would spoil a type for the others, who would then never try it again.
        weight *= source["reachable"]
    observe(success, evidence, m, delivered, weight, source["reachable"], learns, seed)
    if delivered:
        liveness.note_delivery(links.head[0], source)
    else:
        # A failure that a measurement foretold is no surprise.
        foretold = grant["regression"] != NONE and is_useful(quality, grant["regression"])
        chance = grant["success"] if foretold else judged_by
        liveness.note_failure(links.head[0], source, chance, seed)


@stage
def learn_recovery(sources: Sources, links: Links, row: int, m: int, time: int) -> None:
    """A retransmission got through. The first try's NACK stays a lesson too."""
    bursts.end_runs(links, row, m)
    liveness.note_delivery(links.head[0], links.liveness[row])
    if not is_learned_alone(sources, row):
        note_own_recovery(links, row, m, link_success(sources, links, row, m))
    if learning_of(sources, row) != FIXED:
        success, evidence = link_of(sources, links, row)
        observe(success, evidence, m, True, 1.0, 1.0, True, seed_of(time, row))
