"""`swim-scheduler recording`."""

import collections
import contextlib
import functools
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from scheduler.cli.terminal import AsJson, print_json, print_table, print_text, progress, shown, warn
from scheduler.errors import InputError

if TYPE_CHECKING:
    from scheduler.cli.limit_table import SourceLimit
    from scheduler.recording.analysis.review import CellReview, ViolationTaker

EXAMPLE = "swim-scheduler recording recordings --cell hall --from 14:03:20 --to 14:03:21 --plot second.png"

Json = dict[str, Any]

_MOST_GROUPS = 16  # longer lists are for --json
_EDGE = "a slot, a time such as 14:03:20, or how far into the recording, such as 90s"


def recording(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A recording, or a server's folder of them.")],
    cell: Annotated[str | None, typer.Option(metavar="NAME", help="Only this cell.")] = None,
    first: Annotated[str | None, typer.Option("--from", metavar="WHEN", help=f"Begin at {_EDGE}.")] = None,
    last: Annotated[str | None, typer.Option("--to", metavar="WHEN", help="End just before this, likewise.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a row for each grant.")] = None,
    violations: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each time that a source passed its limit.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Plot ages and grants over time.")] = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a scenario that is fitted to it.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what happened in a recording: ages, limits, late slots, channel types, and the worst moments."""
    from scheduler.cli.limit_table import source_record
    from scheduler.files.complaints import at
    from scheduler.files.output import IMAGE_SUFFIXES, check_writable, replacing
    from scheduler.model.cell import suggestion
    from scheduler.recording import reading
    from scheduler.recording.analysis import fit, review, rows, series, stretch, violation_rows

    (files, blank), edges = reading.files_of(path), []
    for file in blank:
        warn(f"{file}: ends before its first message, and is left out")
    for option, text in (("--from", first), ("--to", last)):
        with at(option):
            edges.append(
                None if text is None else stretch.parse_edge(text, next(filter(None, map(reading.begins_at, files)), 0))
            )
    for output, suffixes in ((csv, ()), (violations, ()), (plot, IMAGE_SUFFIXES), (scenario, ())):
        if output and output.exists() and any(map(output.samefile, files)):
            raise InputError(f"{output}: is the recording itself; name another file to write")
        check_writable(output, suffixes)
    _check_distinct({"--csv": csv, "--violations": violations, "--scenario": scenario, "--plot": plot})
    if plot:
        import scheduler.cli.figures  # noqa: F401 (a missing matplotlib is told before the reading)
    files, over_time, fitted = review.files_for(files, *edges), series.Series(), fit.Fit()
    takers = [taker for taker, output in ((over_time.add, plot), (fitted.add, scenario)) if output]
    violation_takers: list[ViolationTaker] = []
    names: list[str] = []
    reviews: list[CellReview] = []

    def new_review(name: str) -> "CellReview | None":
        names.append(name)
        if cell not in (None, name):
            return None
        if reviews and (plot or scenario):
            raise InputError(
                f"--plot and --scenario take one cell; name it with --cell, such as {names[0]!r} or {name!r}"
            )
        reviews.append(review.CellReview(name, edges[0], edges[1], takers, violation_takers))
        return reviews[-1]

    with contextlib.ExitStack() as stack:

        def opened(output: Path) -> TextIO:
            draft = stack.enter_context(replacing(output))
            return stack.enter_context(draft.open("w", newline="", encoding="utf-8"))

        if csv:
            takers.append(rows.Rows(opened(csv)).add)
        if violations:
            violation_takers.append(violation_rows.ViolationRows(opened(violations)).add)
        with progress("Reading", sum(file.stat().st_size for file in files)) as advance:
            review.review(files, new_review, advance)
        if not reviews and names:
            raise InputError(f"{path}: has no cell {cell!r}; {suggestion(cell or '', names)}")
        if not (played := [each for each in reviews if each.totals.slots]):
            raise InputError(f"{path}: has no slot{_why_none(reviews, any(edges))}")
    result: Json = {"files": [str(file) for file in files], "cells": [each.figures() for each in played]}
    source_limits = [_source_limits(each) for each in played]
    for figures, sources in zip(result["cells"], source_limits, strict=True):
        figures["source_limits"] = [source_record(source) for source in sources]
    if violations and not any(source_limits):
        warn(f"{violations}: has no rows, since no source had an age limit")
    if unfinished := [file for file in files if not reading.is_finished(file)]:
        warn(f"{unfinished[-1]}: is still being written, or was cut short; it was read as far as it goes")
    if plot:
        over_time.plot(plot, played[0].name, played[0].timeline.names, played[0].slot_duration)
    if scenario:
        text, result["scenario_notes"] = fitted.scenario()
        with replacing(scenario) as draft:
            draft.write_text(text, encoding="utf-8")
    if as_json:
        return print_json(result)
    for figures, sources in zip(result["cells"], source_limits, strict=True):
        _print_cell(figures, sources)
    if scenario:
        print_text(f"Wrote {scenario}. What the recording could not tell:", *result["scenario_notes"])


def _check_distinct(outputs: dict[str, Path | None]) -> None:
    """`outputs` go by their option."""
    named = [(option, output) for option, output in outputs.items() if output]
    for (option, output), (other_option, other) in itertools.combinations(named, 2):
        if output.resolve() == other.resolve():
            raise InputError(f"{output}: is named for both {option} and {other_option}")


def _source_limits(review: "CellReview") -> list["SourceLimit"]:
    """The worst first."""
    from scheduler.cli.limit_table import SourceLimit
    from scheduler.engine.limits.verdict import source_name

    sources = review.judgement.sources
    members = {(each.requirement.group, each.source_id) for each in sources}
    sizes = collections.Counter(group for group, _ in members)
    return [
        SourceLimit(
            source_id=each.source_id,
            name=source_name(each.requirement.group, each.source_id, sizes[each.requirement.group]),
            group=each.requirement.group,
            age_limit=each.requirement.age_limit,
            limit_share=each.requirement.limit_share,
            verdict=each.verdict,
            figures=each.figures,
            cause=each.cause,
        )
        for each in sources
    ]


def _why_none(reviews: list["CellReview"], is_cut: bool) -> str:
    if is_cut:
        return " in that stretch; leave --from and --to out to see what it has"
    rejection = next(filter(None, (each.timeline.last_rejection for each in reviews)), None)
    return f", since all its reports were rejected. The last: {rejection}" if rejection else ""


def _print_cell(cell: Json, sources: list["SourceLimit"]) -> None:
    age = functools.partial(_age, cell["slot_duration"])
    unit, late = "ms" if cell["slot_duration"] else "slots", min(cell["late_slots"] / max(cell["reports"], 1), 1)
    rows = [
        ("Slots", f"{cell['slots']:,}, from {cell['first_slot']} to {cell['last_slot']}; {cell['reports']:,} reports"),
        ("Time", f"{cell['first_time'][:19].replace('T', ' ')} to {cell['last_time'][:19].replace('T', ' ')}"),
        ("Total age", f"{shown(cell['total_age'], ',.2f')} slots, weighted"),
        (
            f"Age in {unit}",
            f"{age(cell['mean_age'])} mean, {age(cell['p99_age'])} at 99%, {age(cell['peak_age'])} peak",
        ),
        ("Late slots", f"{cell['late_slots']:,} ({late:.2%})"),
        ("Rejected reports", f"{cell['rejected_reports']:,}"),
    ]
    for key, label in (("dropped_reports", "Reports not recorded"), ("restarts", "Restarts of the numbering")):
        rows += [(label, f"{cell[key]:,}, in all that was read")] * bool(cell[key])
    print_table(None, rows, f"Cell {cell['name']}")
    groups = cell["groups"]
    oldest = sorted(groups, key=lambda each: -(each["peak_age"] or 0))[:_MOST_GROUPS]
    print_table(
        ("group", f"mean age ({unit})", "50%", "99%", "99.9%", "peak"),
        (
            (each["name"], *(age(each[f"{key}_age"]) for key in ("mean", "p50", "p99", "p999", "peak")))
            for each in (groups if len(groups) == len(oldest) else oldest)
        ),
        "" if len(groups) == len(oldest) else "The stalest groups",
    )
    _print_limits(cell, sources, unit)
    counts = ("acks", "nacks", "not_sent", "unreported", "dropped")
    print_table(
        ("channel type", "used", "ACK", "NACK", "not sent", "no outcome", "dropped"),
        (
            (each["name"], shown(each["used_share"], ".1%"), *(f"{each[key]:,}" for key in counts))
            for each in cell["channel_types"]
        ),
    )
    _print_moments(cell, unit)


def _print_limits(cell: Json, sources: list["SourceLimit"], unit: str) -> None:
    """The groups in the order of their worst sources, and then those sources."""
    from scheduler.cli.limit_table import print_worst_sources, share_text

    if not sources:
        return
    groups = {group["name"]: group for group in cell["groups"]}
    worst_sources: dict[str, SourceLimit] = {}
    for source in sources:
        worst_sources.setdefault(source.group, source)
    rows = (
        (
            name,
            _age(cell["slot_duration"], source.age_limit),
            share_text(source.limit_share),
            share_text(groups[name]["above_limit"]),
            share_text(source.figures.above_limit),
            groups[name]["verdict"],
        )
        for name, source in itertools.islice(worst_sources.items(), _MOST_GROUPS)
    )
    print_table(("group", f"limit ({unit})", "allowed", "time above", "of the worst source", "verdict"), rows)
    print_worst_sources(sources, cell["slot_duration"])
    if cell["assumes_fresh_samples"]:
        print_text(
            "The gateway sent no sample ages, so these verdicts take every sample to be fresh when it is sent. "
            "If samples wait before that, the true time above a limit is greater."
        )


def _print_moments(cell: Json, unit: str) -> None:
    from scheduler.recording.analysis.moments import CAUSES

    def when(each: Json) -> str:
        return f"{each['slots']:,} slots from slot {each['first_slot']}"

    def cause(each: Json) -> str:
        return CAUSES[each["cause"]].format(each["channel_type"])

    lines = []
    for each in cell["worst_moments"]:
        others = f" ({each['sources']:,} or more sources were old then)" * (each["sources"] > 1)
        age = _age(cell["slot_duration"], each["peak_age"])
        lines.append(
            f"- {each['time'][11:23]}: source {each['source_id']} of {each['group']!r} reached {age} {unit}{others}. "
            f"For {when(each)}, {cause(each)}."
        )
    if lines:
        print_text("The worst moments, beside each group's limit or usual age, and their likely causes:", *lines)
    if troubles := [f"- {each['time'][11:23]}: for {when(each)}, {cause(each)}." for each in cell["troubles"]]:
        print_text("The longest troubles of the cell:", *troubles)


def _age(slot_duration: float | None, slots: float | None) -> str:
    return shown(slots and slots * (1000 * slot_duration if slot_duration else 1), ",.2f").removesuffix(".00")
