"""A gateway that uses only the generated stubs, as one in any other language would.

    python examples/stub_gateway.py [HOST:PORT]

Random draws stand in for the radio. For a real one, `scheduler.Gateway` adds a deadline, a fallback and reconnection.
"""

import queue
import random
import sys

import grpc

from scheduler.v1 import scheduler_pb2 as pb
from scheduler.v1.scheduler_pb2_grpc import SchedulerServiceStub

SLOTS = 2000
CELL = pb.Cell(
    name="stub-gateway",
    channel_types=[pb.ChannelType(name="low-band", count=2), pb.ChannelType(name="high-band", count=2)],
    groups=[
        pb.Group(name="group-1", source_ids=range(10), success=[0.9, 0.3]),
        pb.Group(name="group-2", source_ids=range(10, 20), success=[0.4, 0.8]),
    ],
)
# A proxy in front of several schedulers routes by this header.
METADATA = (("x-cell-id", CELL.name),)


def play(stub: SchedulerServiceStub) -> float:
    """Create the cell and play its slots against a random radio. Returns the total age, averaged over the slots."""
    stub.CreateCell(pb.CreateCellRequest(cell=CELL), metadata=METADATA, timeout=30)
    success = {source: group.success for group in CELL.groups for source in group.source_ids}
    ages = dict.fromkeys(success, 1)
    summed_age = 0
    radio = random.Random(0)

    requests: queue.SimpleQueue[pb.ScheduleRequest | None] = queue.SimpleQueue()
    responses = stub.Schedule(iter(requests.get, None), metadata=METADATA)
    # The cell may remember an earlier run's slots, so the numbering is restarted.
    request = pb.ScheduleRequest(cell=CELL.name, restart_slots=True, report=pb.Report(slot=0))
    try:
        for slot in range(SLOTS):
            requests.put(request)
            response = next(responses)
            if response.HasField("rejection"):
                sys.exit(f"the report was rejected: {response.rejection.message}")
            summed_age += sum(ages.values())
            ages = {source: age + 1 for source, age in ages.items()}

            # This slot's outcomes travel in the next report.
            report = pb.Report(slot=slot + 1)
            grants = response.assignment
            for source, channel_type in zip(grants.source_ids, grants.channel_types, strict=True):
                delivered = radio.random() < success[source][channel_type]
                if delivered:
                    ages[source] = 1
                report.outcome_slots.append(slot)
                report.outcome_source_ids.append(source)
                report.outcomes.append(pb.OUTCOME_ACK if delivered else pb.OUTCOME_NACK)
            request = pb.ScheduleRequest(report=report)
    finally:
        requests.put(None)  # This ends the stream, and gRPC's thread that waits on the queue.
    return summed_age / SLOTS


def main(target: str = "127.0.0.1:50051") -> None:
    # Without the option, http_proxy is obeyed even for loopback.
    with grpc.insecure_channel(target, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            print(f"total age {play(SchedulerServiceStub(channel)):.3f}")
        except grpc.RpcError as error:
            sys.exit(f"the call to {target} failed: {error.details()}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
