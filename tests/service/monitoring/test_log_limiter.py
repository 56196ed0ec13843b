import logging
import threading

import pytest

from scheduler import Report
from scheduler.service.monitoring.log_limiter import RateLimitedHandler
from tests.service.cells import Radio, small_cell
from tests.service.servers import wait_for


class Lines(logging.Handler):
    """An output that collects its lines, and is stalled until `flowing` is set."""

    def __init__(self):
        super().__init__()
        self.lines = []
        self.flowing = threading.Event()

    def emit(self, record):
        self.flowing.wait()
        self.lines.append(record.getMessage())


def logger_with(handler):
    log = logging.Logger("test")
    log.addHandler(handler)
    return log


def test_a_flood_from_one_cell_is_counted_hides_no_other_and_waits_for_no_terminal():
    output = Lines()
    handler = RateLimitedHandler([output])
    log = logger_with(handler)
    for slot in range(5000):
        log.warning("cell %r rejected slot %d", "loud", slot)
    log.warning("cell %r rejected slot %d", "quiet", 1)
    output.flowing.set()
    handler.finish()
    assert output.lines == [
        *(f"cell 'loud' rejected slot {slot}" for slot in range(10)),
        "cell 'quiet' rejected slot 1",
        "cell 'loud' rejected slot 4999 (and 4,989 like it before, not logged)",
    ]


def test_a_flood_from_many_cells_is_limited_too_but_errors_pass():
    output = Lines()
    handler = RateLimitedHandler([output])
    log = logger_with(handler)
    output.flowing.set()
    for cell in range(5000):
        log.info("cell %r was created", cell)
    log.error("the disk is full")
    handler.finish()
    assert output.lines[2000:] == ["the disk is full", "cell 4999 was created (and 2,999 like it before, not logged)"]


def test_suppressed_lines_are_summarized_when_the_period_ends():
    output = Lines()
    handler = RateLimitedHandler([output], period=0.05)
    log = logger_with(handler)
    output.flowing.set()
    wait_for(lambda: [log.info("again") for _ in range(50)] and any("not logged" in line for line in output.lines))
    handler.finish()


@pytest.mark.slow
def test_the_log_tells_of_streams_rejections_and_sources_with_cell_and_slot(server, client, connect):
    client.create_cell(cell := small_cell())
    radio, peer = Radio(cell), connect(server).open(cell.name)

    def logged(*parts):
        return any(all(part in line for part in (repr(cell.name), *parts)) for line in server.log.splitlines())

    def without_source_2(report):
        outcomes = [
            2 if source == 2 else each for source, each in zip(report.outcome_source_ids, report.outcomes, strict=True)
        ]
        return peer.decide(Report(report.slot, report.outcome_slots, report.outcome_source_ids, outcomes))

    wait_for(lambda: radio.play(without_source_2, 20) and logged("by slot", "source 2 stopped answering"))
    wait_for(lambda: radio.play(peer.decide, 20) and logged("by slot", "source 2 answered again"))
    peer.ask(report={"slot": 10**6, "empty_source_ids": [55]})
    connect(server).open(cell.name).close()
    wait_for(lambda: logged("no report", "the gateway hung up"))
    assert logged("has a new stream")
    assert logged("slot 1000000", "UNKNOWN_SOURCE", "source 55")
    assert logged("after slot 1000000", "ABORTED: a newer stream")
