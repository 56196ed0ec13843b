"""Running one of our functions in a process of its own."""

import sys
from collections.abc import Callable


def python_calling(function: Callable[[], None]) -> list[str]:
    """A command that imports the same code as this process."""
    name = function.__name__
    program = f"import sys; sys.path[:] = {sys.path!r}; from {function.__module__} import {name}; {name}()"
    return [sys.executable, "-c", program]
