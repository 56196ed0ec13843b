"""What a server says of age limits: in its status, its metrics and its log."""

import pytest
from typer.testing import CliRunner

from scheduler import Group, Outcome, Report
from scheduler.cli import app
from tests.commands import invoke, invoke_json
from tests.service.cells import small_cell
from tests.service.servers import wait_for


class Played:
    """A cell on a server whose links are perfect, but for one silent source."""

    def __init__(self, stream):
        self.stream = stream
        self.slot = 0
        self.rows = []

    def play(self, slots, silent=None):
        for slot in range(self.slot, self.slot + slots):
            granted = self.stream.decide(Report(slot, *zip(*self.rows, strict=True))).source_ids.tolist()
            self.rows = [(slot, each, Outcome.NACK if each == silent else Outcome.ACK) for each in granted]
        self.slot += slots


def test_a_source_that_fails_and_holds_again_shows_everywhere(start):
    arms = Group(name="arms", source_ids=range(4), success=(1, 1), age_limit=8, limit_share=0.1)
    cell = small_cell("hall", groups=[arms, Group(name="rest", source_ids=[4], success=(1, 1))], slot_duration="1ms")
    server = start().ready()
    status = "status", "hall", "--target", server.address

    with server.client() as client:
        client.create_cell(cell)
        assert client.get_cell("hall") == cell
        with client.stream("hall") as stream:
            played = Played(stream)
            played.play(1000, silent=2)
            (shown,) = invoke_json(app, *status, "--check")["cells"]
            assert (shown["broken_limits"], shown["groups"][0]["verdict"]) == (None, "undecided")

            played.play(1900, silent=2)
            (shown,) = invoke_json(app, *status)["cells"]
            assert [shown[key] for key in ("limits", "broken_limits", "limited_sources", "failing_sources")] == [
                1,
                1,
                4,
                1,
            ]
            limited, free = shown["groups"]
            assert (limited["limit_holds"], limited["limit_reason"], free["limit_holds"]) == (False, "bad_link", None)
            assert (limited["above_limit"], limited["age_limit_seconds"]) == pytest.approx((0.25, 0.008), rel=0.03)
            worst, *others = shown["source_limits"]
            assert (worst["name"], worst["verdict"], worst["limit_reason"]) == ("arms #2", "fails", "bad_link")
            assert (worst["above_limit"], worst["violations"]) == (1, 1)
            assert worst["longest_violation"] == worst["mean_time_between_violations"] == pytest.approx(900, abs=33)
            assert [(each["verdict"], each["mean_time_between_violations"]) for each in others] == [("holds", None)] * 3

            checked = CliRunner().invoke(app, [*status, "--check"])
            assert checked.exit_code == 3
            assert "an age limit fails in cell 'hall' for 'arms #2'" in checked.stderr
            assert all(text in checked.stdout for text in ("a bad link", "arms #2", "sends no sample ages"))
            assert CliRunner().invoke(app, ["status", "--target", server.address, "--check"]).exit_code == 3

            assert server.metric("swim_limit_broken", cell="hall", group="arms", reason="bad_link") == 1
            assert server.metric("swim_limited_sources", cell="hall", verdict="fails") == 1
            source = {"cell": "hall", "source": "arms #2", "source_id": "2", "reason": "bad_link"}
            assert server.metric("swim_failing_source_limit_use", **source) == pytest.approx(10)
            above = server.metric("swim_above_limit_slots_total", cell="hall", group="arms", reason="bad_link")
            assert above == pytest.approx(2900, rel=0.02)
            wait_for(lambda: "the age limit of source 2 does not hold: a bad link. 'arms #2' is above" in server.log)

            played.play(3000)
            assert server.metric("swim_limit_broken", cell="hall", group="arms", reason="bad_link") == 0
            assert invoke_json(app, *status, "--check")["cells"][0]["groups"][0]["limit_holds"] is True
            wait_for(lambda: "the age limit of source 2 holds again" in server.log)


def test_a_failing_source_has_a_series_however_many_groups_come_before_it(server, client):
    groups = [Group(name=f"device-{each}", source_ids=[each], success=(1, 1), age_limit=60) for each in range(60)]
    client.create_cell(small_cell("many", groups=groups))
    with client.stream("many") as stream:
        Played(stream).play(3000, silent=59)
    source = {"cell": "many", "source": "device-59", "source_id": "59", "reason": "bad_link"}
    assert server.metric("swim_failing_source_limit_use", **source) == pytest.approx(1000)
    (shown,) = invoke_json(app, "status", "many", "--target", server.address)["cells"]
    assert len(shown["source_limits"]) == 60
    assert "There are 50 more" in invoke(app, "status", "many", "--target", server.address)


def test_the_bound_that_the_status_shows_first_allows_for_periods(server, client):
    client.create_cell(small_cell("slow", groups=[Group(name="a", source_ids=[1], success=(1, 1), sample_period=99)]))
    (shown,) = invoke_json(app, "status", "slow", "--target", server.address)["cells"]
    assert (shown["bound"], shown["sampling_bound"]) == pytest.approx((1, 50), rel=1e-3)
    assert "the bound is 50.0" in invoke(app, "status", "slow", "--target", server.address)


def test_a_limited_group_without_sources_has_no_verdict(server, client):
    spare = Group(name="spare", source_ids=[], success=(1, 1), age_limit=8)
    client.create_cell(small_cell("empty", groups=[Group(name="a", source_ids=[1], success=(1, 1)), spare]))
    with client.stream("empty") as stream:
        Played(stream).play(2100)
    (shown,) = invoke_json(app, "status", "empty", "--target", server.address)["cells"]
    assert shown["groups"][1]["limit_holds"] is None
