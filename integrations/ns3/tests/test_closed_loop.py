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
    lone = "--distances=100", "--fading=false", "--period=20", f"--queue={queue}"
    figures = simulate(*scheduler.options, *lone, *SHORT, attribute("Policy", "round-robin"))
    assert 14.7 < figures.mean_age_ms < 15.75


def test_swim_beats_both_baselines_under_fading(scheduler):
    swim = age(scheduler, "5hz", "swim")
    assert swim < 0.55 * age(scheduler, "5hz", "stock")
    assert swim < 0.95 * age(scheduler, "5hz", "round-robin")


def test_swim_beats_stock_without_sample_ages(scheduler):
    assert age(scheduler, "5hz", "swim", "--sampleAges=false") < 0.7 * age(scheduler, "5hz", "stock")


def test_a_backlog_drains_by_several_samples_a_grant(scheduler):
    # Six devices make six samples a slot, and there are two grants.
    crowded = *SMALL, "--queue=10240", "--minSnr=20", "--maxSnr=30", attribute("Layout", 3)
    assert simulate(*scheduler.options, *crowded).mean_age_ms < 12


def test_a_link_too_weak_for_a_sample_delivers_it_in_pieces(scheduler):
    # One block needs 5 dB for a whole sample, and -0.2 dB for half of one.
    weak = *scheduler.options, *SMALL, "--devices=1", "--minSnr=2", "--fading=false", attribute("Policy", "round-robin")
    assert simulate(*weak).mean_age_ms < 9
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
    assert 1.5 * usual < stand_in < 1.5 * simulate(STOCK, *SHORT).mean_age_ms
    assert recovered < 1.3 * usual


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
