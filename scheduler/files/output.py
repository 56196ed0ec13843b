"""Files that a command writes: checked before the work, and replaced whole."""

import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from scheduler.errors import InputError
from scheduler.files.complaints import FilePath, naming, system_errors

IMAGE_SUFFIXES = (".png", ".svg", ".pdf")


def spreadsheet_text(name: str) -> str:
    """A user's name for a CSV cell, with a ' in front if a spreadsheet would take it for a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _check_is_file(path: Path) -> None:
    """Of a file that is to be written, and need not exist yet."""
    if path.exists() and not path.is_file():
        raise InputError("is a folder or a device; name a file to write")


def check_writable(path: Path | None, suffixes: Sequence[str] = ()) -> None:
    """Before the work starts whose result it is to hold."""
    if path is None:
        return
    with naming(path):
        if suffixes and path.suffix.lower() not in suffixes:
            raise InputError(f"should end in {', '.join(suffixes)}")
        _check_is_file(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yields a draft to write, which then takes the file's place whole or not at all."""
    with naming(path):
        _check_is_file(target := Path(path))
    # The caller's own complaints are not about this file.
    with system_errors(path):
        # A file from tempfile would be readable by its owner alone, and the server may be another user.
        draft = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
