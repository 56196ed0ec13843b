import collections
import random

import pytest

from emulator.radio.uplink import Uplink
from emulator.runs.run import RunPlan, prepared, run_in_process
from emulator.scenarios.scenario import load_scenario
from emulator.statistics.ages import ages_of
from scheduler import ChannelType, Client, Engine, Gateway, Group, Outcome, Report, Substitution, load_cell
from scheduler.client.fallback import Fallback
from scheduler.client.session import Session
from tests.commands import SCENARIOS
from tests.service.cells import Radio, assert_feasible, learning_cell, members_of, small_cell, wide_cell
from tests.service.servers import PATIENCE, reserved_address


@pytest.fixture
def offline_client():
    with reserved_address() as address, Client(address) as client:
        yield client


def grants(client, cell, slots):
    with Gateway(client, cell) as gateway:
        return [grant for slot in range(slots) for grant in gateway.decide(Report(slot), 0)]


def test_the_fallback_is_feasible_whatever_the_reports_allow(offline_client):
    draws, radio = random.Random(0), Radio(small_cell())

    def some(values, share):
        return [each for each in values if draws.random() < share]

    with Gateway(offline_client, radio.cell) as gateway:
        for _ in range(1000):
            usable, joined = some([(0, 0), (0, 1), (1, 0)], 0.7), some(range(40), 0.01)
            empty, left = some(radio.members, 0.3), some(radio.members, 0.08)
            assignment = radio.step(
                lambda report: gateway.decide(report, PATIENCE),
                usable_channel_types=[m for m, _ in usable],
                usable_instances=[instance for _, instance in usable],
                joined_source_ids=joined,
                joined_groups=[draws.randrange(2) for _ in joined],
                left_source_ids=left,
                empty_source_ids=empty,
            )
            assert assignment.fallback
            # No instance stays idle that a waiting source could use.
            waiting = radio.members.keys() - empty - set(assignment.source_ids.tolist())
            for m, _ in set(usable) - {grant[1:] for grant in assignment}:
                assert not any(radio.cell.groups[radio.members[source]].success[m] for source in waiting)


def test_a_source_is_not_granted_a_slot_from_before_it_joined(offline_client):
    cell = small_cell(channel_types=[ChannelType(name="low", count=20), ChannelType(name="high")])
    with Gateway(offline_client, cell) as gateway:
        gateway.submit(Report(0))
        gateway.submit(Report(1, joined_source_ids=[77], joined_groups=[0]))
        assert_feasible(gateway.collect(0), cell, Report(0), members_of(cell))
        assert 77 in gateway.collect(1).source_ids


def test_a_cell_without_sources_gets_no_grants(offline_client):
    assert grants(offline_client, small_cell(groups=[Group(name="none")]), 2) == []


def test_grants_are_in_proportion_to_the_square_root_of_the_weight(offline_client):
    groups = [Group(name=str(w), source_ids=range(20 * w, 20 * w + 20), success=(1, 1), weight=w) for w in (1, 4)]
    counts = collections.Counter(
        source >= 80 for source, _, _ in grants(offline_client, small_cell(groups=groups), 500)
    )
    assert counts[True] / counts[False] == pytest.approx(2, rel=0.1)


def test_a_source_of_unknown_links_tries_every_type(offline_client):
    cell = learning_cell()
    assert len({grant[:2] for grant in grants(offline_client, cell, 200)}) == 2 * cell.source_count


def test_a_dead_source_gets_no_more_grants_than_a_healthy_one(offline_client):
    cell = small_cell(groups=[Group(name="all", source_ids=range(12), success=(1, 1))])
    all_granted = []
    outcomes = []
    with Gateway(offline_client, cell) as gateway:
        for slot in range(400):
            granted = gateway.decide(Report(slot, *zip(*outcomes, strict=True)), 0).source_ids.tolist()
            outcomes = [(slot, source, Outcome.ACK if source else Outcome.NACK) for source in granted]
            all_granted += granted
    assert all_granted.count(0) == pytest.approx(len(all_granted) / 12, abs=4)


def total_age(cell, decide, seed, slots=500):
    radio, weights, total = Radio(cell), [group.weight for group in cell.groups], 0
    radio._random.seed(seed)
    for slot in range(slots):
        radio.step(decide)
        total += (slot >= 100) * sum(weights[radio.members[source]] * age for source, age in radio.ages_before.items())
    return total / (slots - 100)


def fallback_age(client, cell, seed, *, told=None, without_outcomes=False):
    with Gateway(client, told or cell) as gateway:
        return total_age(
            cell, lambda report: gateway.decide(Report(report.slot) if without_outcomes else report, 0), seed
        )


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
class TestAges:
    @pytest.mark.parametrize(("name", "bound"), [("paper", 171.594), ("near-far", 345.996)])
    def test_the_fallback_comes_near_the_bound_with_probabilities_given_or_not(self, offline_client, name, bound, seed):
        cell = load_cell(SCENARIOS / f"{name}.toml")
        hidden = cell.replace(groups=[Group(name=each.name, source_ids=each.source_ids) for each in cell.groups])
        assert fallback_age(offline_client, cell, seed) < 1.25 * bound
        assert fallback_age(offline_client, cell, seed, told=hidden) < 1.35 * bound

    @pytest.mark.slow
    @pytest.mark.parametrize("name", ["paper", "blocked-beams"])
    def test_the_fallback_beats_round_robin_even_without_outcomes(self, offline_client, name, seed):
        cell = load_cell(SCENARIOS / f"{name}.toml")
        round_robin = Engine(cell.replace(policy="round-robin"))
        assert fallback_age(offline_client, cell, seed, without_outcomes=True) < total_age(
            cell, round_robin.decide, seed
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", [*sorted(path.stem for path in SCENARIOS.glob("*.toml")), "large"])
def test_the_fallback_beats_round_robin_on_every_bundled_scenario(name):
    scenario, length = load_scenario(name), RunPlan(slots=10_000, warmup=2000, seed=0)
    uplink = Uplink(prepared(scenario), length.seed, length.warmup, length.slots)
    session = Session(uplink.world.told)
    for slot in range(length.warmup + length.slots):
        if uplink.world.advance(slot):
            session.set_cell(uplink.world.told, Fallback(uplink.world.told))
            uplink.world.confirm()
        if report := uplink.report(slot):
            session.submit(report)
        if sent := uplink.transmit(slot, report and session.collect(slot)):
            session.substitute(sent)
    fallback_gap = ages_of(uplink).gap
    round_robin_gap = run_in_process(scenario.with_policy("round-robin"), length).summary.measured.gap
    print(f"\n{name}: the fallback's gap is {fallback_gap:.1%}, and round-robin's {round_robin_gap:.1%}")
    assert fallback_gap < round_robin_gap


@pytest.mark.parametrize("sources", [12, 300])
def test_the_fallback_keeps_the_cap_and_the_order_of_worth_and_lists_candidates(offline_client, sources):
    radio = Radio(wide_cell(sources, 6).replace(max_grants=4, candidates=sources))
    with Gateway(offline_client, radio.cell) as gateway:
        for slot in range(60):
            answer = radio.step(lambda report: gateway.decide(report, 0), max_grants=2 if slot % 2 else None)
            rows = answer.candidate_source_ids.tolist()
            worths = [answer.worths[rows.index(source), m] for source, m, _ in answer]
            assert (len(answer), worths) == (2 if slot % 2 else 4, sorted(worths, reverse=True))
            assert answer.worths.max(axis=1).tolist() == sorted(answer.worths.max(axis=1), reverse=True)


def test_a_source_whose_grant_was_dropped_keeps_its_waiting_time(offline_client):
    groups = [Group(name=f"g{g}", source_ids=range(16 * g, 16 * g + 16), success=[0.9], weight=10**g) for g in (0, 1)]
    cell, sent = small_cell().replace(channel_types=[ChannelType(name="a", count=8)], groups=groups), []
    with Gateway(offline_client, cell) as gateway:
        for slot in range(400):
            sent += gateway.decide(Report(slot), 0).source_ids[:4].tolist()
            gateway.substitute(Substitution(slot, sent[-4:], [0] * 4))
    assert min(sent.count(source) for source in range(32)) > 20
