"""Options that several commands share, declared once: as the parameters of what is built from them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")
Options = dict[str, inspect.Parameter]


def options_of(function: Callable[..., object]) -> Options:
    """Its named parameters, all by keyword, so that they may stand in any order."""
    parameters = inspect.signature(function).parameters
    return {
        name: each.replace(kind=each.KEYWORD_ONLY) for name, each in parameters.items() if each.kind != each.VAR_KEYWORD
    }


def spread(
    parameter: str, build: Callable[..., object], options: Options | None = None
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Give a command the `options`, by default those of `build`, in place of its `parameter`, which gets what is built.

    The command may declare one of these options too, to read it, or to give it another help text or default.
    """
    shared = options or options_of(build)

    def decorate(command: Callable[..., Result]) -> Callable[..., Result]:
        own = options_of(command)
        declared: Options = {}
        for name, option in own.items():
            declared |= (
                {key: own.get(key, each) for key, each in shared.items()} if name == parameter else {name: option}
            )

        @functools.wraps(command)
        def gathering(**given: Any) -> Result:
            given[parameter] = build(**{key: given[key] for key in shared})
            return command(**{key: given[key] for key in own})

        vars(gathering)["__signature__"] = inspect.Signature(list(declared.values()))
        gathering.__annotations__ = {name: each.annotation for name, each in declared.items()}
        return gathering

    return decorate
