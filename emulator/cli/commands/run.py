"""`swim-emulator run`: one scenario under one policy."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from emulator.cli import limit_options, options
from emulator.scenarios.scenario import Scenario
from scheduler.cli.terminal import AsJson, example, print_json, progress, warn
from scheduler.errors import InputError
from scheduler.files.output import IMAGE_SUFFIXES, check_writable

if TYPE_CHECKING:
    from emulator.runs.target import Target

_PLOT_POINTS = 400
# Apart from 1, for a scheduler that fails, and from 2, for bad input.
_NOT_SHOWN_TO_HOLD = 3

EXAMPLE = example(
    "swim-emulator run paper --slots 20000 --feedback-delay 4",
    "swim-emulator run plant --slots 60s --check",
    "swim-emulator run sensors --age-limit 50ms --plot sensors.png",
    "swim-emulator run grenoble.k7.gz --gateway 5 --channels 11-14 --average",
)


@options.with_scenario
@options.with_target
def run(
    *,
    slots: options.Slots = "20000",
    warmup: options.Warmup = None,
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
    check: Annotated[bool, typer.Option("--check", help="Exit 3 unless every age limit is shown to hold.")] = False,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the results as one row.")] = None,
    limits_csv: limit_options.LimitsCsv = None,
    plot: options.Plot = None,
    record: Annotated[Path | None, typer.Option(metavar="FILE", help="Record every report and assignment.")] = None,
    as_json: AsJson = False,
) -> None:
    """Play one scenario, and show the age reached beside the lower bound."""
    from emulator.reports import outputs, printing, verdict_text
    from emulator.runs.recording import Recording
    from emulator.runs.run import run_in_process, run_over_grpc
    from emulator.statistics.summaries import Baseline, to_json
    from scheduler.recording.format import SUFFIX

    if in_process and (target.address is not None or target.socket is not None):
        raise InputError("--in-process reaches no scheduler process, so it cannot go with --target or --socket")
    if cell is not None and target.address is None:
        raise InputError("--cell names a cell on a running scheduler; give --target too")
    scenario, on_clock = scenario.with_policy(policy).with_age_limit(age_limit), bool(scenario.radio.slot_duration)
    if slots_ahead is not None and not on_clock:
        raise InputError("--slots-ahead is for a run on the clock; give --slot-duration too, or use --feedback-delay")
    if table is not None and scenario.cell.index_table is None:
        raise InputError(f"--table holds the indices of swim, so it cannot go with --policy {policy}")
    if check and not scenario.has_limits:
        raise InputError("--check needs a group with an age_limit; give one, as in --set groups.NAME.age_limit=20ms")
    length = options.described_length(scenario, slots, warmup, seed)
    rival = None if baseline is None else scenario.with_policy(baseline).off_clock()
    limit_options.check_limits_csv(limits_csv, csv, scenario.has_limits)
    check_writable(csv)
    check_writable(record, [SUFFIX])
    check_writable(plot, IMAGE_SUFFIXES)
    if plot:
        from emulator.reports import plots

        length = replace(length, window=max(1, length.slots // _PLOT_POINTS))
    with (
        Recording(record) if record else contextlib.nullcontext() as recording,
        progress("Playing", length.warmup + length.slots) as advance,
    ):
        if in_process:
            result = run_in_process(scenario, replace(length, recording=recording), advance)
        else:
            result = run_over_grpc(scenario, replace(length, recording=recording), target, cell, advance)
    if rival:
        with progress("Playing the baseline", length.warmup + length.slots) as advance:
            theirs = run_in_process(rival, replace(length, window=None), advance).summary
        beside = Baseline(theirs.policy, theirs.total_age, theirs.gap, theirs.tightest_gap)
        result = result._replace(summary=replace(result.summary, baseline=beside))
    if csv:
        outputs.write_rows(csv, outputs.run_rows(result.summary))
    if limits_csv:
        outputs.write_run_sources(limits_csv, result.summary)
    if plot:
        plots.plot_run(plot, result)
    if as_json:
        print_json(to_json(result.summary))
    else:
        printing.print_run(result.summary, on_clock=on_clock, in_process=in_process)
    if not result.summary.settled:
        verdict_text.warn_unsettled("the run", length.warmup, length.slots)
    if check and result.summary.verdict != "holds":
        warn(verdict_text.not_shown_to_hold(result.summary), "check failed")
        raise typer.Exit(_NOT_SHOWN_TO_HOLD)
