"""Works out from the headings what each column of a site survey holds.

A *wide* survey has a row for each source and a column for each channel. Another kind has a row for each *link*, which
is one source on one channel. A *requirement* is a device's sample period, age limit, limit share or availability.
"""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from scheduler.errors import InputError
from scheduler.files.error_context import quote
from scheduler.files.requirement_columns import CLASS, RequirementColumn, near_miss_advice, requirement_column
from scheduler.files.text import expand_range
from scheduler.model import size_limits
from scheduler.model.validation import check_limit, suggestion

# Several messages end in these words.
EXAMPLE = "a header such as source,channel-a,channel-b"
LEAVE_OUT = "if it is none, head it 'notes' or choose the channels with --channels"

_WEIGHT = "weight"
# A heading this similar to "weight", by difflib's ratio, is taken for a misspelling. One wrong letter still passes.
_WEIGHT_SIMILARITY = 0.8
# These match the headings of the sources, and of the channels and probabilities in a survey with a row for each link.
_SOURCE = re.compile(r"(?:source|src|node|device|sensor)s?(?:[ _-]?(?:id|name))?|id|name", re.IGNORECASE)
_CHANNEL = re.compile(r"(?:channel|chan|ch|band|freq|frequency)(?:[ _-]?(?:id|name|no\.?|number|type))?", re.IGNORECASE)
_SUCCESS = re.compile(r"(?:(?:mean|avg|packet)[ _-])?(?:pdr|prr|psr|success|delivery|probability)(?:[\W_].*)?|p", re.I)
_NOTES = ("note", "remark", "comment", "description", "location")
# These words head summaries, facts about a device, or measures of a link other than success. Such a column's values can
# pass for probabilities.
_NOT_A_CHANNEL = re.compile(
    "average|avg|mean|median|min(imum)?|max(imum)?|best|worst|total|sum|overall|std(ev)?|deviation|variance|count|"
    "batt(ery)?|charge|soc|voltage|power|energy|prio(rity)?|importance|rank|floor|level|room|zone|group|height|"
    "distance|[xyz]|lat(itude)?|lon(gitude)?|temp(erature)?|humidity|duty|load|enabled|active|status|age|period|"
    "per|ber|bler|fer|plr|loss(es)?|lost|errors?|fail(ed|ures?)?|drop(s|ped)?|retries|rssi|si?nr|lqi|etx|latency|"
    "limit|share|availability|deadline|survival|interval"
)


class Columns(NamedTuple):
    """The positions of a survey's columns, by what they hold."""

    source: int
    success: list[int]  # one for each channel, or a single one if each row is a link
    weight: int | None
    channel_names: int | None  # None in a wide survey
    doubtful: list[int]  # read as channels, though their headings suggest something else
    requirements: list[RequirementColumn]  # including the columns of classes
    warnings: list[str]  # to be logged once the whole survey has been read


def heads_sources(heading: str) -> bool:
    """Whether a heading, such as "Device" or "node_id", is one of a column of sources."""
    return _SOURCE.fullmatch(heading) is not None


def find_columns(header: list[str], units: list[str], chosen: Sequence[str] | None) -> Columns:
    """Decide what each column holds, and whether the survey is wide or has a row for each link.

    `units` is the row of units below the header, or empty. `chosen` names the channels to use, or is None for all.
    """
    if {"src", "dst", "pdr"} <= {heading.lower() for heading in header}:
        raise InputError("is the header of a K7 trace; give a trace to swim-emulator run with --gateway")
    source = _source_column(header)
    named = _named_columns(header, source)
    weight = named.pop(_WEIGHT, None)
    requirements = _requirement_columns(named, units)
    for each in requirements:
        del named[each.heading]
    channels = [column for heading, column in named.items() if _CHANNEL.fullmatch(heading)]
    values = [column for heading, column in named.items() if _SUCCESS.fullmatch(heading)]
    if channels and len(values) == 1:
        success = values
        channel_names = channels[0]
    elif not named:
        raise InputError("names no channel; add a column for each, such as 'band', with its success probabilities")
    elif chosen is not None:
        success = [named[heading] for heading in choose_channels(list(named), chosen)]
        channel_names = None
    else:
        return _all_as_channels(source, named, weight, requirements)

    # The channels are named, so other columns may hold anything. `type` or `availability` may then describe a link.
    warnings = []
    for heading, column in named.items():
        advice = near_miss_advice(heading)
        if advice and column not in success:
            warnings.append(f"column {quote(heading)} is ignored; {advice}")
    if not any(each.definite for each in requirements):
        cause = "since no column is headed 'age_limit' or 'sample_period'"
        warnings += [f"column {quote(each.heading)} is ignored, {cause}" for each in requirements]
        requirements = []
    _check_each_once(requirements)
    return Columns(source, success, weight, channel_names, [], requirements, warnings)


def _all_as_channels(
    source: int, named: dict[str, int], weight: int | None, requirements: list[RequirementColumn]
) -> Columns:
    """The columns of a wide survey in which every heading of `named` is a channel. Suspicious ones get a warning."""
    for heading in named:
        # Under a misspelt heading, weights of 1 or availabilities of 99.9% would pass for a good channel.
        if heading[0] in "wW" and difflib.get_close_matches(heading.lower(), [_WEIGHT], cutoff=_WEIGHT_SIMILARITY):
            raise InputError(f"column {quote(heading)}: did you mean 'weight'? If it is a channel, rename it")
        advice = near_miss_advice(heading)
        if advice:
            raise InputError(f"column {quote(heading)}: {advice}. If it is a channel, rename it")
    check_limit("channel types", len(named), size_limits.CHANNEL_TYPES)
    _check_each_once(requirements)
    doubtful = _doubtful_headings(list(named))
    warnings = [f"column {quote(heading)} is read as a channel; {LEAVE_OUT}" for heading in doubtful]
    doubtful_columns = [named[heading] for heading in doubtful]
    return Columns(source, list(named.values()), weight, None, doubtful_columns, requirements, warnings)


def _source_column(header: list[str]) -> int:
    """The position of the sources: the first column with a heading for sources, or else the very first column."""
    source = next((column for column, heading in enumerate(header) if heads_sources(heading)), 0)
    requirement = requirement_column(source, header[source])
    if requirement and requirement.definite:
        raise InputError(f"column {quote(header[source])} holds no sources; add a column headed 'source'")
    return source


def _requirement_columns(named: dict[str, int], units: list[str]) -> list[RequirementColumn]:
    """The columns of requirements and classes among the `named` ones. `units` is the row of units, or empty."""
    unit_of = dict(enumerate(units))
    found = (requirement_column(column, heading, unit_of.get(column, "")) for heading, column in named.items())
    return [each for each in found if each]


def _check_each_once(requirements: list[RequirementColumn]) -> None:
    """Raise InputError if two columns give the same requirement. Only classes may have several columns."""
    by_key = sorted(requirements, key=lambda each: each.key)
    for first, second in itertools.pairwise(by_key):
        if first.key == second.key != CLASS:
            raise InputError(
                f"the columns {quote(first.heading)} and {quote(second.heading)} both give the {first.key}; "
                "remove one, or head it 'notes'"
            )


def _named_columns(header: list[str], source: int) -> dict[str, int]:
    """The positions of the columns that hold neither sources nor notes, by heading. Each needs a unique heading."""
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


def _doubtful_headings(headings: list[str]) -> list[str]:
    """The headings that probably do not name a channel. This is a heuristic.

    Such a heading has a word of `_NOT_A_CHANNEL`, or has no number although at least half of the headings differ only
    in a number, as ch-11 and ch-15 do.
    """
    patterns = Counter(re.sub(r"[0-9]+", "0", heading.lower()) for heading in headings)
    commonest, count = patterns.most_common(1)[0]
    channels_are_numbered = "0" in commonest and count >= max(2, len(headings) / 2)
    doubtful = []
    for heading in headings:
        has_other_word = any(map(_NOT_A_CHANNEL.fullmatch, re.findall(r"[a-z]+", heading.lower())))
        lacks_number = channels_are_numbered and not re.search(r"[0-9]", heading)
        if has_other_word or lacks_number:
            doubtful.append(heading)
    return doubtful


def choose_channels(names: list[str], chosen: Sequence[str]) -> list[str]:
    """The channels among `names` that the words of `--channels` select, in that order. A word may be a range."""
    selected = []
    for text in chosen:
        words = [text] if text in names else expand_range(text)
        selected += [_find_channel(word, names) for word in words]
    if not selected or len(set(selected)) < len(selected):
        raise InputError("--channels: choose at least one channel, and each only once")
    return selected


def _find_channel(word: str, names: list[str]) -> str:
    """The one name that a word means: itself, or the same in another letter case, or with a prefix, as ch-11 for 11."""
    if word in names:
        return word
    matches = [name for name in names if word.lower() in (name.lower(), re.sub(r"^[^0-9]+(?=[0-9])", "", name))]
    if len(matches) != 1:
        raise InputError(f"--channels: no one channel is named {quote(word)}; {suggestion(word, matches or names)}")
    return matches[0]
