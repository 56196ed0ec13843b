"""Where compiled kernels are kept between starts.

numba's own cache misses an edit to a callee in another file, crashes on a damaged file, and raises if it cannot write.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

log = logging.getLogger(__name__)

_ROOT = Path(__file__).parents[2]
# An import at the top of a module, with the names that it takes. One inside a function is never compiled in.
_IMPORT = re.compile(rb"^(?:import ([\w.]+)|from ([\w.]+) import (\([^)]*\)|.*))", re.MULTILINE)
_PACKAGES = (b"scheduler", b"emulator")
_FILES = "*.nb[ic]"

_damaged: list[Path] = []


def cached_njit(function: Callable[..., Any], **options: object) -> Any:
    folder = _folder(Path(function.__code__.co_filename))
    # numba reads this setting as it decorates. Putting it back leaves the host program's own kernels alone.
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        compiled = numba.njit(function, cache=folder is not None, **options)
    finally:
        numba.config.CACHE_DIR = previous
    if folder is not None:
        compiled.compile = functools.partial(_compile_and_seal, compiled, compiled.compile, folder)
    return compiled


def has_cache(*kernels: Any) -> bool | None:
    """Whether the kernels were compiled before and no file was damaged since, or None if nothing can be stored."""
    for each in kernels:
        if (folder := _folder(Path(each.py_func.__code__.co_filename))) is None:
            return None
        if not any(folder.rglob(f"*.{each.__name__}-*.nbc")):
            return False
    return not _damaged


def _compile_and_seal(kernel: Any, compile_for: Callable[[Any], Any], folder: Path, signature: Any) -> Any:
    misses = kernel.stats.cache_misses.total()
    try:
        return compile_for(signature)
    except OSError as error:
        _warn_once(error.strerror)
        # It was compiled before it failed to be stored, so this only looks it up.
        return compile_for(signature)
    finally:
        if kernel.stats.cache_misses.total() > misses:
            with contextlib.suppress(OSError):
                for file in folder.rglob(f"*.{kernel.__name__}-{_FILES}"):
                    _seal_of(file).write_bytes(_checksum(file))


@functools.cache
def _warn_once(cause: str) -> None:
    log.warning("kernels cannot be stored, so the next start compiles them again: %s", cause)


def source_digest(module: Path, root: Path = _ROOT) -> str:
    """Of a module and all of ours that it imports, however indirectly: whatever its kernels can be compiled from."""
    digests, waiting = {}, [module]
    while waiting:
        if (path := waiting.pop()) not in digests:
            digests[path], imported = _read_module(path, root)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:16]


@functools.cache
def _read_module(path: Path, root: Path) -> tuple[bytes, list[Path]]:
    """Its digest, and the files of our modules that it imports."""
    source = path.read_bytes()
    imported: list[Path] = []
    for whole, package, names in _IMPORT.findall(source):
        if (whole or package).partition(b".")[0] in _PACKAGES:
            place = root.joinpath(*(whole or package).decode().split("."))
            members = [place / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)] if place.is_dir() else []
            imported += filter(Path.is_file, [place.with_suffix(".py"), place / "__init__.py", *members])
    return hashlib.sha256(source).digest(), imported


@functools.cache
def _folder(module: Path) -> Path | None:
    """A writable folder with only whole files, named after the source of the module's kernels."""
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(home, "swim-scheduler", f"{source_digest(module)}-{numba.__version__}-{sys.implementation.cache_tag}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for file in folder.rglob(_FILES):
            if not _is_whole(file):
                file.unlink(missing_ok=True)
                _damaged.append(file)
    except OSError:
        return None
    return folder


def _is_whole(file: Path) -> bool:
    try:
        return _seal_of(file).read_bytes() == _checksum(file)
    except OSError:
        return False


def _seal_of(file: Path) -> Path:
    return file.with_name(f"{file.name}.crc")


def _checksum(file: Path) -> bytes:
    return b"%08x" % zlib.crc32(file.read_bytes())
