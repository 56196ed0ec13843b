"""Estimates the location and the scale of a cell's channel measurements, so that their unit does not matter.

The gateway, which is the base station's side, may report any number, such as an SINR or a CQI. The regressions that
predict success from it need inputs of a known size. The method is robust standardization, by the median and the median
absolute deviation, here called the *spread*:

    scaled = clip((value − median) / spread, −5, 5)

Both are taken of each batch of BATCH_SIZE measurements, and are averaged over the recent batches. A batch that is far
from that average starts it afresh, since the gateway's unit has changed or its first values were nonsense.

Values are scalars in the gateway's own unit. `batch` is a (BATCH_SIZE,) array. `scale` is the cell's SCALE record of
state/quality.py: the `median`, the `spread`, the number of `batches` that those average, and how many places of `batch`
are `filled`.
"""

import math

import numpy as np

from scheduler.engine.state.quality import BATCH_SIZE
from scheduler.jit.kernel import Floats, inlined, stage

# Scaled values are clipped at this many spreads, so that a sentinel value such as −999 does little harm.
_MAX_SCALED = 5.0
# The most batches that the scale averages. It then wavers by about 0.03 spreads.
_MAX_BATCHES = 64
# A batch restarts the scale if its median is this many spreads away, or if its spread differs by this factor. That is
# far beyond the noise of a batch.
_RESTART_FACTOR = 8.0
# The least spread, in the gateway's unit. Its inverse is still finite as a 32-bit float.
_MIN_SPREAD = 1e-30


@inlined
def standardize(value: float, median: float, inverse_spread: float) -> float:
    """The value's signed distance from the median in spreads, clipped to ±_MAX_SCALED.

    The models that predict success take measurements in this form, so that their unit does not matter.
    """
    scaled = (value - median) * inverse_spread
    # These two forms compile without a branch, so that the callers' loops are vectorized.
    scaled = scaled if scaled < _MAX_SCALED else _MAX_SCALED
    return scaled if scaled > -_MAX_SCALED else -_MAX_SCALED


@inlined
def is_off_scale(scaled: float) -> bool:
    """Whether this result of `standardize` is at the clipping limit, and so may be a sentinel and not a reading."""
    return abs(scaled) >= _MAX_SCALED


@inlined
def inverse_spread_of(scale: np.void) -> float:
    """1 / spread, for `standardize`. It is finite even while the spread is 0, as it is before the first batch."""
    return float(1.0 / max(scale["spread"], _MIN_SPREAD))


@inlined
def add_to_batch(scale: np.void, batch: Floats, value: float) -> None:
    """Add a measurement to the batch unless it is NaN or infinite. A full batch updates the scale and is emptied.

    It is given random draws from the reported measurements, so that the scale follows them at little cost.
    """
    if math.isfinite(value):
        batch[scale["filled"]] = value
        scale["filled"] += 1
        if scale["filled"] == BATCH_SIZE:
            _update_scale(scale, batch)
            scale["filled"] = 0


@stage
def _update_scale(scale: np.void, batch: Floats) -> None:
    """Average a full batch's median and spread into the scale, or restart it from them. This overwrites `batch`."""
    old_spread = scale["spread"]
    median = _sort_for_median(batch)
    # Values on few levels, such as CQIs, can mostly equal their median. Those are left out, or the spread would be 0.
    differing = 0
    for value in batch:
        if value != median:
            batch[differing] = abs(value - median)
            differing += 1
    spread = _sort_for_median(batch[:differing]) if differing else old_spread

    has_moved = abs(median - scale["median"]) > _RESTART_FACTOR * old_spread
    has_widened = spread > _RESTART_FACTOR * old_spread
    has_narrowed = old_spread > _RESTART_FACTOR * spread
    if has_moved or has_widened or has_narrowed:
        scale["batches"] = 0
    scale["batches"] = min(scale["batches"] + 1, _MAX_BATCHES)
    step = 1.0 / scale["batches"]
    scale["median"] = (1.0 - step) * scale["median"] + step * median
    scale["spread"] = (1.0 - step) * old_spread + step * spread


@stage
def _sort_for_median(values: Floats) -> float:
    """Sort the values in place and return their upper median. It is an insertion sort, as a kernel cannot allocate."""
    for end in range(1, len(values)):
        value = values[end]
        place = end
        while place > 0 and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return float(values[len(values) // 2])
