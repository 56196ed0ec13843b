"""Looking into the state folder of a server that is running."""

import contextlib
import shutil
import tempfile
from pathlib import Path

from scheduler import InputError
from scheduler.service.cells.store import Store


def stored_trials(folder, name):
    """The number of outcomes behind a cell's stored estimates, or 0 if the copy was torn by a write."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.suppress(InputError, shutil.Error):
        copy = shutil.copytree(folder, Path(scratch, "copy"))
        with contextlib.closing(Store(copy)) as store:
            return sum(float(each.snapshot.trials.sum()) for each in store.load() if each.cell.name == name)
    return 0.0
