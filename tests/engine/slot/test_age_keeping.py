"""The engine's count of each source's age and of its grants in flight, under any reports."""

from collections import Counter, defaultdict

import numpy as np
import pytest

from scheduler.engine.core import Core
from scheduler.model.messages import Substitution
from tests.engine.gateway import (
    ACK,
    FEASIBLE_POLICIES,
    NACK,
    NOT_SENT,
    ages,
    assert_feasible,
    by_source,
    counter,
    dead,
    decide,
    granted,
    group,
    make_cell,
    outcomes,
    total,
)


def lone_source(slots=0, **settings):
    """Source 7 on one instance, granted in each of the first `slots` slots."""
    core = Core(make_cell([1], group([7], [0.5]), **settings))
    for slot in range(slots):
        assert granted(decide(core, slot)) == [7]
    return core


class Model:
    """The contract's rules for ages and grants, in plain Python."""

    def __init__(self, cell, first_slot):
        self.expiry = cell.grant_expiry_slots
        self.groups = {source: place for place, each in enumerate(cell.groups) for source in each.source_ids}
        self.generation_times = dict.fromkeys(self.groups, first_slot - 1)
        self.reported = {}  # The slot of each source's last reported age.
        self.in_flight = set()  # The grants without an outcome, as (slot, source).
        self.counts = Counter()
        self.nacks = defaultdict(list)

    def apply(self, slot, fields, sample_ages):
        self.in_flight = {(sent, source) for sent, source in self.in_flight if slot - sent <= self.expiry}
        for source in fields["left_source_ids"]:
            self.counts["stray_removals"] += int(source not in self.groups)
            self.groups.pop(source, None)
            self.generation_times.pop(source, None)
            self.reported.pop(source, None)
            self.nacks.pop(source, None)
            self.in_flight = {grant for grant in self.in_flight if grant[1] != source}
        for source, position in zip(fields["joined_source_ids"], fields["joined_groups"], strict=True):
            self.groups[source] = position
            self.generation_times.setdefault(source, slot - 1)
        for each in fields["substitutions"]:
            self.in_flight = {grant for grant in self.in_flight if grant[0] != each.slot}
            if slot - each.slot <= self.expiry:
                self.in_flight |= {(each.slot, source) for source in each.source_ids if source in self.groups}
        columns = fields["outcome_slots"], fields["outcome_source_ids"], fields["outcomes"], sample_ages
        for sent, source, outcome, sample_age in zip(*columns, strict=True):
            nacks = self.nacks[source]
            if (sent, source) in self.in_flight:
                self.in_flight.remove((sent, source))
                if outcome == NACK:
                    nacks[:] = [sent, *nacks[:15]]
            elif outcome == ACK and sent in nacks and slot - sent <= self.expiry:
                nacks[nacks.index(sent)] = None
            else:
                self.counts["expired_outcomes" if slot - sent > self.expiry else "stray_outcomes"] += 1
                continue
            if outcome == ACK and sent >= self.reported.get(source, 0):
                self.generation_times[source] = max(self.generation_times[source], sent - sample_age)

    def report_age(self, slot, source, age):
        self.generation_times[source] = slot - age
        self.reported[source] = slot


@pytest.mark.parametrize("first_slot", [100, 2**64 - 5000])
@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
def test_ages_and_grants_follow_a_plain_model_whatever_the_gateway_reports(policy, first_slot):
    random, counts = np.random.default_rng([FEASIBLE_POLICIES.index(policy), first_slot]), [2, 1, 3]
    pool = [*range(30), *range(2**64 - 30, 2**64)]
    instances = [(m, instance) for m, count in enumerate(counts) for instance in range(count)]
    groups = group(pool[:4], [0.9, 0.0, 0.9]), group(pool[4:6], None), group(pool[-2:], None, learn="source", weight=3)
    cell = make_cell(counts, *groups, policy=policy, grant_expiry_slots=12, epoch_slots=20)
    core, model, pending, slot = Core(cell), Model(cell, first_slot), [], first_slot

    def some(values, probability):
        return [value for value in values if random.random() < probability]

    def send(sent, sources):
        for source in sources:
            # None, one or two copies: lost, plain or duplicated.
            for _ in range(random.choice(3, p=[0.1, 0.8, 0.1])):
                # Some sources never deliver, so that they die and are probed.
                outcome = int(random.choice([ACK, NACK, NOT_SENT], p=[0.6, 0.3, 0.1])) if source % 4 else NACK
                pending.append((sent + int(random.integers(1, 16)), (sent, source, outcome)))

    for _ in range(500):
        due = [triple for time, triple in pending if time <= slot]
        pending[:] = [each for each in pending if each[0] > slot]
        due += [(slot + int(random.integers(-3, 3)), source, ACK) for source in some(pool, 0.005)]
        due = [due[place] for place in random.permutation(len(due))]
        joined, substitutes = some(pool, 0.01), some(pool, 0.05)
        replaced = some([slot - int(random.integers(1, 16))], 0.1)
        fields = {
            **outcomes(*due),
            "left_source_ids": some(pool, 0.01) * 2,
            "joined_source_ids": joined,
            "joined_groups": random.integers(0, 3, len(joined)).tolist(),
            "substitutions": [Substitution(sent, substitutes, [2] * len(substitutes)) for sent in replaced],
        }
        sample_ages = random.choice([0, 0, 0, 2, 30], len(due)).tolist()
        model.apply(slot, fields, sample_ages)
        reported = {source: int(random.integers(1, 40)) for source in some(model.groups, 0.02)}
        for source, age in reported.items():
            model.report_age(slot, source, age)
        empty, usable = some(model.groups, 0.1), instances
        if random.random() < 0.4:
            usable = some(instances[::-1], 0.4)
            fields |= {"usable_channel_types": [m for m, _ in usable], "usable_instances": [i for _, i in usable]}
        fields |= {"age_source_ids": list(reported), "ages": list(reported.values()), "empty_source_ids": empty}

        assignment = decide(core, slot, sample_ages=sample_ages, **fields)

        assert_feasible(assignment, counts)
        for source, m, instance in assignment:
            assert (m, instance) in usable
            assert source not in empty
            assert (model.groups[source], m) != (0, 1)
            model.in_flight.add((slot, source))
        assert ages(core) == {
            source: slot - generation_time for source, generation_time in model.generation_times.items()
        }
        assert by_source(core, "groups") == model.groups
        assert counter(core, "grants_in_flight") == len(model.in_flight)
        assert counter(core, "dead_sources") == len(dead(core))
        send(slot, granted(assignment))
        for sent in replaced:
            send(sent, substitutes)
        if random.random() < 0.02:
            core.finish_change(core.begin_change(cell, True)())
        slot += int(random.choice([1, 1, 1, 2, 7]))

    assert {name: counter(core, name) for name in model.counts} == model.counts
    closed = sum(total(core, name) for name in ("ack", "nack", "not_sent", "expired"))
    assert total(core, "grants") == closed + len(model.in_flight)


def test_a_source_starts_at_age_one_and_ages_with_the_slot_numbers():
    core = lone_source()
    decide(core, 1000)
    assert ages(core) == {7: 1}
    decide(core, 1500)
    assert ages(core) == {7: 501}


@pytest.mark.parametrize(("sent", "age"), [(9, 1), (4, 6)])
def test_an_ack_credits_the_slot_of_its_transmission(sent, age):
    core = lone_source(10)
    decide(core, 10, **outcomes((sent, 7, ACK)))
    assert ages(core) == {7: age}


def test_an_older_ack_does_not_undo_a_newer_one():
    core = lone_source(10)
    decide(core, 10, **outcomes((8, 7, ACK), (2, 7, ACK)))
    assert ages(core) == {7: 2}


@pytest.mark.parametrize(("sample_age", "age"), [(3, 4), (50, 11), (2**64 - 1, 11)])
def test_a_delivery_leaves_the_age_of_its_sample_unless_a_fresher_one_is_there(sample_age, age):
    core = lone_source(10)
    decide(core, 10, **outcomes((9, 7, ACK)), sample_ages=[sample_age])
    assert ages(core) == {7: age}


@pytest.mark.parametrize(("slot", "age", "expired"), [(5, 5, 0), (6, 7, 1)])
def test_an_outcome_counts_until_its_grant_expires(slot, age, expired):
    core = lone_source(1, grant_expiry_slots=5)
    decide(core, slot, **outcomes((0, 7, ACK)))
    assert (ages(core)[7], counter(core, "expired_outcomes"), total(core, "expired")) == (age, expired, expired)


@pytest.mark.parametrize("age", [2, 400])
def test_a_reported_age_overrules_the_count_and_earlier_acks(age):
    core = lone_source(10)
    decide(core, 10, age_source_ids=[7], ages=[age])
    decide(core, 11, **outcomes((9, 7, ACK)))
    assert ages(core) == {7: age + 1}


def test_an_age_as_of_an_earlier_slot_has_grown_since():
    core = lone_source(10)
    decide(core, 10, age_source_ids=[7], ages=[2], ages_slot=6)
    assert ages(core) == {7: 6}


def test_an_age_as_of_an_earlier_slot_yields_to_a_later_ack():
    core = lone_source(10)
    decide(core, 10, **outcomes((6, 7, ACK)), age_source_ids=[7], ages=[50], ages_slot=6)
    assert ages(core) == {7: 4}


def test_an_age_as_of_an_earlier_slot_yields_to_a_later_age():
    core = lone_source(10)
    decide(core, 10, age_source_ids=[7], ages=[3])
    decide(core, 11, age_source_ids=[7], ages=[50], ages_slot=8)
    assert ages(core) == {7: 4}


def test_a_substitution_replaces_the_grants_of_its_slot():
    core = Core(make_cell([1], group([1, 2], [0.5])))
    decide(core, 0, age_source_ids=[1, 2], ages=[90, 20])
    decide(core, 1, substitutions=[Substitution(0, [2], [0])], **outcomes((0, 1, ACK), (0, 2, ACK)))
    assert ages(core) == {1: 91, 2: 1}
    assert (counter(core, "stray_outcomes"), total(core, "not_sent")) == (1, 1)


def test_a_substitution_may_fill_a_slot_that_was_never_asked():
    core = lone_source(1)
    decide(core, 9, substitutions=[Substitution(6, [7], [0])], **outcomes((6, 7, ACK)))
    assert ages(core) == {7: 3}


def test_restarted_numbering_keeps_ages_and_gives_up_grants():
    core = lone_source(10)
    decide(core, 5, restart=True, **outcomes((4, 7, ACK)))
    assert ages(core) == {7: 11}
    assert (total(core, "expired"), counter(core, "stray_outcomes")) == (10, 1)
    decide(core, 6, **outcomes((5, 7, ACK)))
    assert ages(core) == {7: 1}


def test_a_grant_in_flight_lets_a_slightly_younger_source_go_next():
    core = Core(make_cell([1], group([1, 2], [0.9])))
    assert granted(decide(core, 0, age_source_ids=[1, 2], ages=[20, 15])) == [1]
    assert granted(decide(core, 1)) == [2]
    assert granted(decide(core, 2, **outcomes((0, 1, NACK)))) == [1]


def test_a_source_whose_samples_are_always_old_does_not_hold_the_channel():
    core, served, last = Core(make_cell([1], group(range(4), [1.0]))), Counter(), []
    decide(core, 0, age_source_ids=[0], ages=[100])
    for slot in range(1, 600):
        fields = outcomes(*((slot - 1, source, ACK) for source in last))
        last = granted(decide(core, slot, **fields, sample_ages=[40 * (source == 0) for source in last]))
        served.update(last)
    assert served[0] == pytest.approx(150, abs=30)
