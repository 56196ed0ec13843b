"""The status RPC and the metrics, compared with what a gateway saw for itself."""

import collections
import os
import random

import pytest

from scheduler import Group, Outcome, Report, Substitution
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import Radio, small_cell
from tests.service.peers import SocketPeer
from tests.service.serving import refused


def test_the_status_of_a_cell_that_has_had_no_report(client, cell):
    (status,) = client.status(cell.name).cells
    assert (status.name, status.policy, status.sources, status.slots, status.transport) == (cell.name, "swim", 7, 0, "")
    assert not any(map(status.HasField, ("last_slot", "idle_seconds", "total_age", "late_share", "slot_duration")))
    with refused("NOT_FOUND"):
        client.status("nowhere")


def test_the_status_agrees_with_the_gateway(server, client, connect):
    client.create_cell(cell := small_cell(slot_duration="2ms"))
    radio, peer, summed_age, last = Radio(cell), connect(server).open(cell.name), 0, None
    for slot in range(100):
        late = [Substitution(slot - 1, last.source_ids, last.channel_types)] if slot % 25 == 24 else []
        last = radio.step(peer.decide, substitutions=late)
        summed_age += sum(age * cell.groups[radio.members[source]].weight for source, age in radio.ages_before.items())
    peer.ask(report={"slot": 3})
    (status,) = client.status(cell.name, stalest=3).cells

    assert status.transport == ("socket" if isinstance(peer, SocketPeer) else "grpc")
    assert (f"process {os.getpid()} " if isinstance(peer, SocketPeer) else "127.0.0.1:") in status.peer
    assert (status.last_slot, status.slots, status.late_slots, status.rejected_reports) == (99, 100, 4, 1)
    assert (status.late_share, status.slot_duration) == (0.04, 0.002)
    assert status.slots_per_second * status.recent_seconds == pytest.approx(100)
    assert status.total_age == pytest.approx(summed_age / 100)
    assert status.bound == server.metric("swim_bound_slots", cell=cell.name)
    assert [(group.name, group.living_sources) for group in status.groups] == [("near", 4), ("far", 3)]
    assert status.groups[1].mean_age == pytest.approx(sum(radio.ages_before[each] for each in (10, 11, 12)) / 3)
    assert [(each.name, each.used_share) for each in status.channel_types] == [("low", 1), ("high", 1)]
    assert [each.age for each in status.stalest] == sorted(radio.ages_before.values(), reverse=True)[:3]
    assert all(radio.ages_before[each.source_id] == each.age for each in status.stalest)
    (brief,) = (each for each in client.status().cells if each.name == cell.name)
    assert (brief.slots, brief.groups, brief.stalest) == (100, [], [])


def play(client, cell, slots, outcome_of, measure=lambda slot: {}):
    rows, counts = [], collections.Counter()
    with client.stream(cell.name) as stream:
        for slot in range(slots):
            counts.update(outcome for _, _, outcome in rows)
            assignment = stream.decide(Report(slot, *zip(*rows, strict=True), **measure(slot)))
            rows = [(slot, source, outcome_of(source)) for source, _, _ in assignment]
    return counts


def test_a_silent_source_and_an_empty_one_are_told_apart(server, client, cell):
    counts = play(client, cell, 600, lambda source: {1: Outcome.NACK, 2: Outcome.NOT_SENT}.get(source, Outcome.ACK))
    reasons = {each.source_id: each.reason for each in client.status(cell.name).cells[0].stalest}
    assert (reasons[1], reasons[2]) == (pb.STALE_REASON_DEAD, pb.STALE_REASON_NOTHING_TO_SEND)
    assert reasons[3] == pb.STALE_REASON_WAITING
    # The first few could also be grants that the MAC dropped.
    assert 0.9 < server.metric("swim_empty_grants_total", cell=cell.name) / counts[Outcome.NOT_SENT] <= 1


@pytest.mark.parametrize("true", [True, False])
def test_the_skill_tells_true_measurements_from_noise(server, client, true):
    chance, good = random.Random(int(os.environ.get("SWIM_TEST_SEED", "0"))), {}

    def measure(slot):
        good.update((source, chance.random() < 0.5) for source in range(8))
        levels = [[10 * (good[source] if true else chance.random() < 0.5)] * 2 for source in good]
        return {"quality_source_ids": list(good), "quality": levels, "quality_slot": slot}

    client.create_cell(cell := small_cell(groups=[Group(name="all", source_ids=range(8))], epoch_slots=100))
    play(
        client,
        cell,
        600,
        lambda source: Outcome.ACK if chance.random() < 0.1 + 0.8 * good[source] else Outcome.NACK,
        measure,
    )
    assert (server.metric("swim_quality_skill", cell=cell.name) > 0.05) == true


def test_the_age_histogram_has_a_label_for_the_first_groups_and_one_for_the_rest(server, client):
    names = [f"group-{number}" if number != 5 else "(others)" for number in range(40)]
    groups = [Group(name=name, source_ids=[number], success=(0.5, 0.5)) for number, name in enumerate(names)]
    client.create_cell(cell := small_cell(groups=groups, slot_duration="1ms"))
    for slot in range(40):
        ages = {"age_source_ids": range(40), "ages": [4] + [40] * 39}
        client.decide(cell.name, Report(slot, **ages))

    def metric(name, **labels):
        return server.metric(f"swim_group_age_slots_{name}", cell=cell.name, **labels)

    count = metric("count", group="group-0")
    assert [metric("bucket", group="group-0", le=edge) for edge in ("3.0", "5.0")] == [0, count]
    assert (metric("count", group="(others)"), metric("sum", group="(others)")) == (9 * count, 9 * 40 * count)
    assert metric("count") == 40 * count > 0
    assert server.metric("swim_slot_duration_seconds", cell=cell.name) == 0.001


def test_a_scrape_has_the_same_series_in_the_format_that_prometheus_asks_for(server, cell):
    texts = server.metrics(), server.metrics("application/openmetrics-text; version=1.0.0")
    plain, open_metrics = ([line.partition("{")[0] for line in text.splitlines() if "cell=" in line] for text in texts)
    assert texts[1].endswith("# EOF\n")
    assert plain == open_metrics
    assert "swim_group_age_slots_bucket" in plain


def test_the_total_age_recovers_from_the_greatest_ages(client, cell):
    for slot in range(60):
        client.decide(cell.name, Report(slot, age_source_ids=[1], ages=[2**64 - 1 if slot < 30 else 1]))
    assert 10 < client.status(cell.name).cells[0].total_age < 1000
