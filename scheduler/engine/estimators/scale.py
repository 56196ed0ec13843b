"""The cell's scale for measurements: their median and spread, which outliers cannot move, in any unit."""

import math

import numpy as np

from scheduler.engine.state.quality import POOL
from scheduler.jit.kernel import Floats, inlined, stage

_FARTHEST = 5.0  # in spreads; a sentinel value such as −999 counts as no more
_MOST_POOLS = 64  # behind the scale, which then wavers by about 0.03 spreads
# A pool whose median is so many spreads away, or whose spread differs by that factor, starts a new scale.
_NEW_SCALE = 8.0


@inlined
def on_scale(value: float, median: float, unit: float) -> float:
    """`unit` is one over the spread. It takes no branch, so that the processor can do several at once."""
    distance = (value - median) * unit
    distance = distance if distance < _FARTHEST else _FARTHEST
    return distance if distance > -_FARTHEST else -_FARTHEST


@inlined
def is_off_scale(scaled: float) -> bool:
    """Whether `on_scale` has clipped the value that it returned."""
    return abs(scaled) >= _FARTHEST


@inlined
def unit_of(scale: np.void) -> float:
    return float(1.0 / max(scale["spread"], 1e-30))


@inlined
def add_to_pool(scale: np.void, pool: Floats, value: float) -> None:
    if math.isfinite(value):
        pool[scale["pooled"]] = value
        scale["pooled"] += 1
        if scale["pooled"] == POOL:
            _follow_pool(scale, pool)


@stage
def _follow_pool(scale: np.void, pool: Floats) -> None:
    median, differing = _median(pool), 0
    # Values on few levels, such as CQIs, can mostly equal their median.
    for value in pool:
        pool[differing] = abs(value - median)
        differing += value != median
    spread, before = _median(pool[:differing]) if differing else scale["spread"], scale["spread"]
    if max(abs(median - scale["median"]), spread) > _NEW_SCALE * before or before > _NEW_SCALE * spread:
        scale["pools"] = 0
    scale["pools"], scale["pooled"] = min(scale["pools"] + 1, _MOST_POOLS), 0
    step = 1.0 / scale["pools"]
    scale["median"] = (1.0 - step) * scale["median"] + step * median
    scale["spread"] = (1.0 - step) * before + step * spread


@stage
def _median(values: Floats) -> float:
    """It sorts them in place."""
    for end in range(1, len(values)):
        value, place = values[end], end
        while place > 0 and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return float(values[len(values) // 2])
