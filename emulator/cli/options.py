"""The options that the emulator's commands share, and the scenario, run length and target that they describe."""

from collections.abc import Callable
from dataclasses import replace
from inspect import Parameter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from emulator.scenarios.overrides import overridden, slot_duration_of
from emulator.scenarios.scenario import BUNDLED, Scenario, load_scenario
from emulator.scenarios.settings import Radio
from scheduler.cli import remote
from scheduler.cli.option_groups import Options, option_group, options_of
from scheduler.cli.terminal import Scale
from scheduler.errors import InputError
from scheduler.files.error_context import at
from scheduler.policies.catalog import POLICIES

if TYPE_CHECKING:
    from emulator.runs.run import RunPlan
    from emulator.runs.target import Target


# The greatest number of slots, and the greatest seed. Both must fit the 64-bit integers of the radio's kernels.
_MAX_INTEGER = 10**15


def _checked_seed(value: int) -> int:
    """Refuse a seed that is too large. Typer's own `max` would print the long limit in every --help."""
    if value > _MAX_INTEGER:
        raise typer.BadParameter("it must be at most 10^15")
    return value


ScenarioName = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help=f"A cell file, a site survey, a K7 trace, or one of {', '.join(BUNDLED)}.",
    ),
]
Slots = Annotated[str, typer.Option(metavar="N", help="Slots to measure, or a time such as 10s.")]
Warmup = Annotated[
    str | None,
    typer.Option(metavar="W", help="Slots, or a time, to play before those. [default: 1000, or what the cell needs]"),
]
Seed = Annotated[
    int, typer.Option(min=0, metavar="S", callback=_checked_seed, help="One seed gives the same channels every time.")
]
Policy = Annotated[
    str | None,
    typer.Option(
        metavar="P",
        help="; ".join(f"{name}: {policy.help}" for name, policy in POLICIES.items())
        + "; or your own score function, as FILE.py:FUNCTION or MODULE:FUNCTION. [default: the cell's, or swim]",
    ),
]
SlotsAhead = Annotated[
    str | None,
    typer.Option(
        metavar="K",
        help="On the clock, ask K slots, or a time, before the deadline. [default: the feedback delay, or 1]",
    ),
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a plot (.png, .svg or .pdf).")]
AgeLimit = Annotated[
    str | None, typer.Option(metavar="T", help="Show the share of time above this age: 20ms, or a number of slots.")
]
Table = Annotated[Path | None, typer.Option(metavar="FILE", help="Serve the cell from this precomputed index table.")]


def described_scenario(
    name: ScenarioName,
    scale: Scale = 1,
    feedback_delay: Annotated[
        str | None,
        typer.Option(metavar="L", help="Decide slot t knowing outcomes up to slot t-1-L. L may be a time such as 2ms."),
    ] = None,
    learn: Annotated[
        bool, typer.Option("--learn", help="Hide the probabilities and the groups from the scheduler.")
    ] = False,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Overrule any key of the scenario, such as groups.robots.weight=4. Each plain key of its [emulator] "
            "table is also an option, such as --tdd DDDSU or --lost-outcomes 0.05.",
        ),
    ] = None,
    gateway: Annotated[int | None, typer.Option(metavar="ID", help="The node of a trace that receives.")] = None,
    channels: Annotated[
        str | None, typer.Option(metavar="A,B-C", help="The channels of a trace or survey to use. [default: all]")
    ] = None,
    average: Annotated[bool, typer.Option("--average", help="Average a trace over time, not replay it.")] = False,
    table: Table = None,
    **radio: object,
) -> Scenario:
    """Load a scenario, and apply the options to it. `radio` has an option's text, or None, for each [emulator] key."""
    channel_names = None if channels is None else [each.strip() for each in channels.split(",")]
    radio |= {"feedback_delay": feedback_delay, "learn": "true" if learn else None}
    overrides = [f"emulator.{key}={value}" for key, value in radio.items() if value is not None]
    overrides += settings or []
    scenario = load_scenario(name, gateway, channel_names, average, slot_duration_of(overrides))
    if overrides:
        scenario = overridden(scenario, overrides)
    scenario = scenario.scaled(scale)
    if not scenario.cell.source_count and not any(event.action == "join" for event in scenario.radio.events):
        raise InputError(f"{name}: has no sources to play; give a group some, or add a join event")
    if table is None:
        return scenario
    if scenario.radio.learn:
        raise InputError("--table holds indices for known probabilities, so it cannot go with --learn")
    return replace(scenario.with_cell(index_table=table.name), table_folder=table.parent)


def described_plan(scenario: Scenario, slots: str, warmup: str | None, seed: int) -> "RunPlan":
    """Parse --slots and --warmup, which may be times. Without --warmup, the scenario gets the one that it needs."""
    from emulator.runs.run import RunPlan
    from emulator.statistics.settling import default_warmup

    def parse_slots(option: str, text: str, minimum: int) -> int:
        with at(option):
            count = int(scenario.slots_in(text))
            if not minimum <= count <= _MAX_INTEGER:
                raise InputError(f"must be from {minimum} to 10^15 slots")
        return count

    warmup_slots = default_warmup(scenario) if warmup is None else parse_slots("--warmup", warmup, 0)
    return RunPlan(parse_slots("--slots", slots, 1), warmup_slots, seed)


def _scenario_builder(settings: list[str] | None, **options: Any) -> Callable[..., Scenario]:
    """A function that builds the described scenario with further KEY=VALUE settings, as each value of a sweep needs."""
    return lambda *more: described_scenario(settings=[*(settings or ()), *more], **options)


@remote.with_access
def described_target(
    *,
    address: Annotated[
        str | None,
        typer.Option("--target", metavar="HOST:PORT", help="Use this running scheduler instead of starting one."),
    ] = None,
    socket: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Send the slots through this Unix socket: the target's, or else a new one."),
    ] = None,
    access: remote.Access,
) -> "Target":
    """The scheduler that the options name, or one that the run will start."""
    from emulator.runs.target import Target

    return Target(address, access, socket)


def _scenario_options() -> Options:
    """The options of `described_scenario`, with a hidden one for each plain key of the [emulator] table."""
    named = options_of(described_scenario)
    hidden = Annotated[str | None, typer.Option(hidden=True)]
    keys = [key for key in Radio.model_fields if key not in {"groups", "events", *named}]
    return named | {key: Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=hidden) for key in keys}


with_scenario = option_group("scenario", described_scenario, _scenario_options())
with_scenario_builder = option_group("build_scenario", _scenario_builder, _scenario_options())
with_target = option_group("target", described_target)
