"""Weak links, sleepers, failed types, blackouts, and feedback that is missing or comes twice."""

import numpy as np
import pytest

from scheduler.engine.core import Core
from scheduler.engine.diagnostics.summary import Reason
from tests.engine.field import Field
from tests.engine.gateway import ACK, NACK, NOT_SENT, ages, counter, dead, decide, group, make_cell, outcomes, total

SUCCESS = (0.9, 0.6)
SOURCES = 20


def cell_of(learn="no", sources=SOURCES, counts=(2, 2)):
    return make_cell(counts, group(range(sources), SUCCESS if learn == "no" else None, learn=learn))


def weak_link(seed, learn, success=(0.04, 0.04), onset=0):
    """A weak source's age over its age when its probabilities are given. It seldom delivers, so 4 runs are summed."""
    told = make_cell([2, 2], group([0], success), group(range(1, SOURCES), SUCCESS))
    reached = np.zeros(2)
    for each in range(4 * seed, 4 * seed + 4):
        field = Field.of(6000, SOURCES, SUCCESS, each)
        field.success[onset:, 0] = success
        reached += [field.play(cell)[2500:, 0].mean() for cell in (cell_of(learn), told)]
    return reached[0] / reached[1]


def weak_link_recovers(seed, learn):
    """The age of a source whose link is good again, over the age of its peers."""
    field = Field.of(5000, SOURCES, SUCCESS, seed)
    field.success[:3000, 0] = 0.05
    reached = field.play(cell_of(learn))[3800:]
    return reached[:, 0].mean() / reached[:, 1:].mean()


def sleepers(seed, whose, period=90, awake=20, learn="no"):
    """A ratio of ages in a cell where four sources sleep and wake periodically.

    With `whose="own"` it is their age over their age when they are listed as empty while asleep. With "others" it is
    the others' age over the others' age when nobody sleeps.
    """
    field = Field.of(3000, SOURCES, SUCCESS, seed)
    never = field.play(cell_of(learn))
    asleep = (np.arange(3000)[:, None] + np.random.default_rng(seed).integers(period, size=4)) % period >= awake
    field.success[:, :4][asleep] = 0
    reached = field.play(cell_of(learn))
    if whose == "others":
        return reached[1000:, 4:].mean() / never[1000:, 4:].mean()
    told = field.play(
        cell_of(learn), lambda report: setattr(report, "empty_source_ids", np.flatnonzero(asleep[report.slot]))
    )
    return reached[1000:, :4].mean() / told[1000:, :4].mean()


def failure(seed, types, slots, learn="no", sources=SOURCES, delay=0):
    """The age in `slots` when these types fail from slot 500 to 1,500, over the age when the gateway reports that."""
    field = Field.of(2100, sources, SUCCESS, seed, delay=delay)
    field.success[500:1500, :, types] = 0
    usable = [m for m in (0, 0, 1, 1) if m not in types]

    def edit(report):
        if 500 <= report.slot < 1500:
            report.usable_channel_types, report.usable_instances = usable, [0, 1][: len(usable)]

    cell = cell_of(learn, sources)
    return field.play(cell)[slots].mean() / field.play(cell, edit)[slots].mean()


def less_feedback(seed, success=(0.9, 0.1), **settings):
    """The age with the feedback that `settings` describe, over the age with every outcome."""
    delay = settings.pop("delay", 0)
    fields = (Field.of(3000, SOURCES, success, seed, delay=delay, **each) for each in (settings, {}))
    reached, reference = (field.play(cell_of("source"))[1500:].mean() for field in fields)
    return reached / reference


def retransmitted(seed, learn):
    """A source's age when HARQ reports a NACK and 8 slots later an ACK, over its age when only the ACK is reported."""
    field = Field.of(3000, SOURCES, SUCCESS, seed)
    field.success[:, 0] = 0.05

    def age(first):
        def send(slot, source, *rest):
            made, told = field.send(slot, source, *rest)
            return (slot, [*first, (8, ACK, 0)]) if source == 0 and made is None else (made, told)

        return field.play(cell_of(learn), send=send)[1000:, 0].mean()

    return age([(0, NACK, 0)]) / age([])


DURING = slice(600, 1500)
AFTER = slice(1600, 2100)
# Each case is a function that gives a ratio of ages, its settings, and the limit on the ratio.
QUICK = {
    # A real loss, of 1.75 on average: until it delivers, a weak link is backed off like an absent device. Seeds stray
    # from that by 0.25.
    "a weak link": (weak_link, {"learn": "group"}, 2.5),
    "sleepers": (sleepers, {"whose": "own"}, 1.6),
    "the best type fails": (failure, {"types": [0], "slots": DURING}, 1.1),
    "the best type returns": (failure, {"types": [0], "slots": AFTER}, 1.1),
    "a blackout": (failure, {"types": [0, 1], "slots": AFTER}, 1.1),
    "only ACKs": (less_feedback, {"told": (ACK,)}, 1.05),
    "HARQ": (retransmitted, {"learn": "no"}, 1.25),
}
SLOW = {
    "a weak link, given as good": (weak_link, {"learn": "no", "onset": 500}, 2.5),
    "a weak link, learned alone": (weak_link, {"learn": "source"}, 2),
    "a link that is unlike its group's, by type": (weak_link, {"learn": "no", "success": (0.05, 0.9)}, 1.05),
    "a weak link, recovered": (weak_link_recovers, {"learn": "group"}, 1.2),
    "sleepers, for the others": (sleepers, {"whose": "others"}, 1.2),
    "sleepers, learned alone": (sleepers, {"whose": "own", "learn": "source"}, 1.6),
    "the best type fails, with late feedback": (failure, {"types": [0], "slots": DURING, "delay": 4}, 1.1),
    "the best type fails, learned": (failure, {"types": [0], "slots": DURING, "learn": "source"}, 1.1),
    "the best type fails, in a small cell": (failure, {"types": [0], "slots": DURING, "sources": 4}, 1.15),
    "the best type returns, learned": (failure, {"types": [0], "slots": AFTER, "learn": "group"}, 1.1),
    "a blackout, learned": (failure, {"types": [0, 1], "slots": AFTER, "learn": "source", "delay": 4}, 1.1),
    "a blackout, of a learned group": (failure, {"types": [0, 1], "slots": AFTER, "learn": "group"}, 1.1),
    "a blackout, of a small cell": (failure, {"types": [0, 1], "slots": slice(1520, 2100), "sources": 4}, 1.1),
    "only ACKs, late": (less_feedback, {"told": (ACK,), "delay": 5}, 1.05),
    "only ACKs, and ages": (less_feedback, {"told": (ACK,), "ages": True, "delay": 2}, 1.05),
    "only NACKs, and ages": (less_feedback, {"told": (NACK,), "ages": True}, 1.05),
    "every outcome, and ages": (less_feedback, {"ages": True, "delay": 3}, 1.03),
    "HARQ, learned alone": (retransmitted, {"learn": "source"}, 1.25),
}
CASES = QUICK | SLOW


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_the_age_under_each_trouble_is_near_its_reference(name):
    case, settings, most = CASES[name]
    assert case(0, **settings) < most


def idle_core(slots=10, **fields):
    """A cell after `slots` slots, whose only source, 7, has never been granted."""
    core = Core(make_cell([1, 1], group([7], **{"success": [0.5, 0.5], **fields})))
    for slot in range(slots):
        decide(core, slot, empty_source_ids=[7])
    return core


def test_an_ack_after_a_nack_credits_the_delivery_once():
    core = idle_core(1)
    decide(core, 5)
    decide(core, 6, **outcomes((5, 7, NACK)), empty_source_ids=[7])
    decide(core, 14, **outcomes((5, 7, ACK), (5, 7, ACK)), sample_ages=[2, 0], empty_source_ids=[7])
    assert (ages(core), counter(core, "stray_outcomes")) == ({7: 11}, 1)


@pytest.mark.parametrize(("types", "age", "trials"), [([1, 1], 3, [0, 1]), ([], 11, [0, 0])])
def test_a_transmission_that_we_did_not_grant_counts_once_if_its_type_is_told(types, age, trials):
    core = idle_core(success=None)
    decide(core, 10, **outcomes((7, 7, ACK), (7, 7, ACK)), outcome_channel_types=types, empty_source_ids=[7])
    assert ages(core) == {7: age}
    assert core.snapshot().trials[0] == pytest.approx(trials, abs=0.01)
    assert total(core, "grants") == total(core, "ack") == sum(trials)


def test_an_outcome_counts_for_the_type_that_was_really_used():
    core = idle_core(success=None)
    ((_, granted_on, _),) = decide(core, 10)
    decide(core, 11, **outcomes((10, 7, NACK)), outcome_channel_types=[1 - granted_on], empty_source_ids=[7])
    assert core.snapshot().trials[0].round().tolist() == [granted_on, 1 - granted_on]


def troubled_core():
    """A cell in which source 0 never gets through, 1 has nothing to send, 2 is on a weak link, and 3 is healthy."""
    core = Core(make_cell([1], group([0, 1, 3], [0.9]), group([2], [0.001])))
    told = []
    for slot in range(300):
        assignment = decide(core, slot, **outcomes(*told), empty_source_ids=[2] * (slot > 5))
        told = [(slot, source, (NACK, NOT_SENT, NACK, ACK)[source]) for source, _, _ in assignment]
    return core


def test_each_stale_source_has_its_reason():
    core = troubled_core()
    reasons = {each.source_id: each.reason for each in core.stalest(9)}
    assert reasons == {0: Reason.DEAD, 1: Reason.NOTHING_TO_SEND, 2: Reason.BAD_LINK, 3: Reason.WAITING}
    assert {each.source_id for each in core.stalest(3)} == {0, 1, 2}
    assert core.dead_sources() == {0}


def test_a_join_of_a_dead_source_is_a_sign_of_life():
    core = troubled_core()
    decide(core, 300, joined_source_ids=[0], joined_groups=[0])
    assert not dead(core)


def test_the_histogram_of_ages_follows_each_group_through_an_update():
    core = Core(make_cell([1], group([1], [0.9]), group([2], [0.9])))
    for slot in range(400):
        decide(core, slot, age_source_ids=[1, 2], ages=[4, 600], usable_channel_types=[])
    before = core.summary()
    core.finish_change(core.begin_change(core.cell.replace(groups=core.cell.groups[::-1]), True)())
    assert before.age_counts.argmax(axis=1).tolist() == [3, 16]
    assert (before.age_count_sums / before.age_counts.sum(axis=1)).tolist() == [4, 600]
    assert core.summary().age_counts.tolist() == before.age_counts[::-1].tolist()
