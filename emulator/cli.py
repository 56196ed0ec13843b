"""The `swim-emulator` command. Each command imports what it needs, so that --help is quick."""

import signal
import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from emulator import options
from emulator.results.outputs import IMAGE_SUFFIXES, check_writable, write_csv
from emulator.scenarios.scenario import Scenario
from scheduler.cell import parse_duration
from scheduler.errors import InputError
from scheduler.files.text import at
from scheduler.policies.catalog import POLICIES
from scheduler.terminal import AsJson, example, new_app, parse_list, print_json, progress, run_app

if TYPE_CHECKING:
    from emulator.runs.target import Target

app = new_app("Play a wireless uplink against the scheduler, and measure the ages that it reaches.")

_PLOT_POINTS = 400


@app.command(
    epilog=example(
        "swim-emulator run paper --slots 20000 --feedback-delay 4",
        "swim-emulator run sensors --age-limit 50ms --plot sensors.png",
        "swim-emulator run grenoble.k7.gz --gateway 5 --channels 11-14 --average",
    )
)
@options.with_shared_options
def run(
    *,
    slots: options.Slots = 20_000,
    warmup: options.Warmup = 1000,
    seed: options.Seed = 0,
    policy: options.Policy = None,
    baseline: Annotated[str | None, typer.Option(metavar="P", help="Also show this policy, run in process.")] = None,
    scenario: Scenario,
    table: options.Table = None,
    slot_duration: Annotated[
        str | None, typer.Option(metavar="T", help="Run on the clock, with slots such as 1ms.")
    ] = None,
    slots_ahead: options.SlotsAhead = None,
    in_process: Annotated[bool, typer.Option("--in-process", help="Call the engine directly, without gRPC.")] = False,
    target: "Target",
    cell: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Replace the target's cell of this name, and leave it there. [default: a passing cell]",
        ),
    ] = None,
    age_limit: options.AgeLimit = None,
    plot: options.Plot = None,
    as_json: AsJson = False,
) -> None:
    """Play one scenario, and show the age reached beside the lower bound."""
    from emulator.results import printing
    from emulator.results.summaries import Baseline, to_json
    from emulator.runs.run import Length, run_in_process, run_over_grpc

    if in_process and (target.address is not None or target.socket is not None):
        raise InputError("--in-process reaches no scheduler process, so it cannot go with --target or --socket")
    if cell is not None and target.address is None:
        raise InputError("--cell names a cell on a running scheduler; give --target too")
    scenario, on_clock = scenario.with_policy(policy).with_age_limit(age_limit), bool(scenario.radio.slot_duration)
    if slots_ahead is not None and not on_clock:
        raise InputError("--slots-ahead is for a run on the clock; give --slot-duration too, or use --feedback-delay")
    if table is not None and scenario.cell.index_table is None:
        raise InputError(f"--table holds the indices of swim, so it cannot go with --policy {policy}")
    rival = None if baseline is None else scenario.with_policy(baseline).off_clock()
    check_writable(plot, IMAGE_SUFFIXES)
    if plot:
        from emulator.results import plots
    length = Length(slots, warmup, seed, max(1, slots // _PLOT_POINTS) if plot else None)
    with progress("Playing", warmup + slots) as advance:
        if in_process:
            result = run_in_process(scenario, length, advance)
        else:
            result = run_over_grpc(scenario, length, target, cell, advance)
    if rival:
        with progress("Playing the baseline", warmup + slots) as advance:
            theirs = run_in_process(rival, replace(length, window=None), advance).summary
        beside = Baseline(theirs.policy, theirs.total_age, theirs.gap)
        result = result._replace(summary=replace(result.summary, baseline=beside))
    if plot:
        plots.plot_run(plot, result)
    if as_json:
        print_json(to_json(result.summary))
    else:
        printing.print_run(result.summary, on_clock=on_clock, in_process=in_process)


@app.command(epilog=example("swim-emulator compare near-far --seeds 5 --csv near-far.csv --plot near-far.png"))
@options.with_shared_options
def compare(
    *,
    policies: Annotated[str, typer.Option(metavar="P,Q,...", help="The policies; the first is the reference.")] = (
        ",".join(name for name, policy in POLICIES.items() if policy.feasible)
    ),
    added: Annotated[
        list[str] | None, typer.Option("--policy", metavar="P", help="Add a policy, such as your own FILE.py:FUNCTION.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=2, max=10_000, metavar="N", help="Runs of each policy.")] = 5,
    slots: options.Slots = 10_000,
    warmup: options.Warmup = 1000,
    seed: options.Seed = 0,
    scenario: Scenario,
    age_limit: options.AgeLimit = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a row for each policy.")] = None,
    plot: options.Plot = None,
    as_json: AsJson = False,
) -> None:
    """Run several policies in process, over several seeds, on the same channels."""
    from emulator.results import printing
    from emulator.results.comparison import csv_rows
    from emulator.results.summaries import to_json
    from emulator.runs.compare import compare_policies
    from emulator.runs.run import Length

    scenario = scenario.with_age_limit(age_limit)
    chosen = list(dict.fromkeys(parse_list(policies, str, "--policies", "swim,max-age") + (added or [])))
    check_writable(csv)
    check_writable(plot, IMAGE_SUFFIXES)
    if plot:
        from emulator.results import plots
    with progress("Comparing", len(chosen) * seeds * (warmup + slots)) as advance:
        comparison, distributions = compare_policies(scenario, chosen, seeds, Length(slots, warmup, seed), advance)
    if csv:
        rows = csv_rows(comparison)
        write_csv(csv, rows[0], (row.values() for row in rows))
    if plot:
        plots.plot_comparison(plot, comparison, distributions)
    if as_json:
        print_json(to_json(comparison))
    else:
        printing.print_comparison(comparison)


@app.command(epilog=example("swim-emulator reproduce --out figures"))
def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the images and their data.")],
    slots: Annotated[
        int, typer.Option(min=1, max=10**9, metavar="N", help="Slots behind each mean of figure 5.")
    ] = 15_000,
    seed: options.Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Make figures 3, 4(a-c) and 5(a-c) of the SWIM paper, and show its claims beside our values."""
    from emulator.results import printing
    from emulator.runs.reproduce import FIGURES, Reproduction, slots_to_reproduce

    files = [out / f"figure-{figure}.{suffix}" for figure in FIGURES for suffix in ("png", "csv")]
    for file in files:
        check_writable(file)
    with progress("Reproducing", slots_to_reproduce(slots)) as advance:
        claims = Reproduction(out, slots, seed, advance).run()
    if as_json:
        return print_json({"claims": [asdict(each) for each in claims], "files": [str(file) for file in files]})
    printing.print_claims(claims)
    print(f"The figures and their data are in {out}.")


@app.command(
    epilog=example(
        "swim-emulator load paper --cells 8 --slot-duration 10ms --duration 30s",
        "swim-emulator load large --slot-duration 0.5ms --slots-ahead 4 --target 127.0.0.1:50051 --socket swim.sock",
        "swim-emulator load paper --slot-duration 10ms --search",
    )
)
@options.with_shared_options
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
        float, typer.Option(min=0, max=0.5, metavar="X", help="The share of deadlines that a search lets a load miss.")
    ] = 0.01,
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
    from emulator.results import printing
    from emulator.results.summaries import LoadSummary, to_json
    from emulator.runs.load import Load, measure_load, search_load

    with at("--duration"):
        seconds = parse_duration(duration)
    scenario = scenario.with_policy(policy).with_radio(slot_duration=f"{scenario.slot_duration or 0.001:.9f}s")
    test = Load(scenario, seconds, seconds / 5, processes, seed)
    with target.started(scenario) as running:

        def measure(count: int) -> LoadSummary:
            with progress(f"Cells: {count}", test.warmup_seconds + seconds) as advance:
                return measure_load(test, count, running, advance)

        summary = search_load(measure, cells, max_missed) if search else measure(cells)
    if as_json:
        print_json(to_json(summary))
    else:
        printing.print_load(summary)


def main() -> None:
    # Leaving by an exception deletes the borrowed cells.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    run_app(app)
