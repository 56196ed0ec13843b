"""`python -m benchmarks [--short] [NAME ...]`. Nothing else should run on the machine meanwhile."""

import argparse
import gc
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

os.environ.setdefault("GRPC_VERBOSITY", "NONE")

from benchmarks import growth, indices, matching, recording, release, round_trips
from benchmarks.macs import Clock
from benchmarks.measure import Effort, Row
from scheduler.cli.terminal import print_table

BENCHMARKS: dict[str, Callable[[Effort], Iterator[Row]]] = {
    "paper": partial(round_trips.on_socket, "paper"),
    "large": partial(round_trips.on_socket, "large"),
    "deadlines": partial(round_trips.deadlines, "large", Clock(500, ahead=2)),
    "cells": partial(round_trips.deadlines, "paper", Clock(1000, ahead=1, cells=12)),
    "load": round_trips.load,
    "socket": partial(round_trips.beside_release, "socket"),
    "grpc": partial(round_trips.beside_release, "grpc"),
    "recording": recording.round_trips,
    "recording-cells": recording.many_cells,
    "reading": recording.reading,
    "slot": release.slot,
    "start": release.start,
    "matching": matching.run,
    "indices": indices.run,
    "tables": indices.tables,
    "growth": growth.sources,
    "churn": growth.churn,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; else all")
    parser.add_argument("--short", action="store_true", help="a quarter of the turns, and none repeated")
    options = parser.parse_args()
    if unknown := set(options.names).difference(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)!r}; choose from {', '.join(BENCHMARKS)}")
    effort = Effort(options.short)
    rows = []
    started = time.monotonic()
    for name in options.names or BENCHMARKS:
        # Otherwise a garbage collection over all that the peers import could fall within a timing.
        gc.collect()
        gc.freeze()
        effort.disturbed = False
        for row in BENCHMARKS[name](effort):
            work = f"{row.work} (disturbed)" if effort.disturbed else row.work
            rows.append(row._replace(work=work))
            print(f"{time.monotonic() - started:4.0f} s", *filter(None, rows[-1]), sep=" | ", file=sys.stderr)
    print_table(("work", "ours", "beside", "result"), rows)


main()
