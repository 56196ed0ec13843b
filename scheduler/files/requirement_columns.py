"""Which headings of a survey name a device's requirements or its class, and in which unit."""

import difflib
import re
import unicodedata
from typing import NamedTuple

from scheduler.errors import InputError
from scheduler.files.complaints import quote
from scheduler.model.cell import seconds_in

AGE_LIMIT = "age_limit"
SAMPLE_PERIOD = "sample_period"
LIMIT_SHARE = "limit_share"
AVAILABILITY = "availability"
CLASS = "class"

SLOTS = ("slot", "slots")
PERCENT = ("%", "percent", "pct")

# Patterns of a heading's words, in lower case with one space between. These can mean nothing but a requirement.
_DEFINITE = {
    AGE_LIMIT: r"(?:age|aoi) ?limits?",
    SAMPLE_PERIOD: r"sampl(?:e|ing) ?(?:period|interval)s?",
    LIMIT_SHARE: r"limit ?shares?",
}
# These can also head something that was measured, such as a link's availability or its type.
_POSSIBLE = {
    AGE_LIMIT: r"max(?:imum)? ?(?:age|aoi)",
    SAMPLE_PERIOD: r"period|cycle ?time|(?:update|transfer|reporting) ?(?:period|interval)",
    AVAILABILITY: r"(?:(?:required|target|min|minimum) ?)?availability",
    CLASS: r"(?:(?:source|node|device|sensor) ?)?(?:group|class|type)",
}
# The similarity, by difflib's measure, that one wrong letter leaves of the shortest heading, "agelimit".
_MISSPELT = 0.85


class RequirementColumn(NamedTuple):
    position: int
    heading: str
    key: str  # one of the five constants above
    unit: str  # of the values that have none of their own; empty if the header gives none
    definite: bool  # whether the heading can mean nothing else


def requirement_column(position: int, heading: str, unit_below: str = "") -> RequirementColumn | None:
    """What a heading such as "Age limit (ms)" names, or None if that is no requirement.

    `unit_below` is the column's cell in a row of units.
    """
    for definite, patterns in ((True, _DEFINITE), (False, _POSSIBLE)):
        for key, pattern in patterns.items():
            found = re.fullmatch(rf"(?:{pattern})(?: in)? ?(.*)", _words(heading))
            # What follows must be a unit, since a channel may be named "type 1" or "availability (wifi)".
            if not (found and _fits(key, found[1])):
                continue
            unit = "" if key == CLASS else found[1] or _words(unit_below)
            if not _fits(key, unit):
                raise InputError(f"column {quote(heading)}: the row of units has {quote(unit_below)}; {_units(key)}")
            return RequirementColumn(position, heading, key, unit, definite)
    return None


def meant_requirement(heading: str) -> str | None:
    """For a heading that nearly names a requirement, as "Availabilty" or "Age limit (frames)" does: the cure."""
    words = _words(heading)
    if re.match(r"survival ?time", words):
        return f"add each device's period to it, and head the sums {AGE_LIMIT!r}"
    for key, pattern in _DEFINITE.items():
        if re.match(pattern, words):
            return f"did you mean {key!r}? Then {_units(key)}"
    letters = "".join(word for word in words.split() if not is_unit(word))
    for key in (*_DEFINITE, AVAILABILITY):
        plain = key.replace("_", "")
        if plain not in letters and difflib.SequenceMatcher(None, letters, plain).ratio() >= _MISSPELT:
            return f"did you mean {key!r}? Then write that"
    return None


def is_unit(text: str) -> bool:
    """Whether a text such as "ms" or "[%]" is the unit of a time or of a share."""
    unit = _words(text)
    return unit in (*SLOTS, *PERCENT) or seconds_in(unit) is not None


def _fits(key: str, unit: str) -> bool:
    if not unit:
        return True
    if key in (LIMIT_SHARE, AVAILABILITY):
        return unit in PERCENT
    return key != CLASS and is_unit(unit) and unit not in PERCENT


def _units(key: str) -> str:
    return "give it no unit, or " + (
        "(%)" if key in (LIMIT_SHARE, AVAILABILITY) else "one such as (ms), (s) or (slots)"
    )


def _words(text: str) -> str:
    """The words and percent signs of a text, in lower case, without brackets, hyphens or underscores."""
    return " ".join(re.findall(r"[^\W_]+|%", unicodedata.normalize("NFKC", text).lower()))
