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
    from emulator.runs.run import RunPlan
    from emulator.runs.target import Target
    from emulator.statistics.summaries import Baseline

# About this many points show a run's history in its plot.
_PLOT_POINTS = 400
# The exit status of a failed --check. A failed scheduler exits 1, and bad input 2.
_EXIT_CHECK_FAILED = 3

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
            help="Replace the target's cell of this name, and leave it there. [default: a temporary cell]",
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
    from emulator.reports import csv_files, limit_text, printing, unsettled
    from emulator.reports.json_form import to_json
    from emulator.runs.recording import Recording
    from emulator.runs.run import run_in_process, run_over_grpc
    from scheduler.recording.format import SUFFIX

    # All input is checked before the run, which may be long.
    _check_target(target, in_process, cell)
    on_clock = bool(scenario.radio.slot_duration)
    scenario = scenario.with_policy(policy).with_age_limit(age_limit)
    if slots_ahead is not None and not on_clock:
        raise InputError("--slots-ahead is for a run on the clock; give --slot-duration too, or use --feedback-delay")
    if table is not None and scenario.cell.index_table is None:
        raise InputError(f"--table holds the indices of swim, so it cannot go with --policy {policy}")
    if check and not scenario.has_limits:
        raise InputError("--check needs a group with an age_limit; give one, as in --set groups.NAME.age_limit=20ms")
    plan = options.described_plan(scenario, slots, warmup, seed)
    baseline_scenario = None if baseline is None else scenario.with_policy(baseline).off_clock()
    limit_options.check_limits_csv(limits_csv, csv, scenario.has_limits)
    check_writable(csv)
    check_writable(record, [SUFFIX])
    check_writable(plot, IMAGE_SUFFIXES)
    window = None
    if plot:
        # This import fails if matplotlib is missing.
        from emulator.reports.run_plot import plot_run

        window = max(1, plan.slots // _PLOT_POINTS)

    with (
        Recording(record) if record else contextlib.nullcontext() as recording,
        progress("Playing", plan.warmup + plan.slots) as advance,
    ):
        observed_plan = replace(plan, window=window, recording=recording)
        if in_process:
            result = run_in_process(scenario, observed_plan, advance)
        else:
            result = run_over_grpc(scenario, observed_plan, target, cell, advance)
    summary = result.summary
    if baseline_scenario:
        summary = replace(summary, baseline=_run_baseline(baseline_scenario, plan))

    if csv:
        csv_files.write_run(csv, summary)
    if limits_csv:
        csv_files.write_run_sources(limits_csv, summary)
    if plot:
        plot_run(plot, result._replace(summary=summary))
    if as_json:
        print_json(to_json(summary))
    else:
        printing.print_run(summary, on_clock=on_clock, in_process=in_process)
    unsettled.warn_if_run_unsettled(summary)
    judgement = summary.measured.judgement
    if check and judgement.verdict != "holds":
        warn(limit_text.check_failure_message(judgement), "check failed")
        raise typer.Exit(_EXIT_CHECK_FAILED)


def _check_target(target: "Target", in_process: bool, cell: str | None) -> None:
    """Refuse options that contradict each other about which scheduler to use."""
    if in_process and (target.address is not None or target.socket is not None):
        raise InputError("--in-process reaches no scheduler process, so it cannot go with --target or --socket")
    if cell is not None and target.address is None:
        raise InputError("--cell names a cell on a running scheduler; give --target too")


def _run_baseline(scenario: Scenario, plan: "RunPlan") -> "Baseline":
    """Play the baseline policy's scenario in process, with the same seed and length as the main run."""
    from emulator.runs.run import run_in_process
    from emulator.statistics.summaries import Baseline

    with progress("Playing the baseline", plan.warmup + plan.slots) as advance:
        summary = run_in_process(scenario, plan, advance).summary
    measured = summary.measured
    return Baseline(summary.policy, measured.total_age, measured.gap, measured.tightest_gap)
