"""The errors that a caller can cause. Each message names the cause and, where there is one, the remedy.

This module stays at the top of the package, because a released manual names `scheduler.errors.InputError`.
"""

import enum


class InputError(ValueError):
    """A file, cell, option or report is not acceptable. Nothing was changed."""


class LimitError(InputError):
    """The input is well formed but larger than a stated limit."""


class ReportErrorCode(enum.IntEnum):
    """Why a report was rejected. The numbers are those of the wire."""

    MALFORMED = 1
    STALE_SLOT = 2
    UNKNOWN_SOURCE = 3
    UNKNOWN_GROUP = 4
    UNKNOWN_CHANNEL = 5
    LIMIT = 6


class ReportError(InputError):
    """A report was rejected as a whole, and the cell is unchanged. `code` says why."""

    def __init__(self, code: ReportErrorCode, message: str) -> None:
        super().__init__(message)
        self.code = code

    def __reduce__(self) -> tuple[type["ReportError"], tuple[ReportErrorCode, str]]:
        """Let the error be pickled with its code, so that it can pass between processes."""
        return type(self), (self.code, str(self))


class ServiceError(Exception):
    """The scheduler could not be reached, or refused a call. `status` is a gRPC status name, such as "NOT_FOUND"."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status

    def __reduce__(self) -> tuple[type["ServiceError"], tuple[str, str]]:
        """Let the error be pickled with its status, so that it can pass between processes."""
        return type(self), (self.status, str(self))
