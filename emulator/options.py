"""The options that the emulator's commands share, and the scenario and the target that they describe."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from emulator.scenarios.overrides import overridden
from emulator.scenarios.scenario import BUNDLED, Scenario, load_scenario
from emulator.scenarios.settings import Radio
from scheduler.commands import remote
from scheduler.errors import InputError
from scheduler.policies.catalog import POLICIES
from scheduler.terminal import Scale

if TYPE_CHECKING:
    from emulator.runs.target import Target


def _not_huge(value: int) -> int:
    """Slots and seeds go into 64-bit kernels. As a `max` the limit would clutter every --help."""
    if value > 10**15:
        raise typer.BadParameter("it must be at most 10^15")
    return value


ScenarioName = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help=f"A cell file, a site survey, a K7 trace, or one of {', '.join(BUNDLED)}.",
    ),
]
Slots = Annotated[int, typer.Option(min=1, metavar="N", callback=_not_huge, help="Slots to measure.")]
Warmup = Annotated[int, typer.Option(min=0, metavar="W", callback=_not_huge, help="Slots to play before those.")]
Seed = Annotated[
    int, typer.Option(min=0, metavar="S", callback=_not_huge, help="One seed gives the same channels every time.")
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
    int | None,
    typer.Option(
        min=1,
        max=1000,
        metavar="K",
        help="On the clock, ask K slots before the deadline. [default: the feedback delay, or 1]",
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
        int | None,
        typer.Option(min=0, max=10_000, metavar="L", help="Decide slot t knowing outcomes up to slot t-1-L."),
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
    chosen = None if channels is None else [each.strip() for each in channels.split(",")]
    scenario = load_scenario(name, gateway, chosen, average)
    radio |= {"feedback_delay": feedback_delay, "learn": "true" if learn else None}
    if given := [f"emulator.{key}={value}" for key, value in radio.items() if value is not None] + (settings or []):
        scenario = overridden(scenario, given)
    scenario = scenario.scaled(scale)
    if not scenario.cell.source_count and not any(event.action == "join" for event in scenario.radio.events):
        raise InputError(f"{name}: has no sources to play; give a group some, or add a join event")
    if table is None:
        return scenario
    if scenario.radio.learn:
        raise InputError("--table holds indices for known probabilities, so it cannot go with --learn")
    return replace(scenario.with_cell(index_table=table.name), table_folder=table.parent)


def described_target(
    address: Annotated[
        str | None,
        typer.Option("--target", metavar="HOST:PORT", help="Use this running scheduler instead of starting one."),
    ] = None,
    socket: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Send the slots through this Unix socket: the target's, or else a new one."),
    ] = None,
    tls_ca: remote.TlsCa = None,
    tls_cert: remote.TlsCert = None,
    tls_key: remote.TlsKey = None,
    token_file: remote.TokenFile = None,
    allow_plaintext: remote.AllowPlaintext = False,
) -> "Target":
    from emulator.runs.target import Target

    return Target(address, tls_ca, tls_cert, tls_key, token_file, allow_plaintext, socket)


def _options_of(function: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """`**radio` stands for an option for each plain key of the [emulator] table."""
    found = {
        name: each.replace(kind=each.KEYWORD_ONLY, default=None if each.kind == each.VAR_KEYWORD else each.default)
        for name, each in inspect.signature(function).parameters.items()
    }
    if model := found.pop("radio", None):
        hidden = Annotated[str | None, typer.Option(hidden=True)]
        for key in Radio.model_fields.keys() - {"groups", "events", *found}:
            found[key] = model.replace(name=key, annotation=hidden)
    return found


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that describe its `scenario` and its `target`, in place of these parameters.

    The command may declare one of these options too, to read it, or to give it another help text or default.
    """
    own = _options_of(command)
    declared: dict[str, inspect.Parameter] = {}
    builders: dict[str, Callable[..., object]] = {"scenario": described_scenario, "target": described_target}
    shared = {name: _options_of(builder) for name, builder in builders.items() if name in own}
    for name, parameter in own.items():
        declared |= {key: own.get(key, each) for key, each in shared.get(name, {name: parameter}).items()}

    @functools.wraps(command)
    def spread(**given: Any) -> None:
        built = {name: builders[name](**{key: given[key] for key in keys}) for name, keys in shared.items()}
        command(**built, **{key: given[key] for key in own if key not in built})

    vars(spread)["__signature__"] = inspect.Signature(list(declared.values()))
    spread.__annotations__ = {name: each.annotation for name, each in declared.items()}
    return spread
