"""A program written against the release. It uses every call, checks what it gets, and prints where it ran.

python program.py HOST:PORT
"""

import contextlib
import json
import sys
import time

import scheduler
from scheduler import (
    Cell,
    ChannelType,
    Client,
    Gateway,
    Group,
    InputError,
    Outcome,
    Report,
    ReportError,
    ReportErrorCode,
    ServiceError,
    SlotUnwrapper,
    Substitution,
)

PATIENCE = 60
CELL = Cell(
    name="released program",
    channel_types=[ChannelType(name="low", count=2), ChannelType(name="high")],
    groups=[Group(name="near", source_ids=range(6), success=(0.9, 0.6)), Group(name="far", learn="source")],
)


@contextlib.contextmanager
def raising(kind, **attributes):
    try:
        yield
    except kind as error:
        if any(getattr(error, name) != value for name, value in attributes.items()):
            raise
    else:
        raise AssertionError(f"no {kind.__name__}")


def ages(client):
    snapshot = client.snapshot(CELL.name)
    return dict(zip(snapshot.source_ids.tolist(), snapshot.ages.tolist(), strict=True))


def use_calls_and_streams(client):
    assert (client.create_cell(CELL), client.create_cell(CELL)) == (True, False)
    assert client.get_cell(CELL.name) == CELL
    assert CELL.name in client.list_cells()
    with raising(ServiceError, status="ALREADY_EXISTS"):
        client.create_cell(CELL.replace(policy="max-age"))
    with raising(InputError):
        client.update_cell(CELL.replace(channel_types=CELL.channel_types[::-1]))
    assert len(client.decide(CELL.name, Report(100))) == 3
    with raising(ReportError, code=ReportErrorCode.STALE_SLOT):
        client.decide(CELL.name, Report(5))
    with client.stream(CELL.name, restart_slots=True) as old:
        assert [grant[1:] for grant in old.decide(Report(0, usable_channel_types=[1], usable_instances=[0]))] == [
            (1, 0)
        ]
        with raising(ReportError, code=ReportErrorCode.UNKNOWN_SOURCE):
            old.decide(Report(1, empty_source_ids=[99]))
        old.decide(
            Report(5, [0], [4], [Outcome.ACK], substitutions=[Substitution(0, [4], [0])], age_source_ids=[2], ages=[70])
        )
        assert (ages(client)[4], ages(client)[2]) == (5, 70)
        with client.stream(CELL.name) as new:
            with raising(ServiceError, status="ABORTED"):
                old.receive()
            client.delete_cell(CELL.name)
            with raising(ServiceError, status="NOT_FOUND"):
                new.receive()
    with raising(ServiceError, status="NOT_FOUND"):
        client.stream(CELL.name)


def use_gateways(client):
    unwrapper, generation_times, outcomes, ticks = SlotUnwrapper(), {}, [], iter(range(10_200, 10**6))

    def play(gateway, timeout=PATIENCE, **parts):
        slot = unwrapper.unwrap(*divmod(next(ticks) % 10_240, 10))
        generation_times.update((source, sent) for sent, source, _ in outcomes)
        assignment = gateway.decide(Report(slot, *zip(*outcomes, strict=True), **parts), timeout)
        assert len(assignment) == 3
        outcomes[:] = [(slot, source, Outcome.ACK) for source, _, _ in assignment]
        return assignment

    with Gateway(client, CELL) as gateway:
        gateway.wait_until_connected(PATIENCE)
        play(gateway, joined_source_ids=[50], joined_groups=[1])
        assert not any(play(gateway).fallback for _ in range(100))
        for _ in range(20):
            play(gateway, timeout=0)
        gateway.update(CELL.replace(policy="max-weight"))
        client.delete_cell(CELL.name)
        play(gateway)
        while (last := play(gateway)).fallback:
            time.sleep(0.01)
        assert ages(client) == {
            source: last.slot - generation_time for source, generation_time in generation_times.items()
        }
        assert client.get_cell(CELL.name).policy == "max-weight"
        with Gateway(client, CELL) as newer:
            newer.wait_until_connected(PATIENCE)
            while gateway.connected:
                time.sleep(0.01)
            with raising(ServiceError, status="ABORTED"):
                gateway.wait_until_connected(PATIENCE)
            assert not newer.decide(Report(0), PATIENCE).fallback
    client.delete_cell(CELL.name)


if __name__ == "__main__":
    with Client(sys.argv[1]) as client:
        use_calls_and_streams(client)
        use_gateways(client)
    print(json.dumps({"package": scheduler.__file__}))
