"""Reads a cell from a TOML file, or hands a site survey (a CSV table) to `survey.py`.

`Cell` does the validating. This module handles only what files have beyond it: a version, keys in any letter case,
sources given as a count, and advice on common mistakes of syntax. A *table* is TOML's word for a dict.
"""

import itertools
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from scheduler.errors import InputError
from scheduler.files.error_context import FilePath, at, naming, quote
from scheduler.files.read_options import ReadOptions, with_counts
from scheduler.files.survey import parse_survey
from scheduler.files.text import read_text
from scheduler.model import size_limits
from scheduler.model.cell import Cell, ChannelType, Group, policy_name
from scheduler.model.durations import SlotDuration
from scheduler.model.validation import Model, Whole, check_limit, parse, suggestion

# The newest version of the format. Each version has only added keys, so one reader opens them all.
VERSION = 3

# No field takes an integer of nearly this many bits, and a much longer one could not be printed in a message.
_MAX_INTEGER_BITS = 256
# Characters of the TOML parser's message that are shown.
_MAX_CAUSE_LENGTH = 100
# Characters of a faulty line that are searched for a known mistake, which bounds the time of the search.
_MAX_SEARCHED_LENGTH = 1000

_Table = dict[str, Any]

CELL_KEYS = (*Cell.model_fields, "version", "emulator")
_ENTRY_KEYS = {"channel_types": (*ChannelType.model_fields,), "groups": ("sources", *Group.model_fields)}
# The line that begins a group or a channel type.
_ENTRY_HEADER = re.compile(r"^[ \t]*\[\[[ \t]*(?:groups|channel_types)[ \t]*\]\]", re.IGNORECASE | re.MULTILINE)
# A list of source ids, with its contents as the first group.
_ID_LIST = re.compile(r"^[ \t]*source_ids[ \t]*=[ \t]*\[([0-9_,\s]*)", re.IGNORECASE | re.MULTILINE)
# A table's header or a `key =`, which shows that a file is TOML. Excel's `sep=` line does not count.
_TOML_LINE = re.compile(r"""^[ \t]*(?:\[[\[\w. "']+\]+[ \t]*(?:#|$)|(?!sep=)[\w"'.-]+[ \t]*=)""", re.I | re.MULTILINE)

# Common mistakes of syntax, each with its remedy. The first pattern that is found in the faulty line applies.
_SYNTAX_REMEDIES = (
    (r"""(?i)^\s*(?:name|policy|index_table|slot_duration)\s*=\s*[^\s"']""", "put the text in double quotes"),
    (r"=\s*[0-9.]+\s*(?:[uµm]?s(?:ec)?|min|h)\b", 'put a time with a unit in double quotes, such as "4ms"'),
    (r"[0-9]\s*%", "write a percentage as a fraction, 0.9 for 90%"),
    (r";", "part values with commas, write decimals with a point, and begin a comment with #"),
    (r"[0-9],[0-9]", "write numbers with a decimal point and no grouping, 0.9 and not the decimal comma 0,9"),
    (r"(?<![0-9])\.[0-9]", "write a digit before the decimal point, 0.9 and not .9"),
    (r"\b(?:True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*(?!true|false)[^\W\d]", "put the text in double quotes"),
)


# Each of these models validates a single value, with the same messages as a cell's fields get.
class _Version(Model):
    version: Whole = Field(ge=1)


class _Count(Model):
    sources: Whole = Field(ge=0)


class _Slot(Model):
    slot_duration: SlotDuration | None


def load_cell(
    path: FilePath,
    channels: Sequence[str] | None = None,
    *,
    slot_duration: str | float | None = None,
    counts: Mapping[str, int] | None = None,
) -> Cell:
    """The cell in a TOML file or a site survey. `channels` names the channels of a survey to use.

    `slot_duration` is a text such as "0.5ms", or seconds; the file's times with a unit are converted by it. `counts`
    gives channel types their numbers of instances, by name. Both overrule a cell file.
    """
    seconds = parse(_Slot, {"slot_duration": slot_duration}).slot_duration
    return read_cell_file(path, ReadOptions(channels, seconds, counts or {}))[0]


def read_cell_file(path: FilePath, options: ReadOptions | None = None) -> tuple[Cell, dict[str, Any]]:
    """The cell, and the file's `[emulator]` table with its keys in lower case, not yet validated."""
    cell, written = read_as_written(path, options or ReadOptions())
    return cell, (written or {}).get("emulator", {})


def read_as_written(path: FilePath, options: ReadOptions) -> tuple[Cell, _Table | None]:
    """The cell, and the TOML file's table with its keys in lower case and its values as written (None for a survey).

    The suffix tells a survey from TOML. Under any other suffix, a file without a line of TOML is a survey.
    """
    with naming(path):
        text = read_text(path)
        file = Path(path)
        suffix = file.suffix.lower()
        if suffix in (".csv", ".tsv") or (suffix != ".toml" and not _TOML_LINE.search(text)):
            cell = parse_survey(text, file, options.channels, options.slot_duration)
            return with_counts(cell, options.counts), None
        if options.channels is not None:
            raise InputError("is a cell file, and --channels is for surveys and traces; set a type's count to 0")
        _check_size(text)
        table = {"name": file.stem, **_parse_toml(text)}
        cell = cell_of(table, options.slot_duration)
        return with_counts(cell, options.counts), table


def _check_size(text: str) -> None:
    """Refuse too many groups or source ids by counting them in the text, since parsing them would take many seconds."""
    group_headers = [header for header in _ENTRY_HEADER.findall(text) if "groups" in header.lower()]
    check_limit("groups", len(group_headers), size_limits.GROUPS)
    id_lists = (found[1].strip().rstrip(",") for found in _ID_LIST.finditer(text))
    check_limit("sources", sum(ids.count(",") + 1 for ids in id_lists if ids), size_limits.SOURCES)


def _parse_toml(text: str) -> _Table:
    """The text's table, with all keys in lower case. Raises InputError for anything that the parser cannot read."""
    # The headers are lowered first. Otherwise [[Groups]] and [[groups]] would be two lists, and lose their order.
    text = _ENTRY_HEADER.sub(lambda header: header[0].lower(), text)
    try:
        table: _Table = _lower_keys(tomllib.loads(text), "")
    except tomllib.TOMLDecodeError as error:
        raise InputError(_describe_syntax_error(str(error), text)) from None
    except InputError:
        raise
    except RecursionError:
        raise InputError("nests lists or tables too deeply; check its brackets") from None
    except ValueError:
        raise InputError("holds a number with thousands of digits; shorten it") from None
    return table


def _describe_syntax_error(message: str, text: str) -> str:
    """The TOML parser's `message` about `text`, rewritten as one line with the place, the faulty line and a remedy."""
    cause, _, place = message.rpartition(" (at ")
    cause = cause[:1].lower() + cause[1:_MAX_CAUSE_LENGTH]
    found = re.match(r"line (\d+), column (\d+)", place)
    if not found:
        return f"at its end: {cause}; close every bracket and quotation mark, and check that the file is whole"
    line = text.split("\n")[int(found[1]) - 1]
    column = int(found[2])
    return f"{found[0]}: {cause} in {quote(line.strip())}; {_syntax_remedy(cause, line, column)}"


def _syntax_remedy(cause: str, line: str, column: int) -> str:
    """Advice for a line at which the parser stopped, in the 1-based `column`, for this `cause`."""
    character = line[column - 1 : column]
    if not character.isascii() and not character.isalpha():
        return f"replace the {unicodedata.name(character, 'character').lower()} with a plain character"
    if "overwrite" in cause or "twice" in cause:
        return "give each key once, and begin each group with [[groups]] and each type with [[channel_types]]"
    code = line.partition("#")[0][:_MAX_SEARCHED_LENGTH]
    for pattern, remedy in _SYNTAX_REMEDIES:
        if re.search(pattern, code):
            return remedy
    return "write TOML, with key = value on each line and every bracket closed"


def _lower_keys(value: Any, place: str) -> Any:
    """A copy of a TOML value with all nested keys in lower case. `place` is its dotted path, for messages.

    Raises InputError for keys that differ only in case, and for an absurdly long integer.
    """
    if isinstance(value, list):
        return [_lower_keys(each, place) for each in value]
    if isinstance(value, int) and value.bit_length() > _MAX_INTEGER_BITS:
        raise InputError(f"{quote(place)}: the number is far too long; shorten it")
    if not isinstance(value, dict):
        return value
    table = {}
    for key, each in value.items():
        inner = f"{place}.{key.lower()}".removeprefix(".")
        if key.lower() in table:
            raise InputError(f"the key {quote(inner)} appears twice, in different letter case; keep one")
        table[key.lower()] = _lower_keys(each, inner)
    return table


def _check_version(value: Any) -> None:
    """Raise InputError unless the value is a version of the format that this release can read."""
    version = parse(_Version, {"version": value}).version
    if version > VERSION:
        raise InputError(f"version: {version} is newer than {VERSION}, the last known here; upgrade swim-scheduler")


def cell_of(written: _Table, slot_duration: float | None = None) -> Cell:
    """The cell that a file's keys describe. Its `[emulator]` table is left for the emulator to validate.

    A `slot_duration`, in seconds, takes the place of the file's.
    """
    table = dict(written)
    _check_version(table.pop("version", VERSION))
    if not isinstance(table.pop("emulator", {}), dict):
        raise InputError("emulator: should be a table; write [emulator] above its keys")
    _check_keys(table, CELL_KEYS)
    if isinstance(table.get("policy"), str):
        table["policy"] = policy_name(table["policy"])
    if not isinstance(table.get("slot_duration", ""), str):
        raise InputError('slot_duration: needs a unit; write it in double quotes, such as "1ms" or "500us"')
    if slot_duration is not None:
        table["slot_duration"] = slot_duration
    types = _entries(table, "channel_types", size_limits.CHANNEL_TYPES)
    groups = _entries(table, "groups", size_limits.GROUPS)
    _check_decimal_commas(table, "initial_costs", len(types))
    counts = []
    for place, group in groups:
        with at(place):
            _check_decimal_commas(group, "success", len(types))
            counts.append(_pop_count(group))
        _normalize_learn(group)
    table["groups"] = [group for _, group in groups]
    _number_sources(table["groups"], counts)
    return parse(Cell, table)


def _normalize_learn(group: _Table) -> None:
    """Rewrite a group's `learn` as `Group` takes it. A file may use any letter case, or true and false."""
    learn = group.get("learn")
    if isinstance(learn, bool):
        group["learn"] = "group" if learn else "no"
    elif isinstance(learn, str):
        group["learn"] = learn.lower()


def _check_keys(table: _Table, known: Collection[str]) -> None:
    """Raise InputError for a key that is not `known`, and say where it belongs if it is valid in another table.

    A name that was written as a number, without quotes, is refused too.
    """
    for key in table:
        if key in known:
            continue
        if key == "availability":
            raise InputError('availability is for surveys; in a group write limit_share = "0.1%" for 99.9%')
        if key in CELL_KEYS:
            raise InputError(f"{key!r} is a key of the whole cell; move it above the first [[...]] line")
        for section, keys in _ENTRY_KEYS.items():
            if key in keys:
                raise InputError(f"the key {key!r} does not belong here; move it below a [[{section}]] line")
        raise InputError(f"unknown key {quote(key)}; {suggestion(key, known)}")
    if isinstance(table.get("name"), int | float):
        raise InputError("name: should be text; put it in double quotes")


def _entries(table: _Table, section: str, limit: int) -> list[tuple[str, _Table]]:
    """The tables of one `[[section]]`, with their keys checked, as pairs of a place for messages and a copy."""
    entries = table.get(section)
    if not (entries and isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise InputError(f"{section}: needs one table or more; begin each with the line [[{section}]]")
    check_limit(section.replace("_", " "), len(entries), limit)
    placed = []
    for position, entry in enumerate(entries):
        name = entry.get("name")
        place = f"{section}[{quote(name) if name and isinstance(name, str) else position}]"
        with at(place):
            _check_keys(entry, _ENTRY_KEYS[section])
        placed.append((place, dict(entry)))
    return placed


def _check_decimal_commas(table: _Table, key: str, types: int) -> None:
    """Raise InputError if the list under `key` has more than `types` values and seems to use decimal commas.

    TOML reads [0,9, 0,7] as four whole numbers. The other checks would blame the 9, or only the length.
    """
    values = table.get(key)
    if not isinstance(values, list) or len(values) <= types:
        return
    for whole, fraction in itertools.pairwise(values):
        if type(whole) is not int or type(fraction) is not int:
            continue
        could_be_probability = whole == 0 or (whole, fraction) == (1, 0)
        if key != "success" or could_be_probability:
            raise InputError(
                f"{key} has {len(values)} values for {types} channel types; give one for each, "
                f"and if {whole},{fraction} has a decimal comma write {whole}.{fraction}"
            )


def _pop_count(group: _Table) -> int | None:
    """Remove a group's key `sources`, and return how many ids it needs, or None if it lists its own."""
    listed = group.get("source_ids")
    if listed is not None and not (isinstance(listed, list) and all(type(each) is int for each in listed)):
        raise InputError("source_ids should be a list of whole numbers, such as [17, 4242]")
    if "sources" not in group:
        if listed is None:
            raise InputError("has no sources; add sources = N or source_ids = [...], or sources = 0 if they join later")
        return None
    if isinstance(group["sources"], list):
        raise InputError("sources is a count; write a list of ids as source_ids = [...]")
    count = parse(_Count, {"sources": group.pop("sources")}).sources
    check_limit("sources", count, size_limits.SOURCES)
    if listed is not None and len(listed) != count:
        raise InputError(f"sources is {count}, but source_ids lists {len(listed)}; keep one of the two keys")
    return count if listed is None else None


def _number_sources(groups: list[_Table], counts: list[int | None]) -> None:
    """Give each group that has a count that many `source_ids`: the lowest that no group lists, in file order."""
    listed = {source for group in groups for source in group.get("source_ids", ())}
    check_limit("sources", len(listed) + sum(count or 0 for count in counts), size_limits.SOURCES)
    free = (number for number in itertools.count() if number not in listed)
    for group, count in zip(groups, counts, strict=True):
        if count is not None:
            group["source_ids"] = list(itertools.islice(free, count))
