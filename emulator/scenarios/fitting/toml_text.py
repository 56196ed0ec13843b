"""Writes a fitted scenario as TOML, which Python's standard library can only read."""

import json
from typing import Any, NamedTuple

# Floats are written with so many significant digits, which is more than a fit can tell.
_DIGITS = 6


class Table(NamedTuple):
    header: str  # such as "[[groups]]"; empty for the keys at the top of the file
    keys: dict[str, Any]  # a key whose value is None is left out


def toml_text(comments: list[str], tables: list[Table]) -> str:
    """A file that begins with a line for each comment, and goes on with the tables."""
    lines = [f"# {comment}" for comment in comments]
    for header, keys in tables:
        if header:
            lines += ["", header]
        lines += [f"{key} = {toml_value(value)}" for key, value in keys.items() if value is not None]
    return "\n".join(lines) + "\n"


def toml_value(value: Any) -> str:
    """A text, a number, a truth value or a list of them. TOML writes these as JSON does."""
    if isinstance(value, float):
        value = float(f"{value:.{_DIGITS}g}")
    return json.dumps(value, ensure_ascii=False)
