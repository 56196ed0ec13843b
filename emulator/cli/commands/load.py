"""`swim-emulator load`: many cells on the clock."""

from typing import TYPE_CHECKING, Annotated

import typer

from emulator.cli import options
from emulator.scenarios.scenario import Scenario
from scheduler.cli.terminal import AsJson, example, print_json, progress
from scheduler.errors import InputError
from scheduler.files.complaints import at
from scheduler.files.text import parse_number
from scheduler.model.cell import parse_duration

if TYPE_CHECKING:
    from emulator.runs.target import Target

_MOST_MISSED = 0.5  # beyond that the fallback plays the cell, and not the scheduler

EXAMPLE = example(
    "swim-emulator load paper --cells 8 --slot-duration 10ms --duration 30s",
    "swim-emulator load large --slot-duration 0.5ms --slots-ahead 4 --target 127.0.0.1:50051 --socket swim.sock",
    "swim-emulator load paper --slot-duration 10ms --search",
)


@options.with_scenario
@options.with_target
def load(
    *,
    name: options.ScenarioName = "paper",
    cells: Annotated[
        int, typer.Option(min=1, max=10_000, metavar="N", help="Cells at once; a search starts here.")
    ] = 1,
    slot_duration: Annotated[
        str | None, typer.Option(metavar="T", help="The length of a slot. [default: the scenario's, or 1ms]")
    ] = None,
    slots_ahead: options.SlotsAhead = None,
    duration: Annotated[
        str, typer.Option(metavar="T", help="How long to measure, after a warm-up of a fifth as long.")
    ] = "10s",
    search: Annotated[bool, typer.Option("--search", help="Find the most cells that meet the deadline.")] = False,
    max_missed: Annotated[
        str, typer.Option(metavar="X", help="The share of deadlines that a search lets a load miss.")
    ] = "0.01",
    processes: Annotated[
        int, typer.Option(min=1, max=256, metavar="N", help="Emulator processes to share the cells.")
    ] = 1,
    seed: options.Seed = 0,
    policy: options.Policy = None,
    scenario: Scenario,
    target: "Target",
    as_json: AsJson = False,
) -> None:
    """Play many cells on the clock. Times count from when each report should have left, so no stall is hidden."""
    from emulator.reports import printing
    from emulator.runs.load import Load, measure_load, search_load
    from emulator.statistics.summaries import LoadSummary, to_json

    with at("--duration"):
        seconds = parse_duration(duration)
    with at("--max-missed"):
        if not 0 <= (missed := parse_number(max_missed.strip())) <= _MOST_MISSED:
            raise InputError(f"must be from 0 to {_MOST_MISSED}; write a share such as 0.01 or 1%")
    scenario = scenario.with_policy(policy).with_radio(slot_duration=f"{scenario.slot_duration or 0.001:.9f}s")
    test = Load(scenario, seconds, seconds / 5, processes, seed)
    with target.started(scenario) as running:

        def measure(count: int) -> LoadSummary:
            with progress(f"Cells: {count}", test.warmup_seconds + seconds) as advance:
                return measure_load(test, count, running, advance)

        summary = search_load(measure, cells, missed) if search else measure(cells)
    if as_json:
        print_json(to_json(summary))
    else:
        printing.print_load(summary)
