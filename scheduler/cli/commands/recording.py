"""`swim-scheduler recording` analyses a recording in one pass, prints its figures, and writes the files asked for.

The analysis hands each *block*, which is a run of one cell's slots, to the *consumers* that make those files. The
modules that do the work are imported inside the functions, so that the other commands and `--help` start quickly.
"""

import collections
import contextlib
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TextIO

import typer

from scheduler.cli.terminal import AsJson, print_json, print_text, progress, warn
from scheduler.errors import InputError

if TYPE_CHECKING:
    from scheduler.cli.limit_table import SourceLimit
    from scheduler.recording.analysis.cell_analysis import BlockConsumer, CellAnalysis, ViolationConsumer
    from scheduler.recording.analysis.time_range import Boundary

EXAMPLE = "swim-scheduler recording recordings --cell hall --from 14:03:20 --to 14:03:21 --plot second.png"

_BOUNDARY_HELP = "a slot, a time such as 14:03:20, or how far into the recording, such as 90s"


class _Selection(NamedTuple):
    """The part of a recording that the user asked for."""

    path: Path  # as it was typed
    files: list[Path]  # those that the range needs
    cell: str | None
    first: "Boundary | None"
    last: "Boundary | None"


def recording(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="A recording, or a server's folder of them.")],
    cell: Annotated[str | None, typer.Option(metavar="NAME", help="Only this cell.")] = None,
    first: Annotated[str | None, typer.Option("--from", metavar="WHEN", help=f"Begin at {_BOUNDARY_HELP}.")] = None,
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
    from scheduler.cli.recording_text import print_cell
    from scheduler.files.output import IMAGE_SUFFIXES, check_writable, replacing
    from scheduler.recording import reading
    from scheduler.recording.analysis.cell_analysis import files_in_range
    from scheduler.recording.analysis.series import Series

    files, left_out = reading.files_of(path)
    for file in left_out:
        warn(f"{file}: ends before its first message, and is left out")
    start = _parse_boundary("--from", first, files)
    end = _parse_boundary("--to", last, files)
    for output, suffixes in ((csv, ()), (violations, ()), (plot, IMAGE_SUFFIXES), (scenario, ())):
        if output and output.exists() and any(output.samefile(file) for file in files):
            raise InputError(f"{output}: is the recording itself; name another file to write")
        check_writable(output, suffixes)
    _check_distinct({"--csv": csv, "--violations": violations, "--scenario": scenario, "--plot": plot})
    selection = _Selection(path, files_in_range(files, start, end), cell, start, end)

    one_cell_consumers: list[BlockConsumer] = []
    if plot:
        # This import fails without matplotlib, which the user should learn before a long recording is read.
        from scheduler.cli.recording_plot import plot_series

        series = Series()
        one_cell_consumers.append(series.add)
    if scenario:
        from emulator.scenarios.fitting.fit import ScenarioFit

        fit = ScenarioFit()
        one_cell_consumers.append(fit.add)
    analyses = _analyse_and_write_rows(selection, one_cell_consumers, csv, violations)

    cells = [analysis.figures() for analysis in analyses]
    source_limits = [_source_limits(analysis) for analysis in analyses]
    for figures, sources in zip(cells, source_limits, strict=True):
        figures["source_limits"] = [source_record(source) for source in sources]
    result: dict[str, Any] = {"files": [str(file) for file in selection.files], "cells": cells}
    if violations and not any(source_limits):
        warn(f"{violations}: has no rows, since no source had an age limit")
    unfinished = [file for file in selection.files if not reading.is_finished(file)]
    if unfinished:
        warn(f"{unfinished[-1]}: is still being written, or was cut short; it was read as far as it goes")

    if plot:
        plot_series(series, plot, analyses[0].name, analyses[0].timeline.names, analyses[0].slot_duration)
    if scenario:
        text, result["scenario_notes"] = fit.scenario()
        with replacing(scenario) as draft:
            draft.write_text(text, encoding="utf-8")
    if as_json:
        print_json(result)
        return
    for figures, sources in zip(cells, source_limits, strict=True):
        print_cell(figures, sources)
    if scenario:
        print_text(f"Wrote {scenario}. What the recording could not tell:", *result["scenario_notes"])


def _parse_boundary(option: str, text: str | None, files: list[Path]) -> "Boundary | None":
    """Read the value of `--from` or `--to`, which may be relative to the first message of the files."""
    from scheduler.files.error_context import at
    from scheduler.recording.analysis.time_range import parse_boundary
    from scheduler.recording.reading import begins_at

    if text is None:
        return None
    with at(option):
        # A file without a message begins at 0, and is passed over.
        recording_start = next((start for start in map(begins_at, files) if start), 0)
        return parse_boundary(text, recording_start)


def _check_distinct(outputs: dict[str, Path | None]) -> None:
    """Refuse a file that two options name. `outputs` maps each option to its file."""
    given = [(option, output) for option, output in outputs.items() if output]
    for (option, output), (other_option, other) in itertools.combinations(given, 2):
        if output.resolve() == other.resolve():
            raise InputError(f"{output}: is named for both {option} and {other_option}")


def _analyse_and_write_rows(
    selection: _Selection, one_cell_consumers: Sequence["BlockConsumer"], csv: Path | None, violations: Path | None
) -> list["CellAnalysis"]:
    """Run `_analyse` while the CSV files of grants and of violations are written. An error leaves both as they were."""
    from scheduler.files.output import replacing
    from scheduler.recording.analysis.grant_rows import GrantRows
    from scheduler.recording.analysis.violation_rows import ViolationRows

    with contextlib.ExitStack() as stack:

        def open_draft(output: Path) -> TextIO:
            draft = stack.enter_context(replacing(output))
            return stack.enter_context(draft.open("w", newline="", encoding="utf-8"))

        block_consumers = list(one_cell_consumers)
        if csv:
            block_consumers.append(GrantRows(open_draft(csv)).add)
        violation_consumers: list[ViolationConsumer] = []
        if violations:
            violation_consumers.append(ViolationRows(open_draft(violations)).add)
        return _analyse(selection, block_consumers, violation_consumers, needs_one_cell=bool(one_cell_consumers))


def _analyse(
    selection: _Selection,
    block_consumers: Sequence["BlockConsumer"],
    violation_consumers: Sequence["ViolationConsumer"],
    needs_one_cell: bool,
) -> list["CellAnalysis"]:
    """Read the files, and return the analysis of each selected cell that has a slot in the range.

    It raises InputError if there is no such cell, or if `needs_one_cell` is set and a second cell is selected.
    """
    from scheduler.model.validation import suggestion
    from scheduler.recording.analysis.cell_analysis import CellAnalysis, analyse_files

    cell_names: list[str] = []
    analyses: list[CellAnalysis] = []

    def new_analysis(name: str) -> CellAnalysis | None:
        cell_names.append(name)
        if selection.cell not in (None, name):
            return None
        if analyses and needs_one_cell:
            raise InputError(
                f"--plot and --scenario take one cell; name it with --cell, such as {cell_names[0]!r} or {name!r}"
            )
        analyses.append(CellAnalysis(name, selection.first, selection.last, block_consumers, violation_consumers))
        return analyses[-1]

    with progress("Reading", sum(file.stat().st_size for file in selection.files)) as advance:
        analyse_files(selection.files, new_analysis, advance)
    if cell_names and not analyses:
        advice = suggestion(selection.cell or "", cell_names)
        raise InputError(f"{selection.path}: has no cell {selection.cell!r}; {advice}")
    with_slots = [analysis for analysis in analyses if analysis.totals.slots]
    if not with_slots:
        raise InputError(f"{selection.path}: {_no_slot_message(selection, analyses)}")
    return with_slots


def _no_slot_message(selection: _Selection, analyses: list["CellAnalysis"]) -> str:
    """Say that the recording has no slot to show, and why if that is known."""
    if selection.first or selection.last:
        return "has no slot in that stretch; leave --from and --to out to see what it has"
    for analysis in analyses:
        if analysis.timeline.last_rejection:
            return f"has no slot, since all its reports were rejected. The last: {analysis.timeline.last_rejection}"
    return "has no slot"


def _source_limits(analysis: "CellAnalysis") -> list["SourceLimit"]:
    """The verdict and figures of each source under each age limit that it had, the worst first."""
    from scheduler.cli.limit_table import SourceLimit
    from scheduler.engine.limits.verdict import source_name

    sources = analysis.judgement.sources
    members = {(each.requirement.group, each.source_id) for each in sources}
    group_sizes = collections.Counter(group for group, _ in members)
    return [
        SourceLimit(
            source_id=each.source_id,
            name=source_name(each.requirement.group, each.source_id, group_sizes[each.requirement.group]),
            group=each.requirement.group,
            age_limit=each.requirement.age_limit,
            limit_share=each.requirement.limit_share,
            verdict=each.verdict,
            figures=each.figures,
            cause=each.cause,
        )
        for each in sources
    ]
