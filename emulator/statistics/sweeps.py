"""Comparisons at several values of one key: their order, and where each policy holds the limits."""

import contextlib
from collections.abc import Sequence

from emulator.statistics.summaries import Comparison, Holding, Sweep
from scheduler.errors import InputError
from scheduler.files.text import parse_number
from scheduler.model.cell import parse_duration


def positions(values: Sequence[str]) -> tuple[list[float], str] | None:
    """The values on an axis, and its unit, if they are all numbers or all times."""
    with contextlib.suppress(InputError):
        return [parse_number(each) for each in values], ""
    with contextlib.suppress(InputError):
        return [1000 * parse_duration(each) for each in values], "ms"
    return None


def rising(values: Sequence[str]) -> list[str]:
    """Values that have no order keep the one that they were given in."""
    axis = positions(values)
    return [value for _, value in sorted(zip(axis[0], values, strict=True))] if axis else list(values)


def sweep_of(key: str, values: list[str], comparisons: list[Comparison]) -> Sweep:
    """`values` are rising."""
    holding = []
    for runs in zip(*(each.policies for each in comparisons), strict=True):
        holds, unsure = (
            [value for value, run in zip(values, runs, strict=True) if run.verdict == verdict]
            for verdict in ("holds", "too_short")
        )
        if any(run.limits for run in runs):
            holding.append(Holding(runs[0].policy, holds[0] if holds else None, holds, unsure))
    return Sweep(key, values, comparisons, holding)
