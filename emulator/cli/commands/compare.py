"""`swim-emulator compare`: policies side by side, at one setting or over a sweep."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from emulator.cli import limit_options, options
from emulator.scenarios.overrides import swept_values
from emulator.scenarios.scenario import Scenario
from scheduler.cli.terminal import AsJson, example, parse_list, print_json, progress
from scheduler.files.error_context import at, quote
from scheduler.files.output import IMAGE_SUFFIXES, check_writable
from scheduler.policies.catalog import POLICIES

if TYPE_CHECKING:
    from emulator.runs.run import RunPlan
    from emulator.statistics.distribution import Distribution
    from emulator.statistics.summaries import Comparison, Sweep

EXAMPLE = example(
    "swim-emulator compare near-far --seeds 5 --csv near-far.csv --plot near-far.png",
    "swim-emulator compare plant --policies swim,round-robin --sweep channel_types.band.count=6-12",
)


class _PlannedComparison(NamedTuple):
    """The runs of one comparison. A sweep has one of these for each value."""

    scenarios: dict[str, Scenario]  # by policy
    plan: "RunPlan"


class _Outputs(NamedTuple):
    """The files that were asked for, and whether to print JSON."""

    csv: Path | None
    limits_csv: Path | None
    plot: Path | None
    as_json: bool


@options.with_scenario_builder
def compare(
    *,
    policies: Annotated[str, typer.Option(metavar="P,Q,...", help="The policies; the first is the reference.")] = (
        ",".join(name for name, policy in POLICIES.items() if policy.feasible)
    ),
    added: Annotated[
        list[str] | None, typer.Option("--policy", metavar="P", help="Add a policy, such as your own FILE.py:FUNCTION.")
    ] = None,
    seeds: Annotated[int, typer.Option(min=2, max=10_000, metavar="N", help="Runs of each policy.")] = 5,
    slots: options.Slots = "10000",
    warmup: options.Warmup = None,
    seed: options.Seed = 0,
    sweep: Annotated[
        str | None,
        typer.Option(
            metavar="KEY=A,B,C-D", help="Compare at each of these values of a key that --set reaches, in rising order."
        ),
    ] = None,
    build_scenario: Callable[..., Scenario],
    age_limit: options.AgeLimit = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each policy, and each value of a sweep.")
    ] = None,
    limits_csv: limit_options.LimitsCsv = None,
    plot: options.Plot = None,
    as_json: AsJson = False,
) -> None:
    """Run several policies in process, over several seeds, on the same channels."""
    from emulator.runs.compare import compare_policies, scenarios_by_policy
    from emulator.statistics import sweeps

    policy_names = parse_list(policies, str, "--policies", "swim,max-age") + (added or [])

    def plan_comparison(*settings: str) -> _PlannedComparison:
        scenario = build_scenario(*settings).with_age_limit(age_limit)
        scenarios = scenarios_by_policy(scenario, policy_names)
        return _PlannedComparison(scenarios, options.described_plan(scenario, slots, warmup, seed))

    # Every value of a sweep, and every output, is checked before anything is run.
    if sweep is None:
        planned = [plan_comparison()]
    else:
        with at("--sweep"):
            key, values = swept_values(sweep)
        values = sweeps.in_rising_order(values)
        planned = []
        for value in values:
            with at(f"at {quote(value)} of the sweep"):
                planned.append(plan_comparison(f"{key}={value}"))
    outputs = _Outputs(csv, limits_csv, plot, as_json)
    _check_outputs(outputs, planned)

    slots_per_seed = sum(len(each.scenarios) * (each.plan.warmup + each.plan.slots) for each in planned)
    with progress("Comparing", seeds * slots_per_seed) as advance:
        results = [compare_policies(each.scenarios, seeds, each.plan, advance) for each in planned]

    if sweep is None:
        comparison, distributions = results[0]
        _report_comparison(comparison, distributions, outputs)
    else:
        comparisons = [comparison for comparison, _ in results]
        _report_sweep(sweeps.sweep_of(key, values, comparisons), outputs)


def _check_outputs(outputs: _Outputs, planned: list[_PlannedComparison]) -> None:
    """Refuse outputs that could not be written once the runs are over."""
    has_limits = any(scenario.has_limits for each in planned for scenario in each.scenarios.values())
    limit_options.check_limits_csv(outputs.limits_csv, outputs.csv, has_limits)
    check_writable(outputs.csv)
    check_writable(outputs.plot, IMAGE_SUFFIXES)
    if outputs.plot:
        # This import fails if matplotlib is missing.
        import scheduler.cli.figures  # noqa: F401


def _report_comparison(comparison: "Comparison", distributions: list["Distribution"], outputs: _Outputs) -> None:
    from emulator.reports import csv_files, printing, unsettled
    from emulator.reports.json_form import to_json

    if outputs.csv:
        csv_files.write_comparison(outputs.csv, comparison)
    if outputs.limits_csv:
        csv_files.write_comparison_sources(outputs.limits_csv, comparison)
    if outputs.plot:
        from emulator.reports.comparison_plot import plot_comparison

        plot_comparison(outputs.plot, comparison, distributions)
    if outputs.as_json:
        print_json(to_json(comparison))
    else:
        printing.print_comparison(comparison)
    unsettled.warn_if_policies_unsettled(comparison)


def _report_sweep(sweep: "Sweep", outputs: _Outputs) -> None:
    from emulator.reports import csv_files, printing, unsettled
    from emulator.reports.json_form import to_json

    if outputs.csv:
        csv_files.write_sweep(outputs.csv, sweep)
    if outputs.limits_csv:
        csv_files.write_sweep_sources(outputs.limits_csv, sweep)
    if outputs.plot:
        from emulator.reports.sweep_plot import plot_sweep

        plot_sweep(outputs.plot, sweep)
    if outputs.as_json:
        print_json(to_json(sweep))
    else:
        printing.print_sweep(sweep)
    unsettled.warn_if_policies_unsettled(sweep)
