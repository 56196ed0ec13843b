"""What the log, the status and the metrics say of failed channel types and overdue sources."""

import logging
import os
import random

import pytest

from scheduler import Group, Outcome, Report
from scheduler.engine.core import Core
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.monitoring.metrics import _samples
from scheduler.service.monitoring.status import cell_status
from scheduler.service.monitoring.watch import Watch
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import members_of, small_cell


class Watched:
    def __init__(self, caplog, *groups):
        caplog.set_level(logging.INFO)
        self.live, self._log, self._watch = LiveCell(Core(small_cell(groups=groups)), None, None), caplog, Watch()
        self._slot, self._rows, self._luck = 0, [], random.Random(int(os.environ.get("SWIM_TEST_SEED", "0")))

    def play(self, slots, failed=(), silent=(), dry=()):
        """The lines that a look then logs."""
        cell = self.live.definition
        members = members_of(cell)
        for slot in range(self._slot, self._slot + slots):
            with self.live.turn() as core:
                grants, self._rows = core.decide(Report(slot, *zip(*self._rows, strict=True))), []
            for source, m, _ in grants:
                chance = cell.groups[members[source]].success[m] * (m not in failed and source not in silent)
                outcome = Outcome.ACK if self._luck.random() < chance else Outcome.NACK
                self._rows.append((slot, source, Outcome.NOT_SENT if source in dry else outcome))
        self._slot += slots
        self.live.shared._head["answers"] += slots
        self._log.clear()
        self._watch.look(self.live)
        return [line.partition(": ")[2] for line in self._log.messages]

    def metric(self, name, *labels):
        return next(value for *key, value in _samples(self.live.record()) if key == [name, labels])


def groups(learn="no"):
    """The last one can use only the first type."""
    return (
        Group(name="near", source_ids=range(6), success=(0.9, 0.6), learn=learn),
        Group(name="far", source_ids=(10, 11, 12), success=(0.9, 0.0), learn=learn),
    )


@pytest.mark.parametrize("learn", ["no", "source"])
def test_a_failed_type_is_named_once_and_its_sources_are_not(caplog, learn):
    watched = Watched(caplog, *groups(learn))
    assert watched.play(300) == []
    assert watched.play(500, failed=[0]) == ["channel type 'low' stopped delivering"]
    assert watched.play(1500, failed=[0]) == []
    status = cell_status(watched.live, 1, 1)
    assert (status.failed_channel_types, [each.failed for each in status.channel_types]) == (1, [True, False])
    assert watched.metric("swim_channel_type_failed", "low") == 1
    (line,) = watched.play(500)
    assert line.startswith("channel type 'low' delivers again")
    assert 1900 < int(line.split()[-2]) < 2500
    assert watched.metric("swim_channel_type_failed", "low") == 0
    assert watched.metric("swim_channel_type_failures_total", "low") == 1


def test_a_failure_between_two_looks_is_told(caplog):
    watched = Watched(caplog, *groups())
    watched.play(300)
    look, watched._watch.look = watched._watch.look, lambda live: None
    watched.play(200, failed=[0])
    watched._watch.look = look
    assert [line.partition(",")[0] for line in watched.play(600)] == [
        "channel type 'low' stopped delivering",
        "channel type 'low' delivers again",
    ]


def test_a_source_that_dies_during_a_failure_is_still_named(caplog):
    watched = Watched(caplog, *groups())
    watched.play(300)
    lines = watched.play(600, failed=[0], silent=[3, 10]) + watched.play(3000, silent=[3, 10])
    assert [line for line in lines if "source" in line] == ["source 3 stopped answering", "source 10 stopped answering"]


def test_an_overdue_source_is_named_and_so_is_its_return(caplog):
    watched = Watched(caplog, *groups())
    watched.play(200)
    assert watched.play(400, dry=[2]) == ["source 2 is overdue, with no new sample for far longer than usual"]
    status = cell_status(watched.live, 1, 1)
    assert (status.overdue_sources, watched.metric("swim_overdue_sources")) == (1, 1)
    assert (status.stalest[0].source_id, status.stalest[0].reason) == (2, pb.STALE_REASON_OVERDUE)
    assert watched.play(100) == ["source 2 is no longer overdue"]
