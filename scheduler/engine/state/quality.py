"""The arrays that hold channel measurements, and the regressions that are learned from them."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import float32, float64, int8, int64

from scheduler.engine.state.declaring import LONG_AGO, SOURCES, TYPES, Array, record
from scheduler.jit.kernel import Floats, Records, Singles

SCALE = record(median=float64, spread=float64, pools=int64, pooled=int64)
POOL = 32  # measurements of which a median is taken
MEASURED = record(
    review=int64,  # when its `chances` must be worked out again
    newest=int64,  # the time of its newest measurement; LONG_AGO for none
    usual=float32,  # the mean of its measurements on the cell's scale, and
    count=float32,  # how many are behind that
    stuck=int8,  # whether each of its newest measurements repeated the one before, or was off the scale
    predicted=int8,  # whether a useful model made any of its `chances`
)
RANGES, FEATURES = 8, 5
MODELS = 2 * RANGES  # one for each range of ages, and then the same for stuck sources
MODEL = record(error=float64, gain=float64, gain_square=float64, loss=float64)  # the last watches for a sudden change
# A model starts as the long-run odds alone, with these variances.
FIRST_WEIGHTS, FIRST_VARIANCES = (0.0, 1.0, 0.0, 0.0, 0.0), (1.0, 0.5, 9.0, 9.0, 9.0)


class Quality(NamedTuple):
    """Channel measurements, and what they mean. See scale.py and quality.py."""

    head: Annotated[Records, Array(record(useful_regressions=int64, draws=int64))]  # a bit for each useful model
    scale: Annotated[Records, Array(SCALE)]
    pool: Annotated[Floats, Array(float64, (POOL,))]
    rows: Annotated[Records, Array(MEASURED, (SOURCES,), {"newest": LONG_AGO})]
    values: Annotated[Singles, Array(float32, (SOURCES, TYPES))]  # the latest measurements, and
    lags: Annotated[Singles, Array(float32, (SOURCES, TYPES), np.inf)]  # how long before `newest` they were made
    chances: Annotated[Floats, Array(float64, (SOURCES, TYPES))]  # what they predict
    type_offsets: Annotated[Singles, Array(float32, (TYPES,))]  # how far above a source's usual value each type reads
    models: Annotated[Records, Array(MODEL, (MODELS,))]
    weights: Annotated[Floats, Array(float64, (MODELS, FEATURES), FIRST_WEIGHTS)]
    covariances: Annotated[Floats, Array(float64, (MODELS, FEATURES, FEATURES), np.diag(FIRST_VARIANCES))]
