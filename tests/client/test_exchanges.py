"""The Python gateway against exchanges.txt, which the C++ one passes too."""

import collections
from pathlib import Path

import pytest
from google.protobuf.text_format import Parse

from scheduler import Cell, ChannelType, Group, Report, ReportError, ServiceError, Substitution
from scheduler.client.fallback import Fallback
from scheduler.client.session import Session
from scheduler.client.states import WITH_STREAM
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb
from tests.client.rig import report_of

TEXT = (Path(__file__).parent / "exchanges.txt").read_text().replace("\\\n", "")
EXCHANGES = {title: lines for title, *lines in (each.strip().splitlines() for each in TEXT.split("\n= ")[1:])}
CELL = Cell(
    name="cell",
    channel_types=[ChannelType(name="a", count=2), ChannelType(name="b", count=2)],
    groups=[Group(name="a", source_ids=[1, 2]), Group(name="b", source_ids=[3])],
    max_grants=3,
)


class Player:
    """Plays the lines of one exchange against a session."""

    def __init__(self):
        self.session = Session(CELL)
        self.requests = collections.deque()
        self.restarts = False

    def carry(self, request):
        if request is not None:
            self.requests.append(pb.ScheduleRequest.FromString(request).report)

    def submit(self, report):
        self.carry(self.session.submit(report, self.restarts))
        self.restarts = False

    def collect(self, slot, expected):
        got = self.session.collect(slot)
        assert got.fallback == (expected == "late")
        if not got.fallback:
            expected = Parse(expected, pb.Assignment())
            assert list(got) == list(zip(expected.source_ids, expected.channel_types, expected.instances, strict=True))
            assert got.candidate_source_ids.tolist() == expected.candidate_source_ids
            assert got.worths.ravel().tolist() == expected.worths
        elif slot <= self.session.ledger.last_slot:
            # The script assumes a MAC without a fallback, which sends nothing in a late slot.
            self.session.substitute(Substitution(slot, [], []))

    def play(self, word, rest):
        session = self.session
        numbers = [int(each) for each in rest.split() if each.isdigit()]
        match word:
            case "open":
                members = {source: int(source == 3) for source in numbers[2:]}
                self.carry(session.begin_stream(members, session.must_restart_slots, numbers[1], numbers[0]))
            case "break":
                session.fail(ServiceError("UNAVAILABLE", "the stream broke"))
            case "list":
                cell = session.cell.replace(candidates=numbers[0])
                session.set_cell(cell, Fallback(cell))
            case "renumber":
                self.restarts = True
            case "unknown":
                self.carry(session.receive(None))
            case "submit":
                self.submit(report_of(Parse(rest, pb.Report())))
            case "refused":
                with pytest.raises(ReportError):
                    self.submit(report_of(Parse(rest, pb.Report())))
            case "answer":
                self.carry(session.receive(wire.assignment_from_proto(Parse(rest, pb.Assignment()))))
            case "collect":
                self.collect(numbers[0], rest.partition(" ")[2])
            case "substitute":
                sent = Parse(rest, pb.Substitution())
                session.substitute(Substitution(sent.slot, sent.source_ids[:], sent.channel_types[:]))
            case "ask" | "miss":
                for slot in range(numbers[0], numbers[1] + 1):
                    self.submit(Report(slot))
                    if word == "miss":
                        self.collect(slot, "late")
            case "sent":
                assert self.requests.popleft() == Parse(rest, pb.Report())
            case "skip":
                for _ in range(numbers[0]):
                    self.requests.popleft()
            case "quiet":
                assert not self.requests
            case _:
                assert (word, session.state in WITH_STREAM) == ("offline", False)


@pytest.mark.parametrize("title", EXCHANGES)
def test_an_exchange_goes_as_written(title):
    player = Player()
    for line in EXCHANGES[title]:
        print(line)
        player.play(*line.partition(" ")[::2])
