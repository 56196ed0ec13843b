"""Validation of a user's records with pydantic, with errors of one line that name the place and the remedy."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from scheduler.errors import InputError, LimitError
from scheduler.model import size_limits

ModelT = TypeVar("ModelT", bound=BaseModel)

# A message lists at most this many choices, so that it stays one readable line.
_MAX_LISTED_CHOICES = 20


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the most similar choice if one is close, or else the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    return f"choose from {', '.join(choices[:_MAX_LISTED_CHOICES])}"


def check_limit(what: str, size: int, limit: int) -> None:
    """Raise LimitError if `size` is above `limit`. `what` names the things that are counted, in the plural."""
    if size > limit:
        raise LimitError(f"{size:,} {what} exceed the limit of {limit:,}")


def check_name(name: str) -> str:
    """Return the name, or raise ValueError if it is blank, too long, or holds a control character or a surrogate."""
    if not name.strip() or len(name) > size_limits.NAME_LENGTH:
        raise ValueError(f"a name needs 1 to {size_limits.NAME_LENGTH} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise ValueError(f"the name {name!r} holds a control character")
    return name


def _refuse_bool(value: object) -> object:
    """Raise ValueError for true or false, which pydantic would accept as 1 or 0. Other values pass unchanged."""
    if isinstance(value, bool):
        raise ValueError("a number is needed here, not true or false")
    return value


Name = Annotated[str, AfterValidator(check_name)]
Whole = Annotated[int, BeforeValidator(_refuse_bool)]
Number = Annotated[float, BeforeValidator(_refuse_bool)]


class Model(BaseModel):
    """An immutable record that refuses keys it does not know, and suggests the one that was meant."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}; {suggestion(str(key), cls.model_fields)}")
        return data


def parse(model: type[ModelT], data: Mapping[str, Any], **context: object) -> ModelT:
    """Validate `data` as a `model`. The first error is raised as an InputError of one line that names its place.

    The model's validators get `context`. If one of them raises LimitError, so does this.
    """
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        first = error.errors()[0]
        # If one of this package's validators raised the error, pydantic keeps that exception here.
        cause = first.get("ctx", {}).get("error")
        text = _describe_error(first) if cause is None else str(cause)
        place = _describe_place(data, first["loc"])
        error_class = LimitError if isinstance(cause, LimitError) else InputError
        raise error_class(f"{place}: {text}" if place else text) from None


def _describe_error(error: Mapping[str, Any]) -> str:
    """One of pydantic's own errors, in the terms of a TOML file instead of Python's."""
    kind = error["type"]
    if kind == "missing":
        return "is missing; add it"
    if kind == "too_short":
        return "is empty; give at least one"
    value = f"{error['input']!r:.60}"
    if kind == "tuple_type":
        return f"should be a list, not {value}"
    if kind == "model_type":
        return f"should be a table, not {value}"
    if kind == "literal_error":
        choices = re.findall("'(.+?)'", error["ctx"]["expected"])
        return f"unknown value {value}; {suggestion(str(error['input']), choices)}"
    return f"{error['msg'].removeprefix('Input ')}, not {value}"


def _describe_place(data: Any, path: tuple[int | str, ...]) -> str:
    """A path into `data`, written as `groups['near'].success[2]`. A list's entry is shown by its name if it has one."""
    place = ""
    for step in path:
        try:
            data = data[step]
        except (LookupError, TypeError):
            data = None
        if isinstance(step, str):
            place += f".{step}"
        else:
            name = data.get("name") if isinstance(data, Mapping) else None
            place += f"[{name!r:.60}]" if isinstance(name, str) and name else f"[{step}]"
    return place.removeprefix(".")
