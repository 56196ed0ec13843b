"""Running one of this package's functions in a child process."""

import sys
from collections.abc import Callable


def command_to_call(function: Callable[[], None]) -> list[str]:
    """The command line of a new Python interpreter that calls `function`, which must be defined at module level.

    The child gets this process's `sys.path`, so that both import the same code.

    The server uses this to start the process that writes recordings, and the one that helps to compile at a first
    start.
    """
    name = function.__name__
    program = f"import sys; sys.path[:] = {sys.path!r}; from {function.__module__} import {name}; {name}()"
    return [sys.executable, "-c", program]
