"""`swim-emulator load`: many cells on the clock."""

from typing import TYPE_CHECKING, Annotated

import typer

from emulator.cli import options
from emulator.scenarios.scenario import Scenario
from scheduler.cli.terminal import AsJson, example, print_json, progress
from scheduler.errors import InputError
from scheduler.files.error_context import at
from scheduler.files.text import parse_number
from scheduler.model.durations import parse_duration

if TYPE_CHECKING:
    from emulator.runs.target import Target

# The highest --max-missed. With more missed deadlines, the client's fallback would decide most slots.
_MAX_MISSED_SHARE = 0.5
# The slot duration of a scenario that has none.
_DEFAULT_SLOT_SECONDS = 0.001
# The warm-up lasts the measured time divided by this.
_WARMUP_DIVISOR = 5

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
    from emulator.reports.json_form import to_json
    from emulator.runs.load import LoadTest, measure_load, search_load
    from emulator.statistics.summaries import LoadSearch, LoadSummary

    with at("--duration"):
        seconds = parse_duration(duration)
    with at("--max-missed"):
        max_missed_share = parse_number(max_missed.strip())
        if not 0 <= max_missed_share <= _MAX_MISSED_SHARE:
            raise InputError(f"must be from 0 to {_MAX_MISSED_SHARE}; write a share such as 0.01 or 1%")
    # A slot duration in the radio's settings is what puts a run on the clock.
    slot_seconds = scenario.slot_duration or _DEFAULT_SLOT_SECONDS
    scenario = scenario.with_policy(policy).with_radio(slot_duration=f"{slot_seconds:.9f}s")
    test = LoadTest(scenario, seconds, seconds / _WARMUP_DIVISOR, processes, seed)
    with target.started(scenario) as running_target:

        def measure(cell_count: int) -> LoadSummary:
            with progress(f"Cells: {cell_count}", test.warmup_seconds + seconds) as advance:
                return measure_load(test, cell_count, running_target, advance)

        result = search_load(measure, cells, max_missed_share) if search else measure(cells)
    if as_json:
        print_json(to_json(result))
    elif isinstance(result, LoadSearch):
        printing.print_load_search(result)
    else:
        printing.print_load(result)
