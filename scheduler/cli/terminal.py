"""What both command lines share: how they print, show progress and fail."""

import contextlib
import itertools
import json
import logging
import math
import os
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Annotated, Any

import typer

from scheduler.cli.columns import parts_of, widths_of
from scheduler.errors import InputError, ServiceError
from scheduler.files.text import expand_range

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")]
Scale = Annotated[int, typer.Option(min=1, metavar="R", help="Multiply the sources and the channel instances by R.")]


def new_app(text: str) -> typer.Typer:
    app = typer.Typer(
        help=text,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_common_options)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("swim-scheduler", version("swim-scheduler"))
        raise typer.Exit


def _common_options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def example(*commands: str) -> str:
    """An epilog for --help. The control character keeps its lines from being wrapped."""
    return "\b\nExample:\n" + "\n".join(f"  {command}" for command in commands)


def run_app(app: typer.Typer) -> None:
    """Bad input exits 2 and a scheduler that fails exits 1, each with one message."""
    # gRPC's own log would repeat each failure in its own words.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("scheduler").setLevel(logging.INFO)
    # A name that the terminal's encoding lacks must not cost a finished run its result.
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app()
    except (InputError, ServiceError) as error:
        warn(str(error), "error")
        sys.exit(2 if isinstance(error, InputError) else 1)


def parse_list(text: str, convert: Callable[[str], Any], option: str, sample: str) -> list[Any]:
    try:
        return [convert(each.strip()) for each in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: cannot read {text!r}; write a list such as {sample}") from None


def parse_numbers(text: str, option: str) -> list[int]:
    """Whole numbers and ranges of them."""
    runs = parse_list(text, lambda word: [int(each) for each in expand_range(word)], option, "11,15,20-22")
    return [number for run in runs for number in run]


def print_json(result: dict[str, Any]) -> None:
    # In one write, or a log line from another thread could land before the end of the line.
    print(json.dumps(_finite(result)) + "\n", end="", flush=True)


def _finite(value: Any) -> Any:
    """JSON has no NaN: a figure that does not exist is null."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def shown(value: float | None, style: str) -> str:
    """For a table: a figure that does not exist is a dash."""
    return format(value, style) if value is not None and math.isfinite(value) else "-"


def visible(text: str) -> str:
    """Characters that steer the display, as U+202E reverses it, are spelled out like \\u202e."""
    if text.isascii():
        return text
    hidden = ("Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(each)[1:-1] if unicodedata.category(each) in hidden else each for each in text)


def print_text(*paragraphs: str) -> None:
    """Wrapped to the terminal, with an empty line after the last."""
    width = shutil.get_terminal_size().columns
    wrapped = (textwrap.fill(visible(each), width, break_on_hyphens=False) for each in paragraphs)
    print(*wrapped, "", sep="\n", flush=True)


def warn(text: str, kind: str = "warning") -> None:
    """On standard error, so that JSON stays whole."""
    print(f"{kind}: {visible(text)}", file=sys.stderr)


def print_table(header: Sequence[str] | None, rows: Iterable[Sequence[str]], title: str = "") -> None:
    """Cells are never read as markup, and never cut.

    To fit the terminal, or 80 columns without one, headings and prose wrap. If that is not enough, the last columns
    go into further tables, which repeat the columns that name the rows.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    room = shutil.get_terminal_size().columns
    console = Console(width=room)
    if title:
        console.print(Text(visible(title), style="bold"))
    body = [[visible(cell) for cell in row] for row in rows]
    columns = list(itertools.zip_longest([visible(name) for name in header or ()], *body, fillvalue=""))
    for part in parts_of(columns, room):
        table = Table(
            box=box.SIMPLE_HEAD if header else None, show_header=bool(header), show_edge=False, pad_edge=False
        )
        for place, (column, width) in enumerate(zip(part, widths_of(part, room), strict=True)):
            table.add_column(
                Text(column[0]), justify="right" if place and header else "left", width=width, overflow="fold"
            )
        for row in zip(*(column[1:] for column in part), strict=True):
            table.add_row(*map(Text, row))
        console.print(table)
        console.print()


@contextlib.contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances a bar on standard error. Without a terminal it prints a line for each quarter."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(
        *columns, console=console, transient=True, refresh_per_second=2, disable=not console.is_terminal
    ) as bar:
        task, done = bar.add_task(description, total=total), 0.0

        def advance(amount: float) -> None:
            nonlocal done
            before, done = done, done + amount
            bar.advance(task, amount)
            if not console.is_terminal and 4 * done // total > 4 * before // total:
                print(f"{description}: {min(done / total, 1):.0%}", file=sys.stderr)

        yield advance
