"""On which thread a cell's work runs, and when that work is skipped."""

import asyncio
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from scheduler import Report
from scheduler.engine.core import Core
from scheduler.engine.planning import quick_bound
from scheduler.service.cells.live_cell import LiveCell
from scheduler.service.native.answering import STREAM, Answerer
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import Radio, small_cell, wide_cell


@pytest.mark.parametrize(
    ("cell", "report", "on_the_loop"),
    [
        (small_cell(), {}, True),
        (small_cell(), {"joined_source_ids": range(100, 5000), "joined_groups": [0] * 4900}, False),
        (small_cell(), {"left_source_ids": range(100, 100_000)}, False),
        (wide_cell(6000, 8), {}, False),
    ],
)
def test_only_a_small_report_for_a_small_cell_is_applied_on_the_event_loop(cell, report, on_the_loop):
    threads, response = [], Answerer.response

    async def answer():
        live = LiveCell(Core(cell), ThreadPoolExecutor(1), asyncio.get_running_loop())
        return await live.answer(Answerer(STREAM), pb.ScheduleRequest(report=report).SerializeToString())

    with mock.patch.object(Answerer, "response", lambda self: threads.append(threading.get_ident()) or response(self)):
        assert pb.ScheduleResponse.FromString(asyncio.run(answer())).assignment.source_ids
    assert (threads == [threading.get_ident()]) == on_the_loop


def test_the_bound_is_solved_again_only_after_a_change():
    live = LiveCell(Core(cell := small_cell()), None, None)

    def decide(report):
        with live.locked() as core:
            return core.decide(report)

    before = live.statistics().bound
    with mock.patch("scheduler.service.cells.live_cell.quick_bound", side_effect=quick_bound) as solve:
        Radio(cell).play(decide, 50)
        live.update_bounds()
        assert not solve.called
        decide(Report(50, left_source_ids=[1]))
        live.update_bounds()
    assert live.statistics().bound < before


def test_a_cell_without_references_is_freed_without_a_garbage_collection():
    live = weakref.ref(LiveCell(Core(small_cell()), None, None))
    assert live() is None
