"""Sources that are overdue, and the order of the stalest."""

import os

import numpy as np
import pytest

from scheduler import Engine
from scheduler.engine.core import Core
from scheduler.engine.diagnostics.summary import Reason
from tests.engine.field import Field
from tests.engine.gateway import ACK, decide, group, make_cell

SEED = int(os.environ.get("SWIM_TEST_SEED", "0"))
SLOTS = 4000
# Source 0 generates no sample between these two slots.
IDLE_FROM = 1000
IDLE_UNTIL = 3600


def flagged(field, cell, edit=lambda report: None, **options):
    """Play the field. Returns, for every 20th slot, the set of overdue sources and the stalest source."""
    engine = Engine(cell)
    seen = {}

    def observe(report):
        edit(report)
        if report.slot % 20 == 0:
            seen[report.slot] = engine._core.overdue_sources(), engine._core.stalest(1)[0]

    field.play(engine, observe, **options)
    return seen


@pytest.mark.parametrize("timestamps", [True, False])
@pytest.mark.parametrize("kind", ["declared", "learned", "random", "fresh"])
def test_a_sensor_that_stops_sampling_is_overdue_until_it_resumes_and_healthy_ones_never_are(kind, timestamps):
    random, field = np.random.default_rng(SEED), Field.of(SLOTS, 8, [0.8], SEED, delay=2, sample_ages=timestamps)
    gaps = {"random": random.exponential(10, SLOTS), "fresh": np.ones(SLOTS)}.get(kind, np.full(SLOTS, 20))
    field.sample_at(0, np.array([time for time in gaps.cumsum() if not IDLE_FROM < time < IDLE_UNTIL]))
    for source, mean in enumerate((3, 30, 150, 1500), 1):
        field.sample_at(source, random.exponential(mean, SLOTS).cumsum())
    field.sample_at(5, np.arange(7, SLOTS, 900))
    field.sample_at(6, np.array([100, 105, 110, 3900]))
    first = group([0], [0.8], sample_period=20 if kind == "declared" else None)
    seen = flagged(field, make_cell([3], first, group(range(1, 8), [0.8])))
    assert all(overdue <= {0} for overdue, _ in seen.values())
    assert not any(seen[slot][0] for slot in seen if slot < IDLE_FROM + 100 or slot > IDLE_UNTIL + 200)
    overdue, stalest = seen[IDLE_FROM + (2400 if kind == "random" else 500)]
    assert (overdue, stalest.source_id, stalest.reason) == ({0}, 0, Reason.OVERDUE)


@pytest.mark.parametrize("sign", ["repeats", "listed as empty"])
def test_a_stuck_sensor_is_overdue_whatever_the_gateway_says_of_it(sign):
    field = Field.of(1000, 2, [1.0])
    field.sample_at(0, np.arange(0, 500, 20))
    field.sample_at(1, np.arange(5, 1000, 20))

    def repeat(slot, source, *_):
        generation_time = max(field.made[slot, source], 0)
        return generation_time, [(0, ACK, slot - generation_time)]

    def list_as_empty(report):
        report.empty_source_ids = np.flatnonzero(report.slot - field.made[report.slot] > 3)

    options = {"send": repeat} if sign == "repeats" else {"edit": list_as_empty}
    seen = flagged(field, make_cell([1], group([0, 1], [1.0], sample_period=20)), **options)
    assert (seen[600][0], seen[900][0]) == (set(), {0})


@pytest.mark.parametrize(("key", "first"), [("sample_period", 200), ("age_limit", 200), ("weight", 199)])
def test_the_stalest_are_those_furthest_past_their_period_or_limit(key, first):
    core = Core(make_cell([1], group(range(200), [0.9], **{key: 1000}), group([200], [0.9], **{key: 10})))
    decide(core, 0, age_source_ids=range(201), ages=[*range(700, 900), 30])
    assert core.stalest(3)[0].source_id == first
    assert [each.age for each in core.stalest(3)][1:] == ([899, 898] if first == 200 else [898, 897])
