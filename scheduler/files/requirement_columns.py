"""Recognizes the headings of a site survey that name a device's requirements or its class, and their units.

The *requirements* are a sample period, an age limit, and the share of time in which the limit may be passed (or the
availability, which is 1 minus that share). A *class* is a label that becomes a prefix of the device's name.
"""

import difflib
import re
import unicodedata
from typing import NamedTuple

from scheduler.errors import InputError
from scheduler.files.error_context import quote
from scheduler.model.durations import seconds_in

AGE_LIMIT = "age_limit"
SAMPLE_PERIOD = "sample_period"
LIMIT_SHARE = "limit_share"
AVAILABILITY = "availability"
CLASS = "class"

SLOTS = ("slot", "slots")
PERCENT = ("%", "percent", "pct")

# The patterns match a heading's words, in lower case with one space between. A definite one can only be a requirement.
_DEFINITE = {
    AGE_LIMIT: r"(?:age|aoi) ?limits?",
    SAMPLE_PERIOD: r"sampl(?:e|ing) ?(?:period|interval)s?",
    LIMIT_SHARE: r"limit ?shares?",
}
# A possible one can also head something that was measured, such as a link's availability or its type.
_POSSIBLE = {
    AGE_LIMIT: r"max(?:imum)? ?(?:age|aoi)",
    SAMPLE_PERIOD: r"period|cycle ?time|(?:update|transfer|reporting) ?(?:period|interval)",
    AVAILABILITY: r"(?:(?:required|target|min|minimum) ?)?availability",
    CLASS: r"(?:(?:source|node|device|sensor) ?)?(?:group|class|type)",
}
# A heading this similar to a requirement's, by difflib's ratio, is taken for a misspelling. One wrong letter in the
# shortest of them, "agelimit", still passes.
_MISSPELLING_SIMILARITY = 0.85


class RequirementColumn(NamedTuple):
    """A column of a survey that holds a requirement or a class."""

    position: int
    heading: str
    key: str  # AGE_LIMIT, SAMPLE_PERIOD, LIMIT_SHARE, AVAILABILITY or CLASS
    unit: str  # of the values that have none of their own; empty if the header gives none
    definite: bool  # whether the heading can mean nothing else


def requirement_column(position: int, heading: str, unit_below: str = "") -> RequirementColumn | None:
    """The column for a heading such as "Age limit (ms)", or None if it names neither a requirement nor a class.

    `unit_below` is the column's value in a row of units below the header. A unit in the heading takes precedence.
    """
    for definite, patterns in ((True, _DEFINITE), (False, _POSSIBLE)):
        for key, pattern in patterns.items():
            found = re.fullmatch(rf"(?:{pattern})(?: in)? ?(.*)", _words(heading))
            # What follows must be a unit, since a channel may be named "type 1" or "availability (wifi)".
            if not (found and _unit_fits(key, found[1])):
                continue
            if key == CLASS:
                return RequirementColumn(position, heading, key, "", definite)
            unit = found[1] or _words(unit_below)
            if not _unit_fits(key, unit):
                raise InputError(
                    f"column {quote(heading)}: the row of units has {quote(unit_below)}; {_unit_advice(key)}"
                )
            return RequirementColumn(position, heading, key, unit, definite)
    return None


def near_miss_advice(heading: str) -> str | None:
    """Advice for a heading that nearly names a requirement, as "Availabilty" or "Age limit (frames)" do; else None."""
    words = _words(heading)
    if re.match(r"survival ?time", words):
        # In the terms of 3GPP, an age limit is the period plus the survival time.
        return f"add each device's period to it, and head the sums {AGE_LIMIT!r}"
    for key, pattern in _DEFINITE.items():
        if re.match(pattern, words):
            return f"did you mean {key!r}? Then {_unit_advice(key)}"
    letters = "".join(word for word in words.split() if not is_unit(word))
    for key in (*_DEFINITE, AVAILABILITY):
        plain = key.replace("_", "")
        if plain not in letters and difflib.SequenceMatcher(None, letters, plain).ratio() >= _MISSPELLING_SIMILARITY:
            return f"did you mean {key!r}? Then write that"
    return None


def is_unit(text: str) -> bool:
    """Whether a text such as "ms" or "[%]" is the unit of a time or of a share."""
    unit = _words(text)
    return unit in (*SLOTS, *PERCENT) or seconds_in(unit) is not None


def _unit_fits(key: str, unit: str) -> bool:
    """Whether a column of this kind can have this unit: a percentage for a share, a time for a time, or none."""
    if not unit:
        return True
    if key in (LIMIT_SHARE, AVAILABILITY):
        return unit in PERCENT
    return key != CLASS and is_unit(unit) and unit not in PERCENT


def _unit_advice(key: str) -> str:
    """The end of a message that says which units a column of this kind may have."""
    if key in (LIMIT_SHARE, AVAILABILITY):
        return "give it no unit, or (%)"
    return "give it no unit, or one such as (ms), (s) or (slots)"


def _words(text: str) -> str:
    """The words and percent signs of a text, in lower case, without brackets, hyphens or underscores."""
    return " ".join(re.findall(r"[^\W_]+|%", unicodedata.normalize("NFKC", text).lower()))
