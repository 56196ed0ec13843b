"""`swim-emulator compare`: policies side by side, at one setting or over a sweep."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from emulator.cli import limit_options, options
from emulator.scenarios.overrides import swept_values
from emulator.scenarios.scenario import Scenario
from scheduler.cli.terminal import AsJson, example, parse_list, print_json, progress
from scheduler.files.complaints import at, quote
from scheduler.files.output import IMAGE_SUFFIXES, check_writable
from scheduler.policies.catalog import POLICIES

if TYPE_CHECKING:
    from emulator.runs.run import Length

EXAMPLE = example(
    "swim-emulator compare near-far --seeds 5 --csv near-far.csv --plot near-far.png",
    "swim-emulator compare plant --policies swim,round-robin --sweep channel_types.band.count=6-12",
)


@options.with_describe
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
    describe: Callable[..., Scenario],
    age_limit: options.AgeLimit = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each policy, and each value of a sweep.")
    ] = None,
    limits_csv: limit_options.LimitsCsv = None,
    plot: options.Plot = None,
    as_json: AsJson = False,
) -> None:
    """Run several policies in process, over several seeds, on the same channels."""
    from emulator.reports import outputs, printing, verdict_text
    from emulator.runs.compare import compare_policies, variants_of
    from emulator.statistics import sweeps
    from emulator.statistics.summaries import to_json

    chosen = parse_list(policies, str, "--policies", "swim,max-age") + (added or [])

    def planned(*settings: str) -> "tuple[dict[str, Scenario], Length]":
        scenario = describe(*settings).with_age_limit(age_limit)
        return variants_of(scenario, chosen), options.described_length(scenario, slots, warmup, seed)

    # Every value is checked before any is run.
    if sweep is None:
        key, plans = "", {"": planned()}
    else:
        with at("--sweep"):
            key, values = swept_values(sweep)
        plans = {}
        for value in sweeps.rising(values):
            with at(f"at {quote(value)} of the sweep"):
                plans[value] = planned(f"{key}={value}")
    has_limits = any(variant.has_limits for variants, _ in plans.values() for variant in variants.values())
    limit_options.check_limits_csv(limits_csv, csv, has_limits)
    check_writable(csv)
    check_writable(plot, IMAGE_SUFFIXES)
    if plot:
        from emulator.reports import plots, sweep_plot
    work = seeds * sum(len(variants) * (length.warmup + length.slots) for variants, length in plans.values())
    with progress("Comparing", work) as advance:
        results = [compare_policies(variants, seeds, length, advance) for variants, length in plans.values()]
    comparisons = [comparison for comparison, _ in results]
    swept = sweeps.sweep_of(key, list(plans), comparisons) if key else None
    if csv:
        outputs.write_rows(csv, outputs.sweep_rows(swept) if swept else outputs.comparison_rows(comparisons[0]))
    by_value = dict(zip(plans, comparisons, strict=True))
    if limits_csv:
        outputs.write_compared_sources(limits_csv, by_value)
    if plot and swept:
        sweep_plot.plot_sweep(plot, swept)
    elif plot:
        plots.plot_comparison(plot, *results[0])
    if as_json:
        print_json(outputs.sweep_json(swept) if swept else to_json(comparisons[0]))
    elif swept:
        printing.print_sweep(swept)
    else:
        printing.print_comparison(comparisons[0])
    verdict_text.warn_of_unsettled_policies(by_value)
