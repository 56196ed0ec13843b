"""ns-3, the adapter and a real scheduler process. integrations/ns3/check runs these; `make test` does not."""

import socket
import statistics
import subprocess

import harness
import pytest
import results
from cases import CASES
from harness import STOCK, attribute, simulate

from scheduler import Client
from scheduler.errors import InputError, ServiceError

SHORT = "--warmup=0.7", "--seconds=0.5"
SMALL = "--devices=6", "--blocks=6", "--warmup=0.2", "--seconds=0.3"


@pytest.fixture(scope="module")
def scheduler():
    with harness.start_scheduler() as started:
        yield started


def age(scheduler, name, kind, *options):
    case = CASES[name]
    figures = simulate(*case.command(kind, case.settings(kind)), *scheduler.options, *SHORT, *options)
    assert figures.stand_in_subframes == 0
    return figures.mean_age_ms


@pytest.mark.parametrize("queue", [0, 10240])
def test_a_lone_device_has_the_age_that_lte_timing_dictates(scheduler, queue):
    # Half a period, up to 1 ms until the next grant, and 4.7 ms from the filling of a block to its decoding.
    # A sample from the first 0.21 ms of a subframe misses its buffer status, and so waits for one more.
    lone = "--distances=100", "--fading=false", "--period=20", f"--queue={queue}"
    figures = simulate(*scheduler.options, *lone, *SHORT, attribute("Policy", "round-robin"))
    assert 14.7 < figures.mean_age_ms < 15.95


def test_under_the_cap_swim_is_near_the_least_possible_age(scheduler):
    # 30 devices that share five grants cannot go below 8.2 ms.
    swim = age(scheduler, "5hz", "swim")
    assert swim < 8.7
    assert swim < 0.55 * age(scheduler, "5hz", "stock")
    # Round-robin gets the adapter's placement too, and is itself within 6% of that least age, so the two can only tie:
    # the ratio is 0.990 to 1.004 on ten seeds. The next test requires a gain of 5% where there is room for one.
    assert swim < 1.01 * age(scheduler, "5hz", "round-robin")


def test_on_fixed_bands_swim_beats_round_robin(scheduler):
    narrow = attribute("Layout", 1), attribute("MaxGrants", 15)
    assert age(scheduler, "5hz", "swim", *narrow) < 0.95 * age(scheduler, "5hz", "round-robin", *narrow)


@pytest.mark.parametrize("cap", [0, 2])
@pytest.mark.parametrize(
    "choice", [STOCK, attribute("Policy", "round-robin"), attribute("Policy", "swim"), attribute("Layout", 1)]
)
def test_every_scheduler_reaches_the_cap_and_none_exceeds_it(scheduler, choice, cap):
    # Weak devices, so that retransmissions and pieces compete for the grants too.
    crowded = "--devices=12", "--minSnr=-3", "--warmup=0", "--seconds=0.3"
    assert simulate(*scheduler.options, *crowded, choice, attribute("MaxGrants", cap)).most_grants == (cap or 5)


def test_a_layout_fixes_the_bands_and_a_higher_cap_fills_them(scheduler):
    figures = simulate(*scheduler.options, *SMALL, attribute("Layout", "1,2"), attribute("MaxGrants", 6))
    assert figures.widths == [1, 2, 1, 2]
    assert len(figures.dual_costs) == figures.most_grants == 4


def test_the_widest_uplink_takes_the_highest_cap(scheduler):
    figures = simulate(*scheduler.options, *SMALL, "--blocks=100", "--seconds=0.1", attribute("MaxGrants", 100))
    assert figures.most_grants == 6
    assert figures.mean_age_ms < 8


def test_periodic_queues_are_served_when_their_samples_are_due(scheduler):
    # Grants that ignored the phase would give 4.7 ms, half a period, and half of the 6 ms between a device's grants.
    assert age(scheduler, "queue-7ms", "swim") < 4.7 + 3.5 + 3


def test_a_later_ns3_gives_about_the_same_age(scheduler):
    program = harness.LATER_BUILD / harness.SCENARIO.name
    assert b"libns3.44-lte" in program.read_bytes()
    later = simulate(*scheduler.options, *SMALL, program=program)
    assert later.stand_in_subframes == 0
    assert later.mean_age_ms == pytest.approx(simulate(*scheduler.options, *SMALL).mean_age_ms, rel=0.1)


def test_swim_beats_stock_without_sample_ages(scheduler):
    assert age(scheduler, "5hz", "swim", "--sampleAges=false") < 0.6 * age(scheduler, "5hz", "stock")


def test_a_backlog_drains_by_several_samples_a_grant(scheduler):
    # Six devices make six samples a slot, and there are two grants.
    crowded = *SMALL, "--queue=10240", "--minSnr=20", "--maxSnr=30", attribute("Layout", 3)
    assert simulate(*scheduler.options, *crowded).mean_age_ms < 12


def test_a_link_too_weak_for_a_sample_delivers_it_in_pieces(scheduler):
    # One block needs 5 dB for a whole sample, and -0.2 dB for half of one.
    weak = *scheduler.options, *SMALL, "--devices=1", "--minSnr=2", "--fading=false", attribute("Policy", "round-robin")
    # Without a layout it gets a wider grant.
    assert simulate(*weak).mean_age_ms < 6.2
    weak = *weak, attribute("Layout", 1), attribute("MaxGrants", 6)
    # On one block it sends pieces, which gives 6.8 to 7.7 ms on ten seeds.
    assert simulate(*weak).mean_age_ms < 8
    # Otherwise it takes a retransmission, 7 ms later.
    assert 12 < simulate(*weak, attribute("MaxPieces", 1)).mean_age_ms < 25
    assert simulate(*weak, attribute("MaxPieces", 1), attribute("HarqEnabled", "false")).mean_age_ms > 100


def test_both_transports_give_the_same_run(scheduler):
    over_socket = simulate(*scheduler.options, *SMALL)
    assert simulate(attribute("Target", scheduler.target), *SMALL) == over_socket
    assert simulate(*scheduler.options, *SMALL, "--seed=2") != over_socket


def test_the_simulation_outlives_the_scheduler_and_its_age_recovers():
    intervals = harness.simulate_outage("--warmup=0.7", "--seconds=3", killed=0.5, restarted=1)
    before, away, after = intervals[:5], intervals[7:10], intervals[-5:]
    assert len(intervals) == 30
    assert before[-1].stand_in_subframes == 0
    assert away[-1].stand_in_subframes - away[0].stand_in_subframes == 200
    assert after[-1].stand_in_subframes == after[0].stand_in_subframes

    usual, stand_in, recovered = (statistics.mean(results.ages(period)) for period in (before, away, after))
    assert 1.5 * usual < stand_in < 1.4 * simulate(STOCK, *SHORT).mean_age_ms
    assert recovered < 1.15 * usual


def test_a_device_that_is_handed_over_leaves_one_cell_and_joins_the_other(scheduler):
    with Client(scheduler.target) as client:
        known = set(client.list_cells())
        output = subprocess.check_output([harness.BUILD / "handover", *scheduler.options], text=True)
        sources = [len(client.snapshot(name).source_ids) for name in set(client.list_cells()) - known]
    assert sorted(sources) == [1, 2]
    before, after = ([int(count) for count in line.split()] for line in output.splitlines())
    assert min(before) >= 60  # of 70
    assert min(after) >= 85  # of 100


def test_a_run_does_not_start_without_a_scheduler():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        target = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(ServiceError, match=f"error: no cell on the scheduler at {target}"):
            simulate(attribute("Target", target), attribute("Timeout", "0.2s"))


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (attribute("Layout", "1,,3"), "Layout must list widths of 1 to 15"),
        (attribute("Layout", "16"), "Layout must list widths of 1 to 15"),
        (attribute("Policy", "swam"), "swam"),
        ("--distances=100,far", '--distances must list metres from 1 to 100000, not "far"'),
        ("--devices=0", "1 to 300 devices"),
        ("--blocks=16", "--blocks must be"),
        ("--scheduler=ns3::Nothing", "--scheduler must be"),
    ],
)
def test_a_bad_option_is_named(scheduler, option, message):
    with pytest.raises(ServiceError, match=f"error: .*{message}"):
        simulate(*scheduler.options, option)


def test_missing_packages_are_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setitem(harness._HEADERS, "libns3-dev", "ns3/absent.h")
    with pytest.raises(InputError, match=r"apt-get install cmake .*libns3-dev$"):
        harness.build()


def test_confidence_intervals_are_students():
    assert results.estimate([1, 2, 3, 4, 5]) == pytest.approx((3, 2.776 * 0.5**0.5), rel=1e-3)
    assert results.ratio([1, 2, 4], [2, 4, 8]) == pytest.approx((0.5, 0))
