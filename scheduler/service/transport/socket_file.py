"""The file of the Unix socket on which a server answers slots: who may connect, and when it may be replaced."""

import contextlib
import errno
import fcntl
import os
import socket
import stat
from collections.abc import Iterator
from pathlib import Path

from scheduler.errors import InputError

# The server's user and group may connect, and nobody else. The socket asks for no token.
_SOCKET_MODE = 0o660


class SocketFile:
    """A listening Unix socket together with its file, which is removed when the socket is closed."""

    def __init__(self, path: Path) -> None:
        """Listen on `path`. The file's status is kept to recognize it later, and the folder's for `recreate`."""
        self.path = path
        self.listener, self._file_stat = _listen(path)
        self._folder_stat = path.parent.stat()

    @property
    def is_in_place(self) -> bool:
        """Whether the path still names our socket's file, which someone may have removed or replaced.

        If it does not, no client can connect, so the server checks this periodically and calls `recreate`.
        """
        try:
            return os.path.samestat(self._file_stat, self.path.lstat())
        except OSError:
            return False

    def recreate(self) -> socket.socket:
        """Listen on the path again after the file was removed. Returns the old listener, for the caller to close.

        Without the file, no gateway could connect to the socket.
        """
        with contextlib.suppress(OSError):
            # If the folder is gone too, it gets its former group and mode back, since they decide who can connect.
            # It is private until then. If it still exists, `mkdir` raises and the rest is skipped.
            self.path.parent.mkdir(0o700, parents=True)
            with contextlib.suppress(PermissionError):
                os.chown(self.path.parent, -1, self._folder_stat.st_gid)
            self.path.parent.chmod(stat.S_IMODE(self._folder_stat.st_mode))
        old_listener = self.listener
        self.listener, self._file_stat = _listen(self.path)
        return old_listener

    def close(self) -> None:
        """Stop listening, and remove the file unless something else has taken its place."""
        if self.is_in_place:
            with contextlib.suppress(OSError):
                self.path.unlink()
        self.listener.close()


def _listen(path: Path) -> tuple[socket.socket, os.stat_result]:
    """Listen on `path`, in place of any stale socket. Returns the non-blocking listener, and its file's status."""
    with contextlib.ExitStack() as stack:
        try:
            listener = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
            with _locked_folder(path.parent):
                _remove_if_stale(path)
                listener.bind(os.fspath(path))
                # Nobody can connect before `listen`, so setting the mode only now leaves no gap.
                path.chmod(_SOCKET_MODE)
                listener.listen(socket.SOMAXCONN)
                file_stat = path.lstat()
        except OSError as error:
            raise InputError(f"cannot listen on {path}: {error.strerror or error}; choose another --socket") from None
        listener.setblocking(False)
        stack.pop_all()  # The listener stays open, now that nothing has failed.
        return listener, file_stat


@contextlib.contextmanager
def _locked_folder(folder: Path) -> Iterator[None]:
    """Hold an exclusive lock on the folder during the block.

    Without it, two servers that start at once could both find a file stale, and one would remove the other's new file.
    """
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _remove_if_stale(path: Path) -> None:
    """Remove a socket file on which nobody listens, as a killed server leaves one. Any other file raises OSError."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise OSError("it exists and is not a socket")
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as probe:
        # A frozen server's queue of connections may be full, and then a blocking `connect` would hang.
        probe.setblocking(False)
        result = probe.connect_ex(os.fspath(path))
    if result == errno.EACCES:
        raise OSError("it is another user's")
    if result != errno.ECONNREFUSED:
        raise OSError("another server listens there")
    path.unlink()
