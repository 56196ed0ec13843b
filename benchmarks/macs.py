"""Servers take turns, a second each, and each has a MAC of cpp/mac.cc."""

import contextlib
import http.client
import random
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from benchmarks.measure import Effort
from benchmarks.processes import Child, Server, child, cpp_programs
from emulator.radio.uplink import Uplink
from emulator.scenarios.scenario import Scenario
from scheduler.jit.kernel import Floats

_WARM_UP_TURNS = 2


class Contender(NamedTuple):
    server: Server
    transport: Literal["grpc", "socket"]
    role: Literal["leads", "alone", "follows", "bare"]  # see cpp/mac.cc; the leader comes first
    candidates: int = 0


class Clock(NamedTuple):
    slot_microseconds: int
    ahead: int = 0  # with 0, each slot waits for its answer
    cells: int = 1


def take_turns(
    scenario: Scenario, clock: Clock, contenders: Mapping[str, Contender], turns: int, effort: Effort
) -> dict[str, Floats]:
    """Each one's figures of all slots: round trips, or else 1 for a missed deadline and 0 for a met one."""
    with contextlib.ExitStack() as stack:
        script, macs = Path(stack.enter_context(tempfile.TemporaryDirectory()), "script"), {}
        for name, (server, transport, role, candidates) in contenders.items():
            places = server.listen, server.socket if transport == "socket" else "-", script, candidates
            macs[name] = stack.enter_context(child(cpp_programs() / "mac", *clock, role, *places))
            macs[name].tell(_described(scenario))

        def one_round() -> tuple[dict[str, Floats], float]:
            started = time.monotonic()
            figures = {name: _play(macs[name], each.server, clock) for name, each in contenders.items()}
            return figures, time.monotonic() - started

        for _ in range(effort.count(_WARM_UP_TURNS)):
            one_round()
        # On a slow host a turn's slots outlast their second. Fewer rounds then keep the run's length.
        rounds: list[dict[str, Floats]] = []
        seconds = 0.0
        while seconds < effort.count(turns) * len(contenders):
            figures, took = effort.undisturbed(one_round)
            rounds.append(figures)
            seconds += took
    return {name: np.concatenate([each[name] for each in rounds]) for name in contenders}


def _play(mac: Child, server: Server, clock: Clock) -> Floats:
    mac.tell(str(10**6 // clock.slot_microseconds))
    if server.metrics:
        time.sleep(random.uniform(0, 0.9))
        connection = http.client.HTTPConnection(server.metrics)
        connection.request("GET", "/metrics", headers={"Accept-Encoding": "gzip"})
        assert connection.getresponse().read().startswith((b"#", b"\x1f\x8b"))  # as text, or packed
        connection.close()
    return np.array(mac.hear().split(), np.float64)


def _described(scenario: Scenario) -> str:
    """The cell as the emulator has a scheduler learn it, and its true links, in the form that cpp/radio.h gives."""
    told = Uplink(scenario.with_radio(learn=True), 0, 0, 1).world.told
    truth = {source: group.success or () for group in scenario.cell.groups for source in group.source_ids}
    lists = (
        [(each.count,) for each in told.channel_types],
        [(group.weight, group.learn) for group in told.groups],
        [(place, *truth[source]) for place, group in enumerate(told.groups) for source in group.source_ids],
    )
    return " ".join(f"{len(rows)} " + " ".join(str(value) for row in rows for value in row) for rows in lists)
