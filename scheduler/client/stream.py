"""A simple, blocking way to have a cell scheduled, for simulations and other callers that can wait for every answer.

A *cell* is the sources and channels of one base station. Its *stream* is a long-lived call on which the caller sends a
*report* (the slot to decide, and feedback) and gets an *assignment* (the slot's grants) as the answer. Unlike
`Gateway`, this puts no time limit on an answer, computes no assignment locally, and does not reconnect.
"""

from typing import Self

from scheduler.client.packets import check_size, read_answer
from scheduler.client.transports import Transport
from scheduler.errors import InputError, ReportError, ServiceError
from scheduler.model.messages import Assignment, Report
from scheduler.rpc import wire
from scheduler.v1 import scheduler_pb2 as pb


class Stream:
    """An open stream, as `Client.stream` returns it. One thread may send while another receives."""

    def __init__(self, transport: Transport) -> None:
        # The transport carries the stream's bytes, over gRPC or a Unix socket. The scheduler has accepted it already.
        self._transport = transport
        # The error that ended the stream. Every later `receive` raises it again.
        self._final_error: InputError | ServiceError | None = None

    def send(self, report: Report) -> None:
        """Queue a report without waiting, so that the caller can work on until it calls `receive`.

        Answers come in the order of their reports. A report that cannot be encoded, or is too large for one message,
        raises ReportError and is not sent.
        """
        request = pb.ScheduleRequest()
        wire.write_report(report, request.report)
        packet = request.SerializeToString()
        check_size(packet, self._transport.max_request_bytes)
        self._transport.send(packet)

    def receive(self) -> Assignment:
        """Wait for the assignment that answers the oldest unanswered report.

        If that report was rejected, this raises ReportError and the stream stays open. Any other InputError, or a
        ServiceError, closes the stream, and every later call raises it again. Other exceptions leave the stream open.
        """
        if self._final_error is not None:
            raise self._final_error
        try:
            assignment = read_answer(self._transport.receive())
            if assignment is None:  # The response is of a kind that a later release has added.
                raise ServiceError("UNIMPLEMENTED", "the scheduler sent a kind of answer that needs a newer client")
        except ReportError:
            # A ReportError is an InputError too, so without this clause the next one would close the stream.
            raise
        except (InputError, ServiceError) as error:
            self._final_error = error
            self.close()
            raise
        return assignment

    def decide(self, report: Report) -> Assignment:
        """Send a report and wait for the next answer, which is its own unless earlier reports are unanswered."""
        self.send(report)
        return self.receive()

    def close(self) -> None:
        """End the stream, and wake a thread that waits in `receive`. The cell stays on the server."""
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
