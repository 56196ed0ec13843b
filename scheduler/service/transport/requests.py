"""Decoding a request only after its entries have been counted and found within the size limits.

Decoded, an empty message takes thirty times its bytes on the wire. A request full of them could exhaust the memory.

A Cell message defines one base station's sources, in *groups* that share their settings and link, and its types of
channel.
"""

import functools
from typing import Any

from scheduler.model import size_limits
from scheduler.service.native.reader import Reader, Schema

# The most entries that each list of a Cell message may have, over all its groups together.
_CELL_LIMITS = {
    "channel_types": size_limits.CHANNEL_TYPES,
    "initial_costs": size_limits.CHANNEL_TYPES,
    "groups": size_limits.GROUPS,
    "groups.source_ids": size_limits.SOURCES,
    "groups.success": size_limits.GROUPS * size_limits.CHANNEL_TYPES,
}


@functools.cache
def _schema(message_class: Any) -> Schema:
    """The fields of a message class with a limit on each list's entries, by which `decode` checks a request.

    The limits are keyed by a field's path. They apply both to a Cell itself, and to a request with a field `cell`.
    """
    nested_limits = {f"cell.{path}": limit for path, limit in _CELL_LIMITS.items()}
    return Schema(message_class.DESCRIPTOR, _CELL_LIMITS | nested_limits)


def decode(message_class: Any, message: bytes) -> Any:
    """Parse a protobuf message of this class. Raises DecodeError if it is malformed, or LimitError if too large."""
    # The reader scans the bytes and counts each list's entries, without building any message.
    Reader(_schema(message_class)).check(message)
    return message_class.FromString(message)
