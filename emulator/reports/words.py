"""How figures, lists and bounds are spelled, in tables and plots alike."""

from collections.abc import Sequence

from emulator.statistics.summaries import Bounds, Setting
from scheduler.cli.terminal import shown

# Longer lists are for --json and --csv.
MOST_ROWS = 16


def number(value: float) -> str:
    return shown(value, ",.2f" if value >= 1 else ".3g").removesuffix(".00")


def in_unit(age: float, setting: Setting) -> str:
    return number(age * setting.unit[1])


def with_unit(age: float, setting: Setting) -> str:
    return f"{in_unit(age, setting)} {setting.unit[0]}"


def listed(values: Sequence[object], most: int = MOST_ROWS) -> str:
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(str, values[:most])) + more


def bound_name(bounds: Bounds) -> str:
    """What the tightest bound allows for. Of the plain one there is nothing to say."""
    if bounds.tightest_bound == bounds.bound:
        return ""
    return (
        f"with a delay of {bounds.late_bound_delay}" if bounds.tightest_bound == bounds.late_bound else "with sampling"
    )
