"""How figures, lists and bounds are spelled, in tables and plots alike."""

from collections.abc import Sequence

from emulator.results.summaries import Bounds, Setting
from scheduler.terminal import shown

# Longer lists are for --json and --csv.
MOST_ROWS = 16


def number(value: float) -> str:
    return shown(value, ",.2f" if value >= 1 else ".3g").removesuffix(".00")


def in_unit(age: float, setting: Setting) -> str:
    return number(age * setting.unit[1])


def with_unit(age: float, setting: Setting) -> str:
    return f"{in_unit(age, setting)} {setting.unit[0]}"


def percent(share: float) -> str:
    """With two digits that count, since a share may be 30% or 0.003%."""
    if not share > 0:
        return shown(share, ".0%")
    return f"{float(f'{100 * share:.2g}'):.12f}".rstrip("0").rstrip(".") + "%"


def listed(values: Sequence[object]) -> str:
    more = f" and {len(values) - MOST_ROWS:,} more" if len(values) > MOST_ROWS else ""
    return ", ".join(map(str, values[:MOST_ROWS])) + more


def bound_name(bounds: Bounds) -> str:
    """What the tightest bound allows for. Of the plain one there is nothing to say."""
    if bounds.tightest_bound == bounds.bound:
        return ""
    return (
        f"with a delay of {bounds.late_bound_delay}" if bounds.tightest_bound == bounds.late_bound else "with sampling"
    )
