"""What `swim-scheduler` and `swim-emulator` share: how they start, parse lists, print, show progress and fail."""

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

from scheduler.cli.columns import fit_widths, split_columns
from scheduler.errors import InputError, ServiceError
from scheduler.files.text import expand_range

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")]
Scale = Annotated[int, typer.Option(min=1, metavar="R", help="Multiply the sources and the channel instances by R.")]

_EXIT_SERVICE_FAILED = 1
_EXIT_BAD_INPUT = 2
# Unicode's categories of format characters, surrogates, and line and paragraph separators.
_INVISIBLE_CATEGORIES = ("Cf", "Cs", "Zl", "Zp")
# Without a terminal, progress is shown by this many lines.
_PROGRESS_LINES = 4


def new_app(text: str) -> typer.Typer:
    """A command line with `text` as its description, plain help, and a --version option."""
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
    # Typer reads the options that come before a command from this signature. Their callbacks do the work.
    pass


def example(*commands: str) -> str:
    """An epilog for --help. The control character keeps its lines from being wrapped."""
    return "\b\nExample:\n" + "\n".join(f"  {command}" for command in commands)


def run_app(app: typer.Typer) -> None:
    """Run a command line. Bad input exits 2 and a failure of the scheduler exits 1, each with one message."""
    # gRPC's own log would repeat each failure in its own words.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("scheduler").setLevel(logging.INFO)
    # Characters that the terminal cannot encode are escaped, so that printing a finished run's result cannot fail.
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app()
    except (InputError, ServiceError) as error:
        warn(str(error), "error")
        sys.exit(_EXIT_BAD_INPUT if isinstance(error, InputError) else _EXIT_SERVICE_FAILED)


def parse_list(text: str, convert: Callable[[str], Any], option: str, sample: str) -> list[Any]:
    """Convert each item of a comma-separated list. An error names the `option`, and shows `sample` as a valid list."""
    try:
        return [convert(each.strip()) for each in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: cannot read {text!r}; write a list such as {sample}") from None


def parse_numbers(text: str, option: str) -> list[int]:
    """Parse a list of whole numbers and ranges, such as "11,15,20-22"."""
    ranges = parse_list(text, lambda word: [int(each) for each in expand_range(word)], option, "11,15,20-22")
    return [number for numbers in ranges for number in numbers]


def print_json(result: dict[str, Any]) -> None:
    # The newline is part of the same write, so that a log line from another thread cannot come before it.
    print(json.dumps(_without_nan(result)) + "\n", end="", flush=True)


def _without_nan(value: Any) -> Any:
    """A copy with None for each NaN or infinity, because JSON has neither."""
    if isinstance(value, dict):
        return {key: _without_nan(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def shown(value: float | None, style: str) -> str:
    """Format a figure with the format specification `style`, or as a dash if it is None, NaN or infinite."""
    return format(value, style) if value is not None and math.isfinite(value) else "-"


def format_number(value: float) -> str:
    """Two decimals, or three significant digits for a value below 1. A whole number has no decimals."""
    return shown(value, ",.2f" if value >= 1 else ".3g").removesuffix(".00")


def visible(text: str) -> str:
    """Escape invisible characters that could change the display. U+202E, which reverses text, becomes \\u202e."""
    if text.isascii():
        return text
    return "".join(ascii(each)[1:-1] if unicodedata.category(each) in _INVISIBLE_CATEGORIES else each for each in text)


def print_text(*paragraphs: str) -> None:
    """Print paragraphs wrapped to the terminal's width, with an empty line after the last."""
    width = shutil.get_terminal_size().columns
    wrapped = (textwrap.fill(visible(each), width, break_on_hyphens=False) for each in paragraphs)
    print(*wrapped, "", sep="\n", flush=True)


def warn(text: str, kind: str = "warning") -> None:
    """Print a message on standard error, so that it does not mix with JSON on standard output."""
    print(f"{kind}: {visible(text)}", file=sys.stderr)


def print_table(header: Sequence[str] | None, rows: Iterable[Sequence[str]], title: str = "") -> None:
    """Print a table whose cells are never read as markup, and never cut. Without a header it is left-aligned.

    To fit the terminal, or 80 columns without one, headings and prose wrap. If that is not enough, the last columns
    go into further tables, which repeat the columns that name the rows.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    terminal_width = shutil.get_terminal_size().columns
    console = Console(width=terminal_width)
    if title:
        console.print(Text(visible(title), style="bold"))
    body = [[visible(cell) for cell in row] for row in rows]
    columns = list(itertools.zip_longest([visible(name) for name in header or ()], *body, fillvalue=""))
    for part in split_columns(columns, terminal_width):
        table = Table(
            box=box.SIMPLE_HEAD if header else None, show_header=bool(header), show_edge=False, pad_edge=False
        )
        widths = fit_widths(part, terminal_width)
        for position, (column, width) in enumerate(zip(part, widths, strict=True)):
            holds_figures = bool(header) and position > 0
            table.add_column(
                Text(column[0]), justify="right" if holds_figures else "left", width=width, overflow="fold"
            )
        for row in zip(*(column[1:] for column in part), strict=True):
            table.add_row(*map(Text, row))
        console.print(table)
        console.print()


@contextlib.contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Show a progress bar on standard error, and yield a function that adds an amount of finished work to it.

    Without a terminal, a line is printed for each quarter of the `total`.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(
        *columns, console=console, transient=True, refresh_per_second=2, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(description, total=total)
        done = 0.0

        def advance(amount: float) -> None:
            nonlocal done
            done_before = done
            done += amount
            bar.advance(task, amount)
            if console.is_terminal:
                return
            if _PROGRESS_LINES * done // total > _PROGRESS_LINES * done_before // total:
                print(f"{description}: {min(done / total, 1):.0%}", file=sys.stderr)

        yield advance
