"""Decoding a request, after counting its entries: decoded, an empty message takes thirty times its bytes."""

import functools
from typing import Any

from scheduler.model import size_limits
from scheduler.service.native.reader import Reader, Schema

_MOST_IN_A_CELL = {
    "channel_types": size_limits.CHANNEL_TYPES,
    "initial_costs": size_limits.CHANNEL_TYPES,
    "groups": size_limits.GROUPS,
    "groups.source_ids": size_limits.SOURCES,
    "groups.success": size_limits.GROUPS * size_limits.CHANNEL_TYPES,
}


@functools.cache
def _schema(kind: Any) -> Schema:
    return Schema(kind.DESCRIPTOR, _MOST_IN_A_CELL | {f"cell.{path}": most for path, most in _MOST_IN_A_CELL.items()})


def decode(kind: Any, message: bytes) -> Any:
    """Raises DecodeError or LimitError."""
    Reader(_schema(kind)).check(message)
    return kind.FromString(message)
