"""Sweeps, which are comparisons at several values of one key: the values' order, and where the limits hold."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from emulator.statistics.summaries import Comparison, Holding, Sweep
from scheduler.errors import InputError
from scheduler.files.text import parse_number
from scheduler.model.durations import parse_duration


class NumericValues(NamedTuple):
    """The values of a sweep as numbers."""

    numbers: list[float]
    unit: str  # "ms" for times, and empty for plain numbers


def numeric_values(values: Sequence[str]) -> NumericValues | None:
    """Parse the values if they are all numbers or all times. Other values, such as TDD patterns, give None."""
    with contextlib.suppress(InputError):
        return NumericValues([parse_number(each) for each in values], "")
    with contextlib.suppress(InputError):
        return NumericValues([1000 * parse_duration(each) for each in values], "ms")
    return None


def in_rising_order(values: Sequence[str]) -> list[str]:
    """Sort values that are numbers or times. Any others keep the order in which they were given."""
    numeric = numeric_values(values)
    if numeric is None:
        return list(values)
    return [value for _, value in sorted(zip(numeric.numbers, values, strict=True))]


def sweep_of(key: str, values: list[str], comparisons: list[Comparison]) -> Sweep:
    """Combine the comparisons at the rising `values` of `key`, and find where each policy holds all limits."""
    holding = []
    for by_value in zip(*(each.policies for each in comparisons), strict=True):
        if not any(each.judgement.limits for each in by_value):
            continue
        verdicts = [(value, each.judgement.verdict) for value, each in zip(values, by_value, strict=True)]
        holds_at = [value for value, verdict in verdicts if verdict == "holds"]
        undecided_at = [value for value, verdict in verdicts if verdict == "too_short"]
        least = holds_at[0] if holds_at else None
        holding.append(Holding(by_value[0].policy, least, holds_at, undecided_at))
    return Sweep(key, values, comparisons, holding)
