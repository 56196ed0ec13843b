"""Drives several servers, each from a MAC process of its own (cpp/mac.cc).

Only one server runs at a time, for a *turn* of one second of slots. In a *round*, each server has one turn.
"""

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
_LATEST_SCRAPE_SECONDS = 0.9  # The metrics are scraped once in each turn, at a random time up to this.
_GZIP_MAGIC = b"\x1f\x8b"


class Contender(NamedTuple):
    server: Server
    transport: Literal["grpc", "socket"]
    role: Literal["leads", "alone", "follows", "bare"]  # see cpp/mac.cc; the leader comes first
    candidates: int = 0


class Clock(NamedTuple):
    slot_microseconds: int
    ahead: int = 0  # with 0, each slot waits for its answer
    cells: int = 1


def run_in_turns(
    scenario: Scenario, clock: Clock, contenders: Mapping[str, Contender], turns: int, effort: Effort
) -> dict[str, Floats]:
    """Each contender's figure for every slot: its round trip, or with `clock.ahead` 1 for a missed deadline, else 0."""
    with contextlib.ExitStack() as stack:
        script = Path(stack.enter_context(tempfile.TemporaryDirectory()), "script")
        macs = {}
        for name, (server, transport, role, candidates) in contenders.items():
            arguments = server.listen, server.socket if transport == "socket" else "-", script, candidates
            macs[name] = stack.enter_context(child(cpp_programs() / "mac", *clock, role, *arguments))
            macs[name].send(_describe_cell(scenario))

        def one_round() -> tuple[dict[str, Floats], float]:
            started = time.monotonic()
            figures = {name: _run_turn(macs[name], each.server, clock) for name, each in contenders.items()}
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


def _run_turn(mac: Child, server: Server, clock: Clock) -> Floats:
    """Run one second of slots, scrape the server's metrics meanwhile, and return the figure of each slot."""
    mac.send(str(10**6 // clock.slot_microseconds))
    if server.metrics:
        time.sleep(random.uniform(0, _LATEST_SCRAPE_SECONDS))
        connection = http.client.HTTPConnection(server.metrics)
        connection.request("GET", "/metrics", headers={"Accept-Encoding": "gzip"})
        assert connection.getresponse().read().startswith((b"#", _GZIP_MAGIC))
        connection.close()
    return np.array(mac.receive().split(), np.float64)


def _describe_cell(scenario: Scenario) -> str:
    """The scenario's cell with links to be learned, and the true links, as the line that cpp/radio.h specifies."""
    told = Uplink(scenario.with_radio(learn=True), 0, 0, 1).world.told
    truth = {source: group.success or () for group in scenario.cell.groups for source in group.source_ids}
    lists = (
        [(each.count,) for each in told.channel_types],
        [(group.weight, group.learn) for group in told.groups],
        [(position, *truth[source]) for position, group in enumerate(told.groups) for source in group.source_ids],
    )
    return " ".join(f"{len(rows)} " + " ".join(str(value) for row in rows for value in row) for rows in lists)
