"""What a server says of age limits: in its status, its metrics and its log."""

import pytest

from scheduler import Group, Outcome, Report
from scheduler.cli import app
from tests.commands import invoke, invoke_json
from tests.service.cells import small_cell
from tests.service.servers import wait_for


def test_a_limit_that_breaks_and_holds_again_shows_everywhere(start):
    arms = Group(name="arms", source_ids=range(4), success=(1, 1), age_limit=8, limit_share=0.05)
    cell = small_cell("hall", groups=[arms, Group(name="rest", source_ids=[4], success=(1, 1))], slot_duration="1ms")
    server, rows = start().ready(), []
    status = "status", "hall", "--target", server.address

    with server.client() as client:
        client.create_cell(cell)
        assert client.get_cell("hall") == cell
        with client.stream("hall") as stream:

            def play(slots, silent):
                for slot in slots:
                    granted = stream.decide(Report(slot, *zip(*rows, strict=True))).source_ids.tolist()
                    rows[:] = [(slot, each, Outcome.NACK if each == silent else Outcome.ACK) for each in granted]

            play(range(5000), silent=0)
            (shown,) = invoke_json(app, *status)["cells"]
            assert (shown["limits"], shown["broken_limits"]) == (1, 1)
            limited, free = shown["groups"]
            assert (limited["limit_holds"], limited["limit_reason"], free["limit_holds"]) == (False, "bad_link", None)
            assert (limited["above_limit"], limited["age_limit_seconds"]) == pytest.approx((0.25, 0.008), rel=0.02)
            assert "a bad link" in invoke(app, *status)
            assert server.metric("swim_limit_broken", cell="hall", group="arms", reason="bad_link") == 1
            above = server.metric("swim_above_limit_slots_total", cell="hall", group="arms", reason="bad_link")
            assert above == pytest.approx(5000, rel=0.02)
            wait_for(lambda: "the age limit of group 'arms' does not hold: a bad link" in server.log)

            play(range(5000, 8000), silent=None)
            assert server.metric("swim_limit_broken", cell="hall", group="arms", reason="bad_link") == 0
            wait_for(lambda: "the age limit of group 'arms' holds again" in server.log)


def test_the_gap_that_leads_allows_for_periods(server, client):
    client.create_cell(small_cell("slow", groups=[Group(name="a", source_ids=[1], success=(1, 1), sample_period=99)]))
    (shown,) = invoke_json(app, "status", "slow", "--target", server.address)["cells"]
    assert (shown["bound"], shown["sampling_bound"]) == pytest.approx((1, 50), rel=1e-3)
    assert "the bound is 50.0" in invoke(app, "status", "slow", "--target", server.address)
