"""One scheduling stream, with blocking calls and no deadline."""

from typing import Self

from scheduler.client.packets import check_size, read_answer
from scheduler.client.transports import Transport
from scheduler.errors import InputError, ReportError, ServiceError
from scheduler.model.messages import Assignment, Report
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb


class Stream:
    """Made by `Client.stream`. One thread may send while another receives."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._end: InputError | ServiceError | None = None

    def send(self, report: Report) -> None:
        """Queue a report without waiting. Answers come in the same order."""
        request = pb.ScheduleRequest()
        wire.write_report(report, request.report)
        self._transport.send(check_size(request.SerializeToString(), self._transport.largest_request))

    def receive(self) -> Assignment:
        """The next answer. A rejection raises ReportError, and the stream lives; after a ServiceError it is over."""
        if self._end is not None:
            raise self._end
        try:
            if (assignment := read_answer(self._transport.receive())) is None:
                raise ServiceError("UNIMPLEMENTED", "the scheduler sent a kind of answer that needs a newer client")
        except ReportError:
            raise
        except (InputError, ServiceError) as error:
            self._end = error
            self.close()
            raise
        return assignment

    def decide(self, report: Report) -> Assignment:
        self.send(report)
        return self.receive()

    def close(self) -> None:
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
