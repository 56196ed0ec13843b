"""Times that users write with a unit, such as "4ms", and their conversion to seconds and to slots."""

import re
import unicodedata
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from scheduler.errors import InputError
from scheduler.model.validation import Number

# A time that must be whole slots is rounded by at most this fraction, so any time of 100 slots or more is accepted.
_MAX_ROUNDING = 0.005
# Characters. No valid duration is longer, and the rest of a longer text is not examined.
_MAX_DURATION_LENGTH = 100

# The micro sign and the Greek letter mu look alike, and both are listed.
_SECONDS_PER_UNIT = {
    **dict.fromkeys(("us", "µs", "μs", "usec", "µsec", "μsec", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}


def seconds_in(unit: str) -> float | None:
    """The seconds in a unit of time such as "ms" or "secs", or None if the word is not such a unit."""
    # A longer word may be a plural, as in "2 secs". In "ms" and "us" the last letter is part of the unit.
    if len(unit) >= len("secs") or unit == "hrs":
        unit = unit.removesuffix("s")
    return _SECONDS_PER_UNIT.get(unit)


def slots_in_seconds(seconds: float, slot_duration: float) -> float:
    """How many slots make up `seconds`. The quotient is cut to 12 digits, so that 4ms is exactly 8 slots of 0.5ms."""
    return float(f"{seconds / slot_duration:.12g}")


def parse_duration(text: object) -> float:
    """The seconds in a text such as "0.5ms", ",5 ms" or "2 seconds". Raises InputError unless they are above 0."""
    plain = unicodedata.normalize("NFKC", str(text)[:_MAX_DURATION_LENGTH]).lower()
    found = re.fullmatch(r"\s*([0-9]{1,9}|[0-9]{0,9}[.,][0-9]{1,9})\s*([^\W\d]+)\s*", plain)
    number, unit = found.groups() if found else ("0", "")
    # In "1,500" the comma may be a decimal mark, or may group thousands.
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", number):
        raise InputError(f"{text!r} is ambiguous; write {number.replace(',', '')} or {number.replace(',', '.')}")
    unit_seconds = seconds_in(unit)
    value = float(number.replace(",", "."))
    if not unit_seconds or not value:
        raise InputError(f"{text!r} is not a duration; write a number above 0 and its unit, such as 500us, 1ms or 10s")
    return value * unit_seconds


def in_slots(time: object, slot_duration: object, *, whole: bool = False, least: float = 0) -> Any:
    """Convert a time with a unit, such as "4ms", to slots. Any other value passes unchanged, for its field to check.

    `slot_duration` is in seconds or has a unit. The result must be at least `least` slots. With `whole`, it must be
    close to a whole number, to which it is rounded.
    """
    if not isinstance(time, str) or not time.strip()[-1:].isalpha():
        return time
    seconds = parse_duration(time)
    slot_seconds = _convert_duration(slot_duration)
    if not isinstance(slot_seconds, int | float) or not slot_seconds > 0:
        raise InputError(f"{time!r} needs the length of a slot; give the cell a slot_duration, or write slots")
    slots = slots_in_seconds(seconds, slot_seconds)
    slot_ms = 1000 * slot_seconds
    if slots < least:
        raise InputError(f"{time!r} is less than a slot; write {slot_ms * least:g}ms or more")
    if not whole:
        return slots
    if abs(round(slots) - slots) > _MAX_ROUNDING * slots:
        below = f"{slot_ms * int(slots):g}ms"
        above = f"{slot_ms * (int(slots) + 1):g}ms"
        nearest = above if slots < 1 else f"{below} or {above}"
        raise InputError(f"{time!r} is {slots:g} slots of {slot_ms:g}ms, and must be whole slots; write {nearest}")
    return round(slots)


def _convert_duration(value: object) -> object:
    """A text with a unit as seconds. Any other value passes unchanged."""
    return parse_duration(value) if isinstance(value, str) else value


# The length of a slot, in seconds.
SlotDuration = Annotated[Number, Field(ge=1e-9, le=1e9), BeforeValidator(_convert_duration)]
