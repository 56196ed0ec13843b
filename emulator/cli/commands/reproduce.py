"""`swim-emulator reproduce`: the paper's figures and claims."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from emulator.cli import options
from scheduler.cli.terminal import AsJson, example, print_json, progress
from scheduler.files.output import check_writable

EXAMPLE = example("swim-emulator reproduce --out figures")


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the images and their data.")],
    slots: Annotated[
        int, typer.Option(min=1, max=10**9, metavar="N", help="Slots behind each mean of figure 5.")
    ] = 15_000,
    seed: options.Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Make figures 3, 4(a-c) and 5(a-c) of the SWIM paper, and show its claims beside our values."""
    from emulator.reports import paper_figures, printing
    from emulator.runs.reproduce import reproduce_paper, slots_to_reproduce

    files = paper_figures.figure_files(out)
    for file in files:
        check_writable(file)
    with progress("Reproducing", slots_to_reproduce(slots)) as advance:
        reproduction = reproduce_paper(slots, seed, advance)
    paper_figures.write_figures(out, reproduction)
    if as_json:
        print_json({"claims": [asdict(each) for each in reproduction.claims], "files": [str(file) for file in files]})
    else:
        printing.print_claims(reproduction.claims)
        print(f"The figures and their data are in {out}.")
