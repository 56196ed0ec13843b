"""The files that a command writes. Each is checked before the work starts, and replaced atomically."""

import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from scheduler.errors import InputError
from scheduler.files.error_context import FilePath, naming, system_errors

IMAGE_SUFFIXES = (".png", ".svg", ".pdf")


def spreadsheet_text(name: str) -> str:
    """A user's name for a CSV cell, with a ' in front if a spreadsheet would take it for a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _check_is_file(path: Path) -> None:
    """Raise InputError if the path exists and is not a regular file."""
    if path.exists() and not path.is_file():
        raise InputError("is a folder or a device; name a file to write")


def check_writable(path: Path | None, suffixes: Sequence[str] = ()) -> None:
    """Raise InputError unless the file can be written, so that a long run does not fail at its end.

    This creates the file's folder. If `suffixes` are given, the name must end in one. A path of None is accepted.
    """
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
    """Yield a temporary path to write. It replaces the file atomically if the block succeeds, and else is removed."""
    target = Path(path)
    with naming(path):
        _check_is_file(target)
    # An InputError from the caller's block is not about this file, so only OSErrors get the file's name.
    with system_errors(path):
        # A file from tempfile would be readable by its owner alone, and the server may be another user.
        draft = target.parent / f".{uuid.uuid4().hex}{target.suffix}"
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
