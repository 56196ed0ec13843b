"""What the log, the status and the metrics say of failed channel types and overdue sources."""

import logging
import os
import random

import pytest

from scheduler import Group, Outcome, Report
from scheduler.engine.core import Core
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.monitoring.event_log import EventLogger
from scheduler.service.monitoring.metrics import _cell_values
from scheduler.service.monitoring.status import cell_status
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import members_of, small_cell


class Monitored:
    """A cell that is played without a server, and its event logger."""

    def __init__(self, caplog, *groups):
        caplog.set_level(logging.INFO)
        self.live = LiveCell(Core(small_cell(groups=groups)), None, None)
        self._log = caplog
        self._events = EventLogger()
        self._slot = 0
        self._rows = []
        self._random = random.Random(int(os.environ.get("SWIM_TEST_SEED", "0")))

    def play(self, slots, failed=(), silent=(), empty=()):
        """Play slots, and return the lines that the event logger then writes.

        The channel types in `failed` and the sources in `silent` deliver nothing. Sources in `empty` have no sample.
        """
        cell = self.live.definition
        members = members_of(cell)
        for slot in range(self._slot, self._slot + slots):
            with self.live.locked() as core:
                grants = core.decide(Report(slot, *zip(*self._rows, strict=True)))
            self._rows = []
            for source, m, _ in grants:
                success = cell.groups[members[source]].success[m] * (m not in failed and source not in silent)
                outcome = Outcome.ACK if self._random.random() < success else Outcome.NACK
                self._rows.append((slot, source, Outcome.NOT_SENT if source in empty else outcome))
        self._slot += slots
        self.live.shared._header["answer_count"] += slots
        self._log.clear()
        self._events.log_changes(self.live)
        return [line.partition(": ")[2] for line in self._log.messages]

    def metric(self, name, *labels):
        return next(value for *key, value in _cell_values(self.live.statistics()) if key == [name, labels])


def groups(learn="no"):
    """Two groups, of which the second can use only the first channel type."""
    return (
        Group(name="near", source_ids=range(6), success=(0.9, 0.6), learn=learn),
        Group(name="far", source_ids=(10, 11, 12), success=(0.9, 0.0), learn=learn),
    )


@pytest.mark.parametrize("learn", ["no", "source"])
def test_a_failed_type_is_named_once_and_its_sources_are_not(caplog, learn):
    monitored = Monitored(caplog, *groups(learn))
    assert monitored.play(300) == []
    assert monitored.play(500, failed=[0]) == ["channel type 'low' stopped delivering"]
    assert monitored.play(1500, failed=[0]) == []
    status = cell_status(monitored.live, 1, 1)
    assert (status.failed_channel_types, [each.failed for each in status.channel_types]) == (1, [True, False])
    assert monitored.metric("swim_channel_type_failed", "low") == 1
    (line,) = monitored.play(500)
    assert line.startswith("channel type 'low' delivers again")
    assert 1900 < int(line.split()[-2]) < 2500
    assert monitored.metric("swim_channel_type_failed", "low") == 0
    assert monitored.metric("swim_channel_type_failures_total", "low") == 1


def test_a_failure_between_two_checks_is_logged(caplog):
    monitored = Monitored(caplog, *groups())
    monitored.play(300)
    log_changes = monitored._events.log_changes
    monitored._events.log_changes = lambda live: None
    monitored.play(200, failed=[0])
    monitored._events.log_changes = log_changes
    assert [line.partition(",")[0] for line in monitored.play(600)] == [
        "channel type 'low' stopped delivering",
        "channel type 'low' delivers again",
    ]


def test_a_source_that_dies_during_a_failure_is_still_named(caplog):
    monitored = Monitored(caplog, *groups())
    monitored.play(300)
    lines = monitored.play(600, failed=[0], silent=[3, 10]) + monitored.play(3000, silent=[3, 10])
    assert [line for line in lines if "source" in line] == ["source 3 stopped answering", "source 10 stopped answering"]


def test_an_overdue_source_is_named_and_so_is_its_return(caplog):
    monitored = Monitored(caplog, *groups())
    monitored.play(200)
    assert monitored.play(400, empty=[2]) == ["source 2 is overdue, with no new sample for far longer than usual"]
    status = cell_status(monitored.live, 1, 1)
    assert (status.overdue_sources, monitored.metric("swim_overdue_sources")) == (1, 1)
    assert (status.stalest[0].source_id, status.stalest[0].reason) == (2, pb.STALE_REASON_OVERDUE)
    assert monitored.play(100) == ["source 2 is no longer overdue"]
