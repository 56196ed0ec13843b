"""Saying where a complaint belongs: in which file, and at which line, column or key."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from scheduler.errors import InputError, LimitError

FilePath = str | os.PathLike[str]


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before every complaint, and make the system's refusals complaints too."""
    shown = _shown(path)
    if "\0" in os.fspath(path):
        raise InputError(f"{shown}: is not a possible file name; check the path")
    with system_errors(path), at(shown):
        yield


@contextmanager
def system_errors(path: FilePath) -> Iterator[None]:
    shown = _shown(path)
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{shown}: no such file or folder; check the path") from None
    except IsADirectoryError:
        raise InputError(f"{shown}: is a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"{shown}: {error.strerror or error}; check the path, its permissions and the disk") from None


def _shown(path: FilePath) -> str:
    name = os.fspath(path)
    return name if name and name.isprintable() else repr(name)


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put a line, column or key before every complaint."""
    try:
        yield
    except InputError as error:
        raise (LimitError if isinstance(error, LimitError) else InputError)(f"{place}: {error}") from None


def quote(text: str) -> str:
    """A user's text, made fit for a one-line message."""
    return repr(text if len(text) <= 60 else text[:60] + "…")
