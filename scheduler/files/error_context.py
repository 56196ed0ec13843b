"""Context managers that prefix an InputError's message with its place: the file, and the line, column or key."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from scheduler.errors import InputError, LimitError

FilePath = str | os.PathLike[str]

# Characters of a user's text that a message shows, so that it stays one readable line.
_MAX_QUOTED_LENGTH = 60


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Prefix the file's name to an InputError from the block, and turn an OSError into such an error too."""
    shown = _printable_path(path)
    if "\0" in os.fspath(path):
        raise InputError(f"{shown}: is not a possible file name; check the path")
    with system_errors(path), at(shown):
        yield


@contextmanager
def system_errors(path: FilePath) -> Iterator[None]:
    """Turn an OSError from the block into an InputError that names the file. Other errors pass unchanged."""
    shown = _printable_path(path)
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{shown}: no such file or folder; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{shown}: is a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"{shown}: {error.strerror or error}; check the path, its permissions and the disk") from None


def _printable_path(path: FilePath) -> str:
    """The path for a message. It is quoted and escaped only if it is empty or has unprintable characters."""
    name = os.fspath(path)
    return name if name and name.isprintable() else repr(name)


@contextmanager
def at(place: str) -> Iterator[None]:
    """Prefix a place, such as a line, column or key, to an InputError from the block. A LimitError stays one."""
    try:
        yield
    except InputError as error:
        error_class = LimitError if isinstance(error, LimitError) else InputError
        raise error_class(f"{place}: {error}") from None


def quote(text: str) -> str:
    """A user's text for a one-line message: quoted, escaped, and shortened if it is long."""
    if len(text) > _MAX_QUOTED_LENGTH:
        text = text[:_MAX_QUOTED_LENGTH] + "…"
    return repr(text)
