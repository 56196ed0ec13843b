"""Keeping compiled kernels on disk between starts. This wraps numba's cache, which has three faults:

- It misses an edit to a callee in another file. So each module's kernels get a folder that is named after a digest of
  the module and of all that it imports.
- It crashes on a damaged file. So each file gets a checksum beside it, and is deleted if it does not match.
- It raises if it cannot write. Here the kernel then runs without being stored.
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
# This matches `import MODULE` or `from MODULE import NAMES` at the top level. An import inside a function is left out,
# since no kernel can be compiled from it.
_IMPORT = re.compile(rb"^(?:import ([\w.]+)|from ([\w.]+) import (\([^)]*\)|.*))", re.MULTILINE)
_PACKAGES = (b"scheduler", b"emulator")
# numba's index files and code files.
_CACHE_FILES = "*.nb[ic]"
# The hexadecimal digits of a folder's digest. 64 bits make a collision negligible.
_DIGEST_DIGITS = 16

# The cache files that this process has found damaged, and deleted.
_damaged: list[Path] = []


def cached_njit(function: Callable[..., Any], **options: object) -> Any:
    """`numba.njit` with the cache that this module describes, or without any if no folder can be written."""
    folder = _prepare_folder(Path(function.__code__.co_filename))
    # numba reads this setting as it decorates. Putting it back leaves the host program's own kernels alone.
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or "")
    try:
        compiled = numba.njit(function, cache=folder is not None, **options)
    finally:
        numba.config.CACHE_DIR = previous
    if folder is not None:
        compiled.compile = functools.partial(_compile_with_checksums, compiled, compiled.compile, folder)
    return compiled


def has_cache(*kernels: Any) -> bool | None:
    """Whether the kernels were compiled before and no file was damaged since, or None if nothing can be stored."""
    for each in kernels:
        folder = _prepare_folder(Path(each.py_func.__code__.co_filename))
        if folder is None:
            return None
        if not any(folder.rglob(f"*.{each.__name__}-*.nbc")):
            return False
    return not _damaged


def _compile_with_checksums(kernel: Any, compile_for: Callable[[Any], Any], folder: Path, signature: Any) -> Any:
    """Stands in for a kernel's `compile` method, which is `compile_for`, and returns what that does.

    It survives a failure to write the cache, and writes the checksums of the files that numba has stored.
    """
    misses = kernel.stats.cache_misses.total()
    try:
        return compile_for(signature)
    except OSError as error:
        _warn_once(error.strerror)
        # The kernel was compiled before numba failed to store it, so this second call only looks it up in memory.
        return compile_for(signature)
    finally:
        if kernel.stats.cache_misses.total() > misses:
            with contextlib.suppress(OSError):
                for file in folder.rglob(f"*.{kernel.__name__}-{_CACHE_FILES}"):
                    _checksum_path(file).write_bytes(_checksum(file))


@functools.cache
def _warn_once(cause: str) -> None:
    log.warning("kernels cannot be stored, so the next start compiles them again: %s", cause)


def source_digest(module: Path, root: Path = _ROOT) -> str:
    """A hash of all that a module's kernels can be compiled from: it and our modules that it imports, at any depth."""
    digests = {}
    waiting = [module]
    while waiting:
        path = waiting.pop()
        if path not in digests:
            digests[path], imported = _read_module(path, root)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:_DIGEST_DIGITS]


@functools.cache
def _read_module(path: Path, root: Path) -> tuple[bytes, list[Path]]:
    """The hash of a module's source, and the files of our modules that it imports directly."""
    source = path.read_bytes()
    imported: list[Path] = []
    for plain_module, from_module, names in _IMPORT.findall(source):
        module = plain_module or from_module
        if module.partition(b".")[0] not in _PACKAGES:
            continue
        place = root.joinpath(*module.decode().split("."))
        files = [place.with_suffix(".py"), place / "__init__.py"]
        if place.is_dir():
            # The names that are taken from a package may be its modules.
            files += [place / f"{name.decode()}.py" for name in re.findall(rb"\w+", names)]
        imported += filter(Path.is_file, files)
    return hashlib.sha256(source).digest(), imported


@functools.cache
def _prepare_folder(module: Path) -> Path | None:
    """Create the cache folder of a module's kernels, and delete its damaged files. None if it cannot be written."""
    home = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(home, "swim-scheduler", f"{source_digest(module)}-{numba.__version__}-{sys.implementation.cache_tag}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # This raises if the folder cannot be written.
        tempfile.TemporaryFile(dir=folder).close()
        for file in folder.rglob(_CACHE_FILES):
            if not _matches_checksum(file):
                file.unlink(missing_ok=True)
                _damaged.append(file)
    except OSError:
        return None
    return folder


def _matches_checksum(file: Path) -> bool:
    try:
        return _checksum_path(file).read_bytes() == _checksum(file)
    except OSError:
        return False


def _checksum_path(file: Path) -> Path:
    return file.with_name(f"{file.name}.crc")


def _checksum(file: Path) -> bytes:
    return b"%08x" % zlib.crc32(file.read_bytes())
