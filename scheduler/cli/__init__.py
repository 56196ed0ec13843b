"""The `swim-scheduler` command. This module registers the subcommands, which are in `commands/`.

The other modules of this package hold shared options and formatting. The emulator's command line uses them too.
"""

from scheduler.cli.commands import bound, delete, index, recording, serve, status, table, update
from scheduler.cli.terminal import example, new_app, run_app

app = new_app("Keep sensor data fresh: decide which source sends on which channel, slot by slot.")
app.command(epilog=example(serve.EXAMPLE))(serve.serve)
app.command(epilog=example(status.EXAMPLE))(status.status)
app.command(epilog=example(update.EXAMPLE))(update.update)
app.command(epilog=example(delete.EXAMPLE))(delete.delete)
app.command(epilog=example(recording.EXAMPLE))(recording.recording)
app.command(epilog=example(bound.EXAMPLE))(bound.bound)
app.command(epilog=example(index.EXAMPLE))(index.index)

table_app = new_app("Precomputed index tables.")
table_app.command(epilog=example(table.EXAMPLE))(table.build)
app.add_typer(table_app, name="table", epilog=example("swim-scheduler table build cell.toml"))


def main() -> None:
    run_app(app)
