"""How the engine finds, probes and revives sources that no longer deliver."""

import dataclasses

import numpy as np
import pytest

from scheduler.engine.core import Core
from scheduler.engine.planning import quick_bound
from tests.engine.gateway import (
    FEASIBLE_POLICIES,
    Gateway,
    counter,
    dead,
    decide,
    granted,
    grants_to,
    group,
    make_cell,
)

# Success probabilities on the two channel types.
LIVING = [0.8, 0.5]
SILENT = [0.0, 0.0]


def after_a_death(learn="no", delay=0, **settings):
    """A gateway with eight sources, 300 slots after source 0 has stopped delivering."""
    cell = make_cell([1, 1], group(range(8), LIVING if learn == "no" else None, learn=learn), **settings)
    gateway = Gateway(cell, [LIVING], delay=delay)
    gateway.run(800)
    gateway.success[0] = SILENT
    gateway.run(300)
    return gateway


@pytest.mark.parametrize("delay", [0, 6])
@pytest.mark.parametrize("learn", ["no", "group", "source"])
def test_a_dead_source_is_probed_at_a_falling_rate_and_served_soon_after_it_returns(learn, delay):
    gateway = after_a_death(learn, delay)
    assert dead(gateway.core) == {0}
    early, _, late = (grants_to(gateway.run(slots), 0) for slots in (500, 1000, 500))
    # The wait grows as the root of the silence, which is about four times as long in the later stretch.
    assert 1 <= late < 0.7 * early < 70

    gateway.success[0] = LIVING
    gateway.run(700)
    assert not dead(gateway.core)
    gateway.run(500)
    assert gateway.mean_age([0]) < 1.25 * gateway.mean_age(range(1, 8))


@pytest.mark.parametrize("policy", FEASIBLE_POLICIES)
def test_a_dead_source_costs_the_others_next_to_nothing(policy):
    gateway = after_a_death(policy=policy)
    without = Gateway(make_cell([1, 1], group(range(7), LIVING), policy=policy))
    gateway.run(1500)
    without.run(1500)
    assert gateway.mean_age(range(1, 8)) < 1.06 * without.mean_age()


@pytest.mark.parametrize(("given", "learn"), [([0.02], "no"), (None, "group"), (None, "source")])
def test_a_weak_source_is_seldom_taken_for_dead(given, learn):
    cell = make_cell([2], group([0], given, learn=learn), group([1, 2], [0.9]))
    gateway = Gateway(cell, [[0.02], [0.9]])
    # Only its first deliveries tell a learned link from a dead one.
    gateway.run(1500)
    probes = counter(gateway.core, "probes")
    grants = grants_to(gateway.run(5000), 0)
    # A source that was lucky a few times in a row passes for dead in its next long run, until it delivers.
    assert counter(gateway.core, "probes") - probes <= (0 if given else 0.06 * grants)
    assert gateway.mean_age([0]) < 100


def test_a_source_that_was_never_heard_is_labelled_dead_in_the_end():
    gateway = Gateway(make_cell([2], group([0], None), group([1], [0.9])), [[0.0], [0.9]])
    gateway.run(1200)
    assert dead(gateway.core) == {0}


def test_probes_try_every_type_that_may_reach_the_source():
    gateway = Gateway(make_cell([1, 1, 1], group([0], [0.9, 0.0, 0.3])), [[0.0] * 3])
    gateway.run(50)
    assert dead(gateway.core) == {0}
    assert set(gateway.run(500)) == {(0, 0), (0, 2)}


def test_a_source_that_lost_only_its_best_type_is_heard_on_another():
    gateway = Gateway(make_cell([1, 1], group([0], [0.9, 0.8])), [[0.0, 0.8]])
    gateway.run(1000)
    assert gateway.mean_age() < 40


def test_a_dead_source_with_nothing_to_send_is_not_probed():
    assert grants_to(after_a_death().run(600, empty_source_ids=[0]), 0) == 0


def test_every_dead_source_is_probed_even_when_probes_fill_the_channel():
    cell = make_cell([1], group(range(60), [0.1]))
    core = Core(cell, snapshot=dataclasses.replace(Core(cell).snapshot(), dead=np.ones(60, bool)))
    assert {source for slot in range(1500) for source in granted(decide(core, slot))} == set(range(60))


@pytest.mark.parametrize("count", [1, 4])
def test_probes_leave_the_living_a_large_share_when_nearly_all_sources_are_dead(count):
    cell = make_cell([count], group(range(1000), [0.1]))
    core = Core(cell, snapshot=dataclasses.replace(Core(cell).snapshot(), dead=np.arange(1000) >= 4))
    grants = np.concatenate([decide(core, slot).source_ids for slot in range(8000 // count)])
    to_living = grants < 4
    # Restored dead sources start at the longest backoff, so the living get all of the first 1,000 grants.
    assert 0.5 < to_living[:4000].mean() < 0.85
    # Once the probes have set in, the 4 living sources keep a large share, and the 996 dead ones still get theirs.
    assert 0.25 < to_living[4000:].mean() < 0.7


def test_a_fresher_reported_age_revives_a_source():
    gateway = after_a_death()
    decide(gateway.core, gateway.slot, age_source_ids=[0], ages=[2])
    assert not dead(gateway.core)


def test_ages_alone_reveal_a_death():
    core = Core(make_cell([1], group([0], [0.9])))
    for slot in range(30):
        decide(core, slot, age_source_ids=[0], ages=[slot + 1])
    assert dead(core) == {0}


def test_a_dead_source_that_leaves_and_joins_again_starts_alive():
    gateway = after_a_death()
    decide(gateway.core, gateway.slot, left_source_ids=[0], joined_source_ids=[0], joined_groups=[0])
    assert not dead(gateway.core)
    assert counter(gateway.core, "dead_sources") == 0


def test_the_summary_and_the_bound_leave_the_dead_out():
    core = after_a_death().core
    without = Core(make_cell([1, 1], group(range(7), LIVING)))
    summary = core.summary()
    assert summary.living.tolist() == [7]
    assert summary.max_age < 30
    assert quick_bound(core.demand()).total_age == pytest.approx(quick_bound(without.demand()).total_age, rel=1e-4)
