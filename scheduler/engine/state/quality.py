"""The arrays that hold channel measurements, and the regression models that predict success from them.

A *measurement* is a number, such as an SINR or a CQI, that the gateway (the base station's side) reports for one source
on one *channel type*, a set of equal channels. Its unit is the gateway's own. A *scaled* measurement is its distance
from the cell's median, in *spreads*, or median absolute deviations. One that is 5 or more spreads away is *off the
scale*. Its *deviation* is what remains after its source's mean and its type's offset are subtracted. A model is
*useful*, and is used, while the deviation clearly improves its predictions. The formulas are in estimators/: scale.py,
quality.py and regression.py.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import float32, float64, int8, int64

from scheduler.engine.state.declaring import LONG_AGO, SOURCES, TYPES, Array, record
from scheduler.jit.kernel import Floats, Records, Singles

QUALITY_HEAD = record(
    useful_regressions=int64,  # Bit i is set while model i predicts well enough to be used.
    draws=int64,  # The number of measurements drawn for the scale so far, which seeds the next draw.
)

# The number of measurements of which one median is taken. More would make the scale steadier, but later and slower to
# compute.
BATCH_SIZE = 32
# The cell's scale for measurements.
SCALE = record(
    median=float64,  # The median of the measurements, in the gateway's unit.
    spread=float64,  # The median absolute deviation of the measurements, in the gateway's unit.
    batches=int64,  # The number of batches that the scale averages. It is 0 until there is a scale.
    filled=int64,  # The number of measurements in `Quality.batch`.
)

# What is known of one source's measurements.
MEASURED_SOURCE = record(
    valid_until=int64,  # The time, in slots, at which the source's predictions must be computed again.
    newest=int64,  # The time, in slots, of the source's newest measurement, or LONG_AGO if it has none.
    source_mean=float32,  # The running mean of the source's scaled measurements, in spreads.
    count=float32,  # The number of measurements that `source_mean` averages.
    stuck=int8,  # 1 if each of the source's newest measurements repeated the one before or was off the scale.
    predicted=int8,  # 1 if a useful model made any of the source's predictions.
)

AGE_RANGES = 8  # The ranges of a measurement's age: below 4, 8, ... and 256 slots, and above.
MODELS = 2 * AGE_RANGES  # There is a model for each range of ages, followed by a second set for stuck sources.
# How well one model predicts. The sums are of squared errors of probabilities, and old outcomes count ever less.
MODEL = record(
    error=float64,  # The summed error of the model without its term for the measurement's deviation.
    gain=float64,  # The part of `error` that the term for the deviation removes.
    gain_variance=float64,  # An estimate of the variance of `gain`.
    loss_cusum=float64,  # The CUSUM statistic for the term having begun to add error.
)

# A model's inputs are: 1, the link's long-run log-odds, the deviation, the source's mean, and the type's offset.
FEATURES = 5
# The Gaussian prior of a model's weights. It predicts the long-run success probability, and leaves wide open what the
# measurements mean. The variances are tuned: larger ones learn sooner, and predict more wildly at first.
PRIOR_WEIGHTS = (0.0, 1.0, 0.0, 0.0, 0.0)
PRIOR_VARIANCES = (1.0, 0.5, 9.0, 9.0, 9.0)


class Quality(NamedTuple):
    """Channel measurements, and what has been learned of their meaning."""

    head: Annotated[Records, Array(QUALITY_HEAD)]
    scale: Annotated[Records, Array(SCALE)]
    # The measurements that have been drawn for the next update of the scale, in the gateway's unit.
    batch: Annotated[Floats, Array(float64, (BATCH_SIZE,))]
    rows: Annotated[Records, Array(MEASURED_SOURCE, (SOURCES,), {"newest": LONG_AGO})]
    # The latest measurement of each source on each type, in the gateway's unit.
    values: Annotated[Singles, Array(float32, (SOURCES, TYPES))]
    # The slots by which each of `values` is older than its source's newest one. It is infinite where there is none.
    lags: Annotated[Singles, Array(float32, (SOURCES, TYPES), np.inf)]
    # The predictions: the success probability of each source on each type, given its measurement.
    predictions: Annotated[Floats, Array(float64, (SOURCES, TYPES))]
    # How far above a source's mean each type reads on average, in spreads.
    type_offsets: Annotated[Singles, Array(float32, (TYPES,))]
    models: Annotated[Records, Array(MODEL, (MODELS,))]
    # The mean and the covariance of each model's weights. A weight is in log-odds per unit of its feature.
    weights: Annotated[Floats, Array(float64, (MODELS, FEATURES), PRIOR_WEIGHTS)]
    covariances: Annotated[Floats, Array(float64, (MODELS, FEATURES, FEATURES), np.diag(PRIOR_VARIANCES))]
