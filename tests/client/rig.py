"""The gateway's state machine with a real engine right behind it, which answers only when the test lets it."""

import collections

from scheduler import Engine, Report, Substitution
from scheduler.client.machine import Machine
from scheduler.errors import ServiceError
from scheduler.v1 import scheduler_pb2 as pb
from tests.service.cells import Radio, ages_of


def report_of(message):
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
    def __init__(self, cell, largest_request=2**21, most_overdue=0):
        self.cell, self.machine, self.engine, self.radio = cell, Machine(cell), Engine(cell), Radio(cell)
        self.sent, self.waiting = [], collections.deque()  # as protobuf reports
        self._decided, self.restarted_at = False, None  # the slot at which a used engine last restarted
        self._limits = largest_request, most_overdue
        self.open()

    def open(self, new_scheduler=False):
        if new_scheduler:
            members = self.machine.ledger.members()
            self.engine = Engine(self.cell.with_sources(members.keys(), members.values()))
            self._decided, self.restarted_at = False, None
        self.waiting.clear()
        self._restarts = self.machine.restarts_slots
        self.carry(self.machine.open(self.members(), self._restarts, *self._limits))

    def break_stream(self):
        self.machine.fail(ServiceError("UNAVAILABLE", "the stream broke"))

    def carry(self, request):
        if request is not None:
            assert len(request) <= self._limits[0]
            self.sent.append(pb.ScheduleRequest.FromString(request).report)
            self.waiting.append(self.sent[-1])

    def submit(self, report, restart_slots=False):
        self.carry(self.machine.submit(report, restart_slots))

    def decide_next(self):
        """The engine's answer to the oldest request, which the machine does not hear of."""
        restarts, self._restarts = self._restarts, False
        if restarts and self._decided:
            self.restarted_at = self.waiting[0].slot
        self._decided = True
        return self.engine.decide(report_of(self.waiting.popleft()), restart_slots=restarts)

    def answer(self):
        while self.waiting:
            self.carry(self.machine.receive(self.decide_next()))

    def late(self, report):
        self.submit(report)
        return self.machine.collect(report.slot)

    def in_time(self, report):
        self.submit(report)
        self.answer()
        return self.machine.collect(report.slot)

    def members(self):
        snapshot = self.engine.snapshot()
        return dict(zip(snapshot.source_ids.tolist(), snapshot.groups.tolist(), strict=True))

    def ages(self):
        return ages_of(self.engine.snapshot())

    def assert_scheduler_knows_the_truth(self):
        assert not self.radio.step(self.in_time).fallback
        assert self.members() == self.radio.members
        assert self.ages() == self.radio.ages_before
