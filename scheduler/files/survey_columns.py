"""What each column of a site survey holds, told from its heading."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from scheduler import limits
from scheduler.cell import check_limit, suggestion
from scheduler.errors import InputError
from scheduler.files.complaints import quote
from scheduler.files.text import expand_range

EXAMPLE = "a header such as source,channel-a,channel-b"

_WEIGHT = "weight"
_SOURCE = re.compile(r"(?:source|src|node|device|sensor)s?(?:[ _-]?(?:id|name))?|id|name", re.IGNORECASE)
_CHANNEL = re.compile(r"(?:channel|chan|ch|band|freq|frequency)(?:[ _-]?(?:id|name|no\.?|number|type))?", re.IGNORECASE)
_SUCCESS = re.compile(r"(?:(?:mean|avg|packet)[ _-])?(?:pdr|prr|psr|success|delivery|probability)(?:[\W_].*)?|p", re.I)
_NOTES = ("note", "remark", "comment", "description", "location")
# Summaries, facts about a device, and measures of a link other than success. Their values can pass for probabilities.
_NOT_A_CHANNEL = re.compile(
    "average|avg|mean|median|min(imum)?|max(imum)?|best|worst|total|sum|overall|std(ev)?|deviation|variance|count|"
    "batt(ery)?|charge|soc|voltage|power|energy|prio(rity)?|importance|rank|floor|level|room|zone|group|height|"
    "distance|[xyz]|lat(itude)?|lon(gitude)?|temp(erature)?|humidity|duty|load|enabled|active|status|age|period|"
    "per|ber|bler|fer|plr|loss(es)?|lost|errors?|fail(ed|ures?)?|drop(s|ped)?|retries|rssi|si?nr|lqi|etx|latency"
)


class Columns(NamedTuple):
    source: int
    success: list[int]
    weight: int | None
    channel_names: int | None  # only where each row is one link
    doubtful: list[int]  # read as channels, though their headings suggest something else


def heads_sources(heading: str) -> bool:
    return _SOURCE.fullmatch(heading) is not None


def find_columns(header: list[str], chosen: Sequence[str] | None) -> Columns:
    if {"src", "dst", "pdr"} <= {heading.lower() for heading in header}:
        raise InputError("is the header of a K7 trace; give a trace to swim-emulator run with --gateway")
    source = next((column for column, heading in enumerate(header) if heads_sources(heading)), 0)
    named = _named(header, source)
    weight = named.pop(_WEIGHT, None)
    channels = [column for heading, column in named.items() if _CHANNEL.fullmatch(heading)]
    values = [column for heading, column in named.items() if _SUCCESS.fullmatch(heading)]
    if channels and len(values) == 1:
        return Columns(source, values, weight, channels[0], [])
    if not named:
        raise InputError(f"names no channel; a survey begins with {EXAMPLE}")
    if chosen is not None:
        return Columns(source, [named[heading] for heading in choose(list(named), chosen)], weight, None, [])
    for heading in named:
        # Weights of 1 under a misspelt heading would pass for a perfect channel.
        if heading[0] in "wW" and difflib.get_close_matches(heading.lower(), [_WEIGHT], cutoff=0.8):
            raise InputError(f"column {quote(heading)}: did you mean 'weight'? If it is a channel, rename it")
    check_limit("channel types", len(named), limits.CHANNEL_TYPES)
    return Columns(source, list(named.values()), weight, None, [named[each] for each in _doubtful(list(named))])


def _named(header: list[str], source: int) -> dict[str, int]:
    """The columns that are neither sources nor notes, by heading."""
    named = {}
    for column, heading in enumerate(header):
        # Before the sources, a column without a name is a margin or a data frame's row numbers.
        if column == source or (column < source and not heading):
            continue
        if heads_sources(heading) or heading.lower().removesuffix("s") in _NOTES:
            continue
        key = _WEIGHT if heading.lower() == _WEIGHT else heading
        if not heading:
            raise InputError(f"column {column + 1} has no name; name its channel, or remove it")
        if key in named:
            raise InputError(f"the column {quote(heading)} appears twice; rename or remove one")
        named[key] = column
    return named


def _doubtful(headings: list[str]) -> list[str]:
    """Those with a word of `_NOT_A_CHANNEL`, or without a number where most are one word and a number."""
    pattern, count = Counter(re.sub(r"[0-9]+", "0", heading.lower()) for heading in headings).most_common(1)[0]
    numbered = "0" in pattern and count >= max(2, len(headings) / 2)
    return [
        heading
        for heading in headings
        if any(map(_NOT_A_CHANNEL.fullmatch, re.findall(r"[a-z]+", heading.lower())))
        or (numbered and not re.search(r"[0-9]", heading))
    ]


def choose(names: list[str], chosen: Sequence[str]) -> list[str]:
    """The names that `chosen` means. A number or a range also finds names that end in it, as 11 finds ch-11."""
    found = []
    for word in (word for each in chosen for word in ([each] if each in names else expand_range(each))):
        alike = [name for name in names if word.lower() in (name.lower(), re.sub(r"^[^0-9]+(?=[0-9])", "", name))]
        if word not in names and len(alike) != 1:
            raise InputError(f"--channels: no one channel is named {quote(word)}; {suggestion(word, alike or names)}")
        found.append(word if word in names else alike[0])
    if not found or len(set(found)) < len(found):
        raise InputError("--channels: choose at least one channel, and each only once")
    return found
