"""The `swim-emulator` command. This module registers the subcommands, which are in `commands/`."""

import signal
import sys

from emulator.cli.commands import compare, load, reproduce, run
from scheduler.cli.terminal import new_app, run_app

app = new_app("Play a wireless uplink against the scheduler, and measure the ages that it reaches.")
app.command(epilog=run.EXAMPLE)(run.run)
app.command(epilog=compare.EXAMPLE)(compare.compare)
app.command(epilog=reproduce.EXAMPLE)(reproduce.reproduce)
app.command(epilog=load.EXAMPLE)(load.load)


def main() -> None:
    # SIGTERM is turned into an exception, so that a run still deletes its temporary cells from the scheduler.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    run_app(app)
