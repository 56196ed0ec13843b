"""The slot socket's file: who may connect to it, and when it may be replaced."""

import contextlib
import errno
import fcntl
import os
import socket
import stat
from collections.abc import Iterator
from pathlib import Path

from scheduler.errors import InputError


class SocketFile:
    """A socket that only this user and its group may connect to. Its file goes with it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.listener, self._ours = _listen(path)
        self._folder = path.parent.stat()

    @property
    def is_there(self) -> bool:
        try:
            return os.path.samestat(self._ours, self.path.lstat())
        except OSError:
            return False

    def renew(self) -> socket.socket:
        """After its file was removed. Returns the old listener, for the caller to close."""
        with contextlib.suppress(OSError):
            # Its folder may have gone too, whose mode and group decide who can connect.
            self.path.parent.mkdir(0o700, parents=True)
            with contextlib.suppress(PermissionError):
                os.chown(self.path.parent, -1, self._folder.st_gid)
            self.path.parent.chmod(stat.S_IMODE(self._folder.st_mode))
        old, (self.listener, self._ours) = self.listener, _listen(self.path)
        return old

    def close(self) -> None:
        if self.is_there:
            with contextlib.suppress(OSError):
                self.path.unlink()
        self.listener.close()


def _listen(path: Path) -> tuple[socket.socket, os.stat_result]:
    with contextlib.ExitStack() as stack:
        try:
            listener = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
            with _alone_in(path.parent):
                _remove_if_stale(path)
                listener.bind(os.fspath(path))
                # Nobody can connect before `listen`.
                path.chmod(0o660)
                listener.listen(socket.SOMAXCONN)
                ours = path.lstat()
        except OSError as error:
            raise InputError(f"cannot listen on {path}: {error.strerror or error}; choose another --socket") from None
        listener.setblocking(False)
        stack.pop_all()
        return listener, ours


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Or else two servers that start at once could both find a file stale, and one remove the other's new one."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _remove_if_stale(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise OSError("it exists and is not a socket")
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as probe:
        # A frozen server's queue of connections may be full.
        probe.setblocking(False)
        result = probe.connect_ex(os.fspath(path))
    if result == errno.EACCES:
        raise OSError("it is another user's")
    if result != errno.ECONNREFUSED:
        raise OSError("another server listens there")
    path.unlink()
