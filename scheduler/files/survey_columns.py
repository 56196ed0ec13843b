"""What each column of a site survey holds, told from its heading."""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from scheduler.errors import InputError
from scheduler.files.complaints import quote
from scheduler.files.requirement_columns import CLASS, RequirementColumn, meant_requirement, requirement_column
from scheduler.files.text import expand_range
from scheduler.model import size_limits
from scheduler.model.cell import check_limit, suggestion

EXAMPLE = "a header such as source,channel-a,channel-b"
LEAVE_OUT = "if it is none, head it 'notes' or choose the channels with --channels"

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
    "per|ber|bler|fer|plr|loss(es)?|lost|errors?|fail(ed|ures?)?|drop(s|ped)?|retries|rssi|si?nr|lqi|etx|latency|"
    "limit|share|availability|deadline|survival|interval"
)


class Columns(NamedTuple):
    source: int
    success: list[int]
    weight: int | None
    channel_names: int | None  # only where each row is one link
    doubtful: list[int]  # read as channels, though their headings suggest something else
    requirements: list[RequirementColumn]  # and the columns of classes
    warnings: list[str]  # for the user, once the survey has been read


def heads_sources(heading: str) -> bool:
    return _SOURCE.fullmatch(heading) is not None


def find_columns(header: list[str], units: list[str], chosen: Sequence[str] | None) -> Columns:
    """`units` is the row of units below the header, or empty. `chosen` names the channels to use."""
    if {"src", "dst", "pdr"} <= {heading.lower() for heading in header}:
        raise InputError("is the header of a K7 trace; give a trace to swim-emulator run with --gateway")
    source = _source_column(header)
    named = _named(header, source)
    weight = named.pop(_WEIGHT, None)
    requirements = _requirements(named, units)
    for each in requirements:
        del named[each.heading]
    channels = [column for heading, column in named.items() if _CHANNEL.fullmatch(heading)]
    values = [column for heading, column in named.items() if _SUCCESS.fullmatch(heading)]
    if channels and len(values) == 1:
        success, channel_names = values, channels[0]
    elif not named:
        raise InputError("names no channel; add a column for each, such as 'band', with its success probabilities")
    elif chosen is not None:
        success, channel_names = [named[heading] for heading in choose(list(named), chosen)], None
    else:
        return _all_as_channels(source, named, weight, requirements)

    # The channels are named, so other columns may hold anything. `type` or `availability` may then describe a link.
    unused = [heading for heading, column in named.items() if column not in success]
    warnings = [f"column {quote(each)} is ignored; {cure}" for each in unused if (cure := meant_requirement(each))]
    if not any(each.definite for each in requirements):
        cause = "since no column is headed 'age_limit' or 'sample_period'"
        warnings += [f"column {quote(each.heading)} is ignored, {cause}" for each in requirements]
        requirements = []
    _check_each_once(requirements)
    return Columns(source, success, weight, channel_names, [], requirements, warnings)


def _all_as_channels(
    source: int, named: dict[str, int], weight: int | None, requirements: list[RequirementColumn]
) -> Columns:
    """The columns of a survey in which every heading of `named` is a channel."""
    for heading in named:
        # Under a misspelt heading, weights of 1 or availabilities of 99.9% would pass for a good channel.
        if heading[0] in "wW" and difflib.get_close_matches(heading.lower(), [_WEIGHT], cutoff=0.8):
            raise InputError(f"column {quote(heading)}: did you mean 'weight'? If it is a channel, rename it")
        if cure := meant_requirement(heading):
            raise InputError(f"column {quote(heading)}: {cure}. If it is a channel, rename it")
    check_limit("channel types", len(named), size_limits.CHANNEL_TYPES)
    _check_each_once(requirements)
    doubtful = _doubtful(list(named))
    warnings = [f"column {quote(heading)} is read as a channel; {LEAVE_OUT}" for heading in doubtful]
    return Columns(
        source, list(named.values()), weight, None, [named[each] for each in doubtful], requirements, warnings
    )


def _source_column(header: list[str]) -> int:
    """The first that is headed as the sources are, or else the first of all."""
    source = next((column for column, heading in enumerate(header) if heads_sources(heading)), 0)
    requirement = requirement_column(source, header[source])
    if requirement and requirement.definite:
        raise InputError(f"column {quote(header[source])} holds no sources; add a column headed 'source'")
    return source


def _requirements(named: dict[str, int], units: list[str]) -> list[RequirementColumn]:
    unit_of = dict(enumerate(units))
    found = (requirement_column(column, heading, unit_of.get(column, "")) for heading, column in named.items())
    return [each for each in found if each]


def _check_each_once(requirements: list[RequirementColumn]) -> None:
    """Only classes may fill several columns."""
    by_key = sorted(requirements, key=lambda each: each.key)
    for first, second in itertools.pairwise(by_key):
        if first.key == second.key != CLASS:
            raise InputError(
                f"the columns {quote(first.heading)} and {quote(second.heading)} both give the {first.key}; "
                "remove one, or head it 'notes'"
            )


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
