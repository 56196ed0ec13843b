"""The options that the emulator's commands share, and the scenario that they describe."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from scheduler.errors import InputError
from scheduler.terminal import parse_list

if TYPE_CHECKING:
    from emulator.scenarios.scenario import Scenario


def _not_huge(value: int) -> int:
    """Slots and seeds go into 64-bit kernels. As a `max` the limit would clutter every --help."""
    if value > 10**15:
        raise typer.BadParameter("it must be at most 10^15")
    return value


ScenarioName = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO",
        help="A cell file, a site survey, a K7 trace, or one of paper, near-far, blocked-beams, factory, testbed-5g "
        "and large.",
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
        help="swim, lagrangian, max-weight, max-age, rounded, round-robin or relaxed. [default: the cell's, or swim]",
    ),
]
FeedbackDelay = Annotated[
    int | None, typer.Option(min=0, max=10_000, metavar="L", help="Decide slot t knowing outcomes up to slot t-1-L.")
]
Learn = Annotated[bool, typer.Option("--learn", help="Hide the probabilities and the groups from the scheduler.")]
SlotsAhead = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=1000,
        metavar="K",
        help="On the clock, ask K slots before the deadline. [default: the feedback delay, or 1]",
    ),
]
GatewayId = Annotated[int | None, typer.Option(metavar="ID", help="The node of a trace that receives.")]
Channels = Annotated[str | None, typer.Option(metavar="A,B,...", help="The channels of a trace to use. [default: all]")]
Average = Annotated[bool, typer.Option("--average", help="Average a trace over time instead of replaying it.")]
Table = Annotated[Path | None, typer.Option(metavar="FILE", help="Serve the cell from this precomputed index table.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a plot (.png, .svg or .pdf).")]

Address = Annotated[
    str | None,
    typer.Option("--target", metavar="HOST:PORT", help="Use this running scheduler instead of starting one."),
]
TlsCa = Annotated[Path | None, typer.Option(metavar="FILE", help="Use TLS, and trust this authority.")]
TlsCert = Annotated[Path | None, typer.Option(metavar="FILE", help="The client certificate, for mutual TLS.")]
TlsKey = Annotated[Path | None, typer.Option(metavar="FILE", help="Its private key.")]
TokenFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Send the bearer token in this file.")]
AllowPlaintext = Annotated[bool, typer.Option("--allow-plaintext", help="Reach a target beyond loopback without TLS.")]


def described_scenario(
    name: str,
    *,
    gateway: int | None,
    channels: str | None,
    average: bool,
    scale: int,
    table: Path | None,
    learn: bool,
    feedback_delay: int | None,
) -> "Scenario":
    from emulator.scenarios.scenario import load_scenario

    chosen = None if channels is None else parse_list(channels, int, "--channels", "11,15,22")
    scenario = load_scenario(name, gateway, chosen, average).scaled(scale)
    if not scenario.cell.source_count and not any(event.action == "join" for event in scenario.radio.events):
        raise InputError(f"{name}: has no sources to play; give a group some, or add a join event")
    if table is not None:
        if learn:
            raise InputError("--table holds indices for known probabilities, so it cannot go with --learn")
        scenario = replace(scenario.with_cell(index_table=table.name), table_folder=table.parent)
    return scenario.with_radio(learn=learn or None, feedback_delay=feedback_delay)
