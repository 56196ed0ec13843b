"""How ages, lists and bounds are worded, in tables and plots alike."""

from collections.abc import Sequence

from emulator.statistics.summaries import Bounds, Setting
from scheduler.cli.terminal import format_number

# The most rows of a table, or items of a list in a sentence. --json and --csv have all of them.
MAX_ROWS = 16


def age_number(age: float, setting: Setting) -> str:
    """An age in slots as a bare number in the run's unit, which is milliseconds if slots have a duration."""
    return format_number(age * setting.units_per_slot)


def age_with_unit(age: float, setting: Setting) -> str:
    return f"{age_number(age, setting)} {setting.age_unit}"


def list_text(values: Sequence[object], max_items: int = MAX_ROWS) -> str:
    """The first values with commas between them, and how many more there are."""
    text = ", ".join(map(str, values[:max_items]))
    if len(values) > max_items:
        text += f" and {len(values) - max_items:,} more"
    return text


def tightest_bound_qualifier(bounds: Bounds) -> str:
    """What the tightest bound allows for, such as "with sampling". It is empty if the plain bound is the tightest."""
    if bounds.tightest_bound == bounds.bound:
        return ""
    if bounds.tightest_bound == bounds.late_bound:
        return f"with a delay of {bounds.late_bound_delay}"
    return "with sampling"
