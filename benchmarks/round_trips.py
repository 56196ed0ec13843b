"""Round trips to a real scheduler process, beside those of an empty stream, in alternating blocks."""

import contextlib
import functools
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.empty_stream import KINDS, EmptyStream, empty_stream
from benchmarks.measure import Row, microseconds, undisturbed
from emulator.radio.uplink import Uplink
from emulator.runs.load import Load, measure_load
from emulator.runs.own_scheduler import own_scheduler
from emulator.runs.target import Target
from emulator.scenarios.scenario import Scenario, load_scenario
from scheduler.client.calls import Client
from scheduler.client.stream import Stream
from scheduler.solver.kernel import Floats

_LOCK_STEP_SLOTS = 250
_CLOCK_SECONDS = 5
_AHEAD = 4

_SCRAPER = """
import http.client, select, sys
while not select.select([sys.stdin], [], [], 1)[0]:
    connection = http.client.HTTPConnection(sys.argv[1])
    connection.request("GET", "/metrics", headers={"Accept-Encoding": "gzip"})
    assert connection.getresponse().read()
"""


@contextlib.contextmanager
def _empty_streams() -> Iterator[dict[str, EmptyStream]]:
    with contextlib.ExitStack() as stack:
        yield {kind: stack.enter_context(empty_stream(kind)) for kind in KINDS}


def _in_blocks(blocks: dict[str, Callable[[], float]], rounds: int) -> dict[str, list[float]]:
    results = [{name: undisturbed(block) for name, block in blocks.items()} for _ in range(rounds)]
    return {name: [each[name] for each in results] for name in blocks}


def _ratio(work: str, blocks: dict[str, list[float]], target: float) -> Row:
    times = {name: statistics.median(each) for name, each in blocks.items()}
    ours = times.pop("ours")
    kind = min(times, key=times.__getitem__)
    ratio, beside = ours / times[kind], f"empty stream ({kind}) {microseconds(times[kind])}"
    return Row(work, microseconds(ours), beside, f"{ratio:.2f}×", f"≤ {target:g}×", ratio <= target)


def _our_median(stream: Stream, uplink: Uplink, slots: Iterator[int]) -> float:
    """It includes the client's conversions, but not the emulator's making of the report."""
    times = []
    for _ in range(_LOCK_STEP_SLOTS):
        report = uplink.report(next(slots))
        assert report is not None
        started = time.perf_counter()
        assignment = stream.decide(report)
        times.append(time.perf_counter() - started)
        uplink.transmit(report.slot, assignment)
    return statistics.median(times)


def _empty_median(stream: EmptyStream) -> float:
    times = []
    for _ in range(_LOCK_STEP_SLOTS):
        started = time.perf_counter()
        stream.round_trip()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def medians() -> Iterator[Row]:
    with own_scheduler() as server, Client(server.listen) as client, _empty_streams() as empty:
        for name, target in (("paper", 1.35), ("large", 1.7)):
            uplink = Uplink(load_scenario(name), 0, 0, 1)
            client.create_cell(uplink.world.told)
            with client.stream(name) as stream:
                blocks: dict[str, Callable[[], float]] = {
                    "ours": functools.partial(_our_median, stream, uplink, iter(range(10**9)))
                }
                blocks |= {kind: functools.partial(_empty_median, each) for kind, each in empty.items()}
                yield _ratio(f"Round trip, median, {name}", _in_blocks(blocks, 60), target)


def _empty_on_clock(stream: EmptyStream, period: float) -> Floats:
    """Round trips from the intended times, sent without waiting for answers, as the load test does."""
    stream.round_trip()
    slots = round(_CLOCK_SECONDS / period)
    arrivals: list[float] = []
    answers = zip(range(slots), stream.answers, strict=False)
    reader = threading.Thread(target=lambda: arrivals.extend(time.monotonic() for _ in answers))
    reader.start()
    intended = time.monotonic() + 0.01 + period * np.arange(slots)
    for due in intended.tolist():
        if (early := due - time.monotonic()) > 0:
            time.sleep(early)
        stream.send(b"")
    reader.join()
    return np.asarray(np.subtract(arrivals, intended))


def _on_clock(
    address: str,
    scenario: Scenario,
    rounds: int,
    ours: Callable[[dict[str, Any]], float],
    theirs: Callable[[Floats], float],
) -> dict[str, list[float]]:
    """`ours` takes its figure from a load test's result, and `theirs` from an empty stream's round trips."""
    load, period = Load(scenario, _CLOCK_SECONDS, 0.5, 1, 0), scenario.radio.slot_duration or 0.0

    def empty_block(stream: EmptyStream) -> float:
        return theirs(_empty_on_clock(stream, period))

    with _empty_streams() as empty:
        blocks: dict[str, Callable[[], float]] = {
            "ours": lambda: ours(measure_load(load, 1, Target(address), lambda _: None))
        }
        return _in_blocks(blocks | {kind: functools.partial(empty_block, each) for kind, each in empty.items()}, rounds)


def tails() -> Iterator[Row]:
    with (
        tempfile.TemporaryDirectory() as state,
        own_scheduler("--metrics=127.0.0.1:0", f"--state-dir={state}") as server,
        subprocess.Popen([sys.executable, "-c", _SCRAPER, str(server.metrics)], stdin=subprocess.PIPE) as scraper,
    ):
        for name in ("paper", "large"):
            scenario = load_scenario(name).with_radio(learn=True, slot_duration="1ms", feedback_delay=_AHEAD)
            blocks = _on_clock(
                server.listen,
                scenario,
                5,
                lambda figures: figures["round_trip_us"]["p99"] / 1e6,
                lambda times: float(np.percentile(times, 99)),
            )
            assert scraper.poll() is None
            yield _ratio(f"Round trip, 99th percentile, {name}", blocks, 2)


def deadlines() -> Iterator[Row]:
    scenario = load_scenario("large").with_radio(slot_duration="0.5ms", feedback_delay=_AHEAD)
    with own_scheduler() as server:
        blocks = _on_clock(
            server.listen,
            scenario,
            60 // _CLOCK_SECONDS,
            lambda figures: figures["missed_share"],
            lambda times: float(np.mean(times > _AHEAD * 0.5e-3)),
        )
    shares = {name: statistics.mean(each) for name, each in blocks.items()}
    ours, kind = shares.pop("ours"), min(shares, key=shares.__getitem__)
    more, beside = 100 * (ours - shares[kind]), f"empty stream ({kind}) {shares[kind]:.2%}"
    yield Row("Missed deadlines, large, 0.5 ms", f"{ours:.2%}", beside, f"{more:+.2f} points", "≤ +0.1", more <= 0.1)
