import dataclasses
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scheduler.engine.core import Core
from scheduler.engine.engine import Engine
from scheduler.errors import InputError
from scheduler.model.messages import Report
from tests.engine.gateway import (
    ACK,
    Gateway,
    ages,
    arrays_of,
    by_source,
    dead,
    decide,
    granted,
    group,
    make_cell,
    outcomes,
)

NEAR, FAR = group([1, 2], [0.9, 0.0], name="near"), group([3, 4], [0.0, 0.6], name="far")


def started_engine():
    """An engine in which sources 1 and 3 have a grant in flight for slot 0."""
    engine = Engine(make_cell([1, 1], NEAR, FAR))
    assert granted(engine.decide(Report(0, age_source_ids=[1, 2, 3, 4], ages=[20, 10, 40, 30]))) == [1, 3]
    return engine


def experienced_gateway():
    """A gateway after 400 slots of a cell with all three learning modes, in which source 0 is labelled dead."""
    groups = group([0, 1], [0.9, 0.4]), group([2, 3], None), group([4, 5], None, learn="source")
    gateway = Gateway(make_cell([1, 1], *groups), [[0.9, 0.4], [0.2, 0.8], [0.7, 0.1]])
    gateway.success[0] = [0.0, 0.0]
    gateway.run(400)
    assert dead(gateway.core) == {0}
    return gateway


def change(core, cell, keep_sources=False):
    core.finish_change(core.begin_change(cell, keep_sources)())


class HeldExecutor(Executor):
    """An executor that runs a piece of work only when `release` is called."""

    def __init__(self):
        self.held = []

    def submit(self, work):
        self.held.append((Future(), work))
        return self.held[-1][0]

    def release(self):
        future, work = self.held.pop()
        future.set_result(work())


def test_a_source_that_moves_keeps_its_age_and_its_grant_and_takes_its_new_links():
    engine = started_engine()
    assignment = engine.decide(Report(1, joined_source_ids=[1], joined_groups=[1], empty_source_ids=[3, 4]))
    assert (1, 1, 0) in list(assignment)
    assert ages(engine)[1] == 21
    engine.decide(Report(2, **outcomes((0, 1, ACK))))
    assert ages(engine)[1] == 2


def test_a_source_that_leaves_and_joins_in_one_report_starts_anew():
    engine = started_engine()
    engine.decide(Report(5, left_source_ids=[1], joined_source_ids=[1], joined_groups=[0], **outcomes((0, 1, ACK))))
    assert ages(engine)[1] == 1


def test_many_joins_at_once_keep_the_ages_and_grants_of_the_others():
    engine = started_engine()
    engine.decide(Report(1, joined_source_ids=range(100, 1100), joined_groups=[0] * 1000, **outcomes((0, 3, ACK))))
    assert ages(engine) == {1: 21, 2: 11, 3: 1, 4: 31} | dict.fromkeys(range(100, 1100), 1)


@pytest.mark.parametrize("learn", ["no", "source"])
def test_endless_churn_leaves_the_size_of_the_arrays_flat(learn):
    core, sizes = Core(make_cell([2], group(range(20), [0.5], learn=learn), grant_expiry_slots=8)), set()
    for slot in range(3000):
        decide(core, slot, left_source_ids=[slot], joined_source_ids=[slot + 20], joined_groups=[0])
        sizes.add(sum(array.nbytes for array in arrays_of(core.state)) + core.table_bytes)
    assert len(sizes) == 1
    assert set(ages(core)) == set(range(3000, 3020))
    assert np.count_nonzero(core.state.sources.buckets >= 0) == 20
    assert core.state.grants.head["used"] <= 18


def test_endless_updates_leave_the_size_of_the_arrays_flat():
    cell = make_cell([2], group(range(5), [0.5]), grant_expiry_slots=4)
    core, sizes = Core(cell), []
    for slot in range(40):
        decide(core, slot)
        change(core, cell)
        sizes.append(sum(array.nbytes for array in arrays_of(core.state)))
    assert sizes[-1] == sizes[10]


def test_an_update_keeps_the_ages_and_grants_of_sources_that_stay():
    engine = started_engine()
    engine.update(make_cell([2, 3], group([3, 9], [0.5, 0.5], weight=2), group([2], None), policy="max-weight"))
    assignment = engine.decide(Report(1, **outcomes((0, 1, ACK), (0, 3, ACK))))
    assert ages(engine) == {2: 11, 3: 1, 9: 1}
    assert granted(assignment) == [2, 3, 9]
    assert engine.cell.policy == "max-weight"


def test_an_update_that_keeps_sources_matches_groups_by_name():
    engine = started_engine()
    engine.decide(Report(1, joined_source_ids=[8], joined_groups=[1]))
    engine.update(make_cell([1, 1], group([77], [0.5, 0.5], name="new"), FAR), keep_sources=True)
    assert by_source(engine, "groups") == {3: 1, 4: 1, 8: 1}


def test_an_update_may_retire_a_type_with_grants_in_flight():
    engine = started_engine()
    engine.update(make_cell([0, 1], NEAR, FAR))
    assert list(engine.decide(Report(1, **outcomes((0, 1, ACK)), empty_source_ids=[3]))) == [(4, 1, 0)]
    assert ages(engine)[1] == 1


def test_an_update_may_not_remove_a_channel_type():
    engine = started_engine()
    with pytest.raises(InputError, match="channel types must stay"):
        engine.update(make_cell([1], group([1], [0.5])))
    assert ages(engine) == {1: 20, 2: 10, 3: 40, 4: 30}


def test_an_update_keeps_estimates_and_dead_labels_in_any_order_of_groups():
    core = experienced_gateway().core
    before = core.snapshot()
    change(core, core.cell.replace(groups=core.cell.groups[::-1]))
    assert_array_equal(core.snapshot().estimates, before.estimates[[2, 1, 0, 3, 4]])
    assert dead(core) == {0}


def test_a_new_prior_replaces_the_estimates_of_a_group():
    core = experienced_gateway().core
    change(core, make_cell([1, 1], group([0], [0.9, 0.4]), group([2, 3], [0.9, 0.1], learn="group")))
    assert core.snapshot().estimates[1].argmax() == 0


def test_slots_decided_while_an_update_is_prepared_are_not_lost():
    core = Core(make_cell([1, 1], NEAR, group([3, 4], None, name="far", learn="source")))
    prepare = core.begin_change(core.cell.replace(groups=core.cell.groups[::-1]), True)
    decide(core, 0, left_source_ids=[3], joined_source_ids=[8], joined_groups=[1], empty_source_ids=[1, 2, 4])
    core.finish_change(prepare())
    decide(core, 4, **outcomes((0, 8, ACK)))
    assert ages(core) == {1: 5, 2: 5, 4: 5, 8: 4}
    assert by_source(core, "groups") == {1: 1, 2: 1, 4: 0, 8: 0}


def test_slots_go_on_while_a_refresh_runs_elsewhere():
    executor = HeldExecutor()
    engine = Engine(make_cell([1, 1], NEAR, FAR, epoch_slots=5, initial_costs=[50, 50]), executor=executor)
    assert all(len(engine.decide(Report(slot))) == 2 for slot in range(30))
    assert len(executor.held) == 1
    assert engine.snapshot().dual_costs.tolist() == [50, 50]
    executor.release()
    engine.decide(Report(30))
    assert (engine.snapshot().dual_costs < 50).all()


def test_a_cell_that_waits_for_its_refresh_does_not_use_the_executor():
    executor = HeldExecutor()
    cell = make_cell([1, 1], NEAR, FAR, epoch_slots=1, initial_costs=[50, 50], wait_for_refresh=True)
    engine = Engine(cell, executor=executor)
    engine.decide(Report(0))
    assert not executor.held
    assert (engine.snapshot().dual_costs < 50).all()


def test_a_refresh_that_began_before_an_update_is_dropped():
    executor = HeldExecutor()
    engine = Engine(make_cell([1, 1], NEAR, FAR, epoch_slots=1), executor=executor)
    engine.decide(Report(0))
    engine.update(make_cell([1, 1], FAR, NEAR))
    executor.release()
    assert {(source > 2, m) for source, m, _ in engine.decide(Report(1))} == {(False, 0), (True, 1)}


def test_costs_catch_up_within_two_epochs_when_the_population_grows():
    core = Core(make_cell([1], group(range(4), [0.8])))
    decide(core, 0, joined_source_ids=range(4, 40), joined_groups=[0] * 36)
    for slot in range(1, 50):
        decide(core, slot)
    assert_allclose(core.dual_costs, Core(make_cell([1], group(range(40), [0.8]))).dual_costs, rtol=0.05)


def test_a_restored_cell_knows_what_the_snapshot_knew():
    core = experienced_gateway().core
    decide(core, 400, left_source_ids=[4], joined_source_ids=[2**64 - 1], joined_groups=[2])
    saved = core.snapshot()
    restored = Core(core.cell, snapshot=saved).snapshot()
    assert_array_equal(restored.source_ids, saved.source_ids)
    for field in dataclasses.fields(saved):
        assert_allclose(getattr(restored, field.name), getattr(saved, field.name), rtol=1e-5)


def test_a_restored_cell_goes_on_from_its_ages_at_any_slot():
    core = experienced_gateway().core
    restored = Core(core.cell, snapshot=core.snapshot())
    decide(restored, 3)
    assert ages(restored) == {source: age + 1 for source, age in ages(core).items()}


def test_a_restored_cell_need_not_learn_again_and_still_probes_its_dead_sources():
    gateway = experienced_gateway()
    gateway.core = Core(gateway.core.cell, snapshot=gateway.core.snapshot())
    gateway.success[0] = [0.9, 0.4]
    grants = gateway.run(100)
    assert grants[2, 1] + grants[3, 1] > 10 * (grants[2, 0] + grants[3, 0])
    assert not dead(gateway.core)
