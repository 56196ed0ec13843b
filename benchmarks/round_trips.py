"""Round trips and missed deadlines from the C++ client, beside empty servers and the release; and `load`."""

import contextlib
import functools
import json
import statistics
from collections.abc import Iterator
from typing import Literal

import numpy as np

from benchmarks.macs import Clock, Contender, run_in_turns
from benchmarks.measure import PERCENTILES, Effort, Row, microseconds, ratio
from benchmarks.processes import ROOT, Server, empty_server, python, release_tree, scheduler
from emulator.scenarios.scenario import Scenario, load_scenario

_HALF_MILLISECOND = Clock(500)
_CANDIDATES = 64


def _empty_for(scenario: Scenario) -> contextlib.AbstractContextManager[Server]:
    return empty_server(sum(each.count for each in scenario.cell.channel_types))


def on_socket(name: str, effort: Effort) -> Iterator[Row]:
    """A scenario's round trips on the socket, beside those to a server that decides nothing."""
    scenario = load_scenario(name)
    with (
        scheduler() as ours,
        scheduler(settings={"SWIM_BUSY_POLL_US": "2000"}) as polling,
        _empty_for(scenario) as empty,
    ):
        contenders = {
            "ours": Contender(ours, "socket", "leads"),
            "polling": Contender(polling, "socket", "alone"),
            "library": Contender(empty, "grpc", "follows"),
            "blocking": Contender(empty, "grpc", "bare"),
            "socket": Contender(empty, "socket", "follows"),
        }
        times = run_in_turns(scenario, _HALF_MILLISECOND, contenders, 12, effort)
    for label, percent in PERCENTILES.items():
        at = {who: float(np.percentile(each, percent)) for who, each in times.items()}
        work = f"Round trip on the socket, {label}, {name}"
        ours_took = microseconds(at["ours"])
        beside = f"empty gRPC {microseconds(at['library'])}; empty socket {microseconds(at['socket'])}"
        yield ratio(work, ours_took, beside, at["ours"] / at["library"])
        beside = f"empty gRPC {microseconds(at['blocking'])}"
        yield ratio("The same beside a blocking client", ours_took, beside, at["ours"] / at["blocking"])
        # No ratio: the empty servers sleep between requests, and this one does not.
        yield Row("The same with --busy-poll-us", microseconds(at["polling"]))


def beside_release(transport: Literal["grpc", "socket"], effort: Effort) -> Iterator[Row]:
    for name in ("paper", "large"):
        with scheduler() as ours, scheduler(release_tree()) as release, contextlib.ExitStack() as stack:
            servers = {"ours": ours, "release": release}
            contenders = {who: Contender(server, transport, "alone") for who, server in servers.items()}
            if (transport, name) == ("socket", "large"):
                contenders["listing"] = Contender(stack.enter_context(scheduler()), transport, "alone", _CANDIDATES)
            times = run_in_turns(load_scenario(name), _HALF_MILLISECOND, contenders, 12, effort)
        for who in contenders.keys() - {"release"}:
            for label, percent in PERCENTILES.items():
                now, then = (float(np.percentile(times[each], percent)) for each in (who, "release"))
                work = f"Round trip over {transport}, {label}, {name}"
                if who == "listing":
                    work += f", {_CANDIDATES} candidates"
                yield ratio(work, microseconds(now), f"release {microseconds(then)}", now / then)


def deadlines(name: str, clock: Clock, effort: Effort) -> Iterator[Row]:
    scenario = load_scenario(name)
    with scheduler() as ours, _empty_for(scenario) as empty:
        contenders = {"ours": Contender(ours, "socket", "leads"), "empty": Contender(empty, "socket", "follows")}
        missed = {
            who: float(each.mean()) for who, each in run_in_turns(scenario, clock, contenders, 20, effort).items()
        }
    more = 100 * (missed["ours"] - missed["empty"])
    yield Row(
        f"Missed deadlines, {clock.cells} × {name}, {clock.slot_microseconds / 1000:g} ms, {clock.ahead} ahead",
        f"{missed['ours']:.2%}",
        f"empty socket {missed['empty']:.2%}",
        f"{more:+.2f} points",
    )


def load(effort: Effort) -> Iterator[Row]:
    def missed_share(server: Server, cells: int) -> float:
        command = ["load", "paper", "--slot-duration=1ms", "--slots-ahead=2", "--duration=5s", "--json"]
        command += [f"--cells={cells}", f"--target={server.listen}", f"--socket={server.socket}"]
        with python(ROOT, "-c", "from emulator.cli import main; main()", *command) as emulator:
            share = json.loads(emulator.process.communicate()[0])["missed_share"]
        return 1.0 if share is None else float(share)  # it fell so far behind that it stopped while warming up

    with scheduler() as server:
        for cells, runs in ((4, 3), (8, 1)):
            shares = [
                effort.undisturbed(functools.partial(missed_share, server, cells)) for _ in range(effort.count(runs))
            ]
            missed = statistics.mean(shares)
            yield Row(f"Missed in `load`, {cells} × paper, 1 ms, 2 ahead", f"{missed:.2%}")
