"""What `make ns3` runs: it builds the scenario, starts a scheduler, and shows the tables and the plot."""

import sys
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

import harness
import results
import typer
from cases import CASES, SCHEDULERS, neighbours
from harness import Figures, Scheduler, attribute

from scheduler import Client
from scheduler.cli.terminal import print_table, progress, run_app
from scheduler.errors import InputError, ServiceError

T = TypeVar("T")

OUTAGE = "outage"
# The times of the outage case, in seconds since the measurement began.
KILLED = 1.0
RESTARTED = 2.0
END = 4.0
# Tuning uses the seeds from this one on, so that it shares none with the comparison.
_FIRST_TUNING_SEED = 101


def _in_parallel(description: str, jobs: Sequence[Callable[[], T]], cores_each: int = 1) -> list[T]:
    """Run the jobs on threads, and return their results in order.

    A simulation and its scheduler wait for each other, so a run usually keeps only one core busy.
    """
    pool = ThreadPoolExecutor(max(1, harness.cores() // cores_each))
    try:
        with progress(description, len(jobs)) as advance:
            done = []
            for future in [pool.submit(job) for job in jobs]:
                done.append(future.result())
                advance(1)
            return done
    finally:
        pool.shutdown(cancel_futures=True)


def _measure(commands: Sequence[Sequence[str]], seeds: range) -> list[list[Figures]]:
    """For each command, a run on each seed."""

    def run(scheduler: Scheduler, client: Client, command: Sequence[str], seed: int) -> Figures:
        cell = uuid.uuid4().hex
        figures = harness.simulate(*command, *scheduler.options, attribute("CellName", cell), f"--seed={seed}")
        if figures.stand_in_subframes:
            raise ServiceError("UNAVAILABLE", f"the scheduler was away for part of the run {' '.join(command)}")
        if harness.STOCK not in command:
            client.delete_cell(cell)
        return figures

    with harness.start_scheduler() as scheduler, Client(scheduler.target) as client:
        jobs = [partial(run, scheduler, client, command, seed) for command in commands for seed in seeds]
        runs = _in_parallel("simulating", jobs)
    return [runs[start : start + len(seeds)] for start in range(0, len(runs), len(seeds))]


def _compare(names: Sequence[str], seeds: range) -> results.Runs:
    commands = [CASES[name].command(each, CASES[name].settings(each)) for name in names for each in SCHEDULERS]
    runs = iter(_measure(commands, seeds))
    return {name: {scheduler: next(runs) for scheduler in SCHEDULERS} for name in names}


def _outages(seeds: range) -> results.Outages:
    case = CASES["5hz"]
    # The stock scheduler, which takes over during the outage, gets its best settings.
    command = [*case.command("swim", case.stock), f"--seconds={END}"]
    outage = partial(harness.simulate_outage, *command, killed=KILLED, restarted=RESTARTED)
    # The simulation runs on while the gateway reconnects, so a scheduler that lacked a core would come back later.
    intervals = _in_parallel("killing the scheduler", [partial(outage, f"--seed={seed}") for seed in seeds], 2)
    return results.Outages(KILLED, RESTARTED, intervals)


def _tune(name: str, seeds: range) -> None:
    """Print the stock scheduler's settings near those of a case, ranked by mean age."""
    tried = neighbours(CASES[name])
    runs = _measure([CASES[name].command("stock", settings) for settings in tried], seeds)
    estimates = [results.estimate(results.ages(each)) for each in runs]
    ranked = sorted(zip(estimates, tried, strict=True), key=lambda pair: pair[0])
    rows = [[*map(str, settings.values()), f"{age:.2f}"] for age, settings in ranked]
    print_table([*tried[0], "Mean age in ms"], rows, f"{CASES[name].title}: stock")


def main(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[CASE]...", help=f"Some of {', '.join(CASES)} and {OUTAGE}.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=2, metavar="N", help="Run seeds 1 to N.")] = 5,
    plot: Annotated[Path, typer.Option(metavar="FILE", help="Write the plot here.")] = harness.BUILD / "ages.png",
    tune: Annotated[bool, typer.Option("--tune", help="Only rank the stock settings, on other seeds.")] = False,
) -> None:
    """Compare swim with ns-3's stock LTE scheduler, and with round-robin through the same adapter."""
    names = names or [*CASES, OUTAGE]
    for name in names:
        if name not in (*CASES, OUTAGE):
            raise InputError(f"there is no case {name!r}; choose from {', '.join(CASES)} and {OUTAGE}")
    cases = [name for name in CASES if name in names]
    seed_range = range(1, seeds + 1)

    print("building", file=sys.stderr)
    harness.build(harness.SCENARIO.name)
    if tune:
        for name in cases:
            _tune(name, range(_FIRST_TUNING_SEED, _FIRST_TUNING_SEED + seeds))
        return
    runs: results.Runs = {}
    if cases:
        runs = _compare(cases, seed_range)
        results.print_cases(runs)
    outages = None
    if OUTAGE in names:
        outages = _outages(seed_range)
        results.print_outages(outages)
    results.plot(runs, outages, plot)
    print("The plot is in", plot)


if __name__ == "__main__":
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.command()(main)
    run_app(app)
