"""Groups of options that several commands share.

Typer reads a command's options from its signature. An *option group* is declared once, as the signature of a function
or class that builds one value from the options. `option_group` adds those options to a command's signature, and passes
the built value to the command.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")
Options = dict[str, inspect.Parameter]


def options_of(function: Callable[..., object]) -> Options:
    """The function's parameters without `**kwargs`, made keyword-only so that they may be merged in any order."""
    parameters = inspect.signature(function).parameters
    return {
        name: each.replace(kind=each.KEYWORD_ONLY) for name, each in parameters.items() if each.kind != each.VAR_KEYWORD
    }


def option_group(
    parameter: str, build: Callable[..., object], options: Options | None = None
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """A decorator that replaces a command's `parameter` with the `options`, which default to those of `build`.

    When the command runs, `build` is called with the values of those options, and its result is passed as `parameter`.
    The command may also declare one of the options itself, to read it or to give it another help text or default.
    """
    group_options = options or options_of(build)

    def decorate(command: Callable[..., Result]) -> Callable[..., Result]:
        command_options = options_of(command)
        merged: Options = {}
        for name, option in command_options.items():
            if name == parameter:
                merged |= {key: command_options.get(key, each) for key, each in group_options.items()}
            else:
                merged[name] = option

        @functools.wraps(command)
        def build_and_run(**values: Any) -> Result:
            values[parameter] = build(**{key: values[key] for key in group_options})
            return command(**{key: values[key] for key in command_options})

        vars(build_and_run)["__signature__"] = inspect.Signature(list(merged.values()))
        build_and_run.__annotations__ = {name: each.annotation for name, each in merged.items()}
        return build_and_run

    return decorate
