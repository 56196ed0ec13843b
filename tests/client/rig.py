"""A gateway's session with a real engine right behind it, which answers only when the test lets it."""

import collections

from scheduler import Engine, Report, Substitution
from scheduler.client.session import Session
from scheduler.errors import ServiceError
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import Radio, ages_of


def report_of(message):
    """The `Report` in a protobuf report."""
    report = Report(0)
    for field, value in message.ListFields():
        if field.name == "usable":
            report.usable_channel_types, report.usable_instances = value.channel_types[:], value.instances[:]
        elif field.name == "substitutions":
            report.substitutions = [
                Substitution(each.slot, each.source_ids[:], each.channel_types[:]) for each in value
            ]
        else:
            setattr(report, field.name, value[:] if field.is_repeated else value)
    return report


class Rig:
    """A session, an engine, and a simulated radio that knows the true ages. It starts with an open stream."""

    def __init__(self, cell, max_request_bytes=2**21, max_overdue=0):
        self.cell = cell
        self.session = Session(cell)
        self.engine = Engine(cell)
        self.radio = Radio(cell)
        self.sent = []  # every protobuf report that the session has sent
        self.waiting = collections.deque()  # those of the present stream that the engine has not answered
        self._decided = False  # whether the engine has decided any slot
        self.restarted_at = None  # the slot at which an engine that had decided slots last restarted its numbering
        self._limits = max_request_bytes, max_overdue
        self.open()

    def open(self, new_scheduler=False):
        """Open a new stream, to the same engine or to one that knows only the present sources."""
        if new_scheduler:
            members = self.session.ledger.members()
            self.engine = Engine(self.cell.with_sources(members.keys(), members.values()))
            self._decided = False
            self.restarted_at = None
        self.waiting.clear()
        self._restarts = self.session.must_restart_slots
        self.carry(self.session.begin_stream(self.members(), self._restarts, *self._limits))

    def break_stream(self):
        self.session.fail(ServiceError("UNAVAILABLE", "the stream broke"))

    def carry(self, request):
        """Queue a request that the session returned, if any, for the engine."""
        if request is not None:
            assert len(request) <= self._limits[0]
            self.sent.append(pb.ScheduleRequest.FromString(request).report)
            self.waiting.append(self.sent[-1])

    def submit(self, report, restart_slots=False):
        self.carry(self.session.submit(report, restart_slots))

    def decide_next(self):
        """The engine's answer to the oldest request, which is not passed to the session."""
        restarts = self._restarts
        self._restarts = False
        if restarts and self._decided:
            self.restarted_at = self.waiting[0].slot
        self._decided = True
        return self.engine.decide(report_of(self.waiting.popleft()), restart_slots=restarts)

    def answer(self):
        """Let the engine answer every waiting request."""
        while self.waiting:
            self.carry(self.session.receive(self.decide_next()))

    def late(self, report):
        """Play a slot that is collected before the engine answers."""
        self.submit(report)
        return self.session.collect(report.slot)

    def in_time(self, report):
        """Play a slot that the engine answers before it is collected."""
        self.submit(report)
        self.answer()
        return self.session.collect(report.slot)

    def members(self):
        snapshot = self.engine.snapshot()
        return dict(zip(snapshot.source_ids.tolist(), snapshot.groups.tolist(), strict=True))

    def ages(self):
        return ages_of(self.engine.snapshot())

    def assert_scheduler_knows_the_truth(self):
        assert not self.radio.step(self.in_time).fallback
        assert self.members() == self.radio.members
        assert self.ages() == self.radio.ages_before
