"""Keeps the sources' channel measurements, and estimates from them the success probability on each channel type.

A *channel type* is a set of equal channels. A measurement is any number that the gateway, the base station's side,
reports for a source on a type, in any unit. scale.py standardizes it by the cell's *scale*, which is the median of the
measurements and their *spread*, or median absolute deviation. The result is `scaled`, and a value 5 or more spreads
from the median is *off the scale* and is clipped. A logistic regression of regression.py, called a *model*, learns what
it means:

    prediction = logistic(weights · (1, log_odds, scaled − source_mean − type_offset, source_mean, type_offset))

`features_of` builds that vector, and `prediction_of` evaluates the formula. `source_mean` is the running mean of the
source's scaled measurements, `type_offset` is how far a type reads above that mean on average over all sources, and
`log_odds` is that of the link's long-run success probability. All sources share the models. An old measurement says
less, so each *range* of ages has a model of its own. A model is used only while it is *useful*, which means that
measurements clearly improve its predictions. Otherwise the prediction is the long-run probability.

A source is *stuck* while each of its newest measurements repeats the one before or is off the scale. That may be a
still channel or a broken meter, so stuck sources have models of their own, and cannot spoil those of the others.

`quality.values` holds each source's latest measurement on each type. Its *lag*, in `quality.lags`, is how much older it
is than the source's `newest` one, and is infinite if there is none. Predictions are cached in `quality.predictions`
until the source's time `valid_until`.

`head` is the one record of cell-wide values. Its `useful_regressions` has a bit for each model, which is set while that
model is useful, and its `draws` counts the measurements drawn for the scale.

`row` is a source's position in the cell's arrays, `m` is a channel type, and times and ages are in slots. A `grant` is
a GRANT record of state/grants.py, and the other records are in state/quality.py.
"""

from typing import Any

import numpy as np

from scheduler.engine.estimators.regression import features_of, prediction_of, update_model
from scheduler.engine.estimators.scale import add_to_batch, inverse_spread_of, is_off_scale, standardize
from scheduler.engine.state.declaring import LONG_AGO, NONE
from scheduler.engine.state.quality import AGE_RANGES, BATCH_SIZE, Quality
from scheduler.engine.state.source_index import find_source, likely_row
from scheduler.engine.state.sources import Sources
from scheduler.jit.instructions import prefetch, prefetch_row
from scheduler.jit.kernel import Floats, Ids, Singles, inlined, summing
from scheduler.policies.allocation import scramble

# The number of measurements that a source's mean and a type's offset average. It is tuned: fewer would follow a
# changing bias sooner, and would take more of a slow fade for a bias.
_MEAN_MEMORY = 500.0
# The most slots for which predictions are reused, since the long-run estimates and the models change too.
_MAX_REUSE_SLOTS = 32
# The end of the first range of ages, in slots. No channel that is worth measuring changes much in that time.
_FIRST_RANGE_END = 4
# How many sources ahead their data are prefetched. That many take about as long as one fetch from memory.
_PREFETCH_SOURCES = 12


@inlined
def note_measurements(sources: Sources, quality: Quality, time: int, source_ids: Ids, values: Singles) -> int:
    """Store a report's measurements, which were made at `time`. Returns how many were stored.

    `values` is a flattened (len(source_ids), types) array, with NaN where nothing was measured. The values of sources
    that are not in the cell are not stored.
    """
    types = len(values) // len(source_ids)
    _draw_for_scale(quality, values, len(source_ids))
    # `standardize` multiplies by 1 / spread. Both are 32-bit floats like the values, for the vectorized loop.
    median = np.float32(quality.scale[0]["median"])
    inverse_spread = np.float32(inverse_spread_of(quality.scale[0]))
    stored = 0
    for place, source_id in enumerate(source_ids):
        # These four lines only load a later source's data into the processor's cache.
        later_row = likely_row(sources, source_ids[min(place + _PREFETCH_SOURCES, len(source_ids) - 1)])
        prefetch(quality.rows, later_row)
        prefetch_row(quality.values, later_row)
        prefetch_row(quality.lags, later_row)
        row = find_source(sources, source_id)
        if row != NONE:
            source_values = values[place * types : (place + 1) * types]
            stored += _store_source(quality, np.uint64(row), time, source_values, median, inverse_spread)
    return stored


@inlined
def _draw_for_scale(quality: Quality, values: Singles, source_count: int) -> None:
    """Add a random sample of a report's `values`, of `source_count` sources, to the batch for the cell's scale.

    `add_to_batch` skips NaNs, and updates the scale whenever BATCH_SIZE values have been collected. There are no more
    draws than sources, since the values of one source are correlated. `scramble` hashes the running count of draws to a
    pseudo-random integer.
    """
    head = quality.head[0]
    for _ in range(min(source_count, BATCH_SIZE)):
        head["draws"] += 1
        drawn = scramble(head["draws"]) % len(values)
        add_to_batch(quality.scale[0], quality.batch, values[drawn])


@summing
def _store_source(
    quality: Quality, row: np.uint64, time: int, values: Singles, median: Any, inverse_spread: Any
) -> int:
    """Store one source's (types,) `values` of `time`, except those that are NaN or older than the stored ones.

    It also updates the types' offsets, whether the source is stuck and, once the cell has a scale, the source's mean.
    The source's cached predictions expire. `median` and `inverse_spread` are the cell's scale as 32-bit floats. Returns
    how many values were stored.

    `@summing` compiles the function so that its sums may be reordered, which vectorizing the loop needs.
    """
    source = quality.rows[row]
    stored_values = quality.values[row]
    lags = quality.lags[row]
    type_offsets = quality.type_offsets
    source_mean = source["source_mean"]
    # Lags count back from the source's newest measurement, so the stored ones grow when a newer one comes.
    newest = max(time, source["newest"])
    added_lag = np.float32(newest - source["newest"])
    new_lag = np.float32(newest - time)
    # `count` is the number of measurements that the source's mean averages. An offset is relative to that mean, so a
    # source without one cannot move it.
    offset_step = 1.0 / _MEAN_MEMORY if source["count"] > 0.0 else 0.0

    stored = 0
    changed = 0
    deviation_sum = 0.0
    # This loop has no branch, and counts by adding booleans, so that it is vectorized.
    for m in range(len(values)):
        value = values[m]
        old_value = stored_values[m]
        old_lag = lags[m] + added_lag
        type_offset = type_offsets[m]
        is_number = value == value
        is_new = is_number & (new_lag <= old_lag)
        stored_values[m] = value if is_new else old_value
        lags[m] = new_lag if is_new else old_lag
        scaled = standardize(value, median, inverse_spread)
        changed += is_new & (value != old_value) & (not is_off_scale(scaled))
        deviation = scaled - source_mean - type_offset if is_new else 0.0
        stored += is_new
        deviation_sum += deviation
        type_offsets[m] = type_offset + offset_step * deviation
    # The report may lack the types that were added to the cell last.
    for m in range(len(values), len(lags)):
        lags[m] += added_lag

    source["newest"] = newest
    source["valid_until"] = 0
    if stored:
        source["stuck"] = changed == 0
    # `batches` counts the batches of measurements that the scale averages. Without one, scaled values mean nothing.
    has_scale = quality.scale[0]["batches"] > 0
    if stored and has_scale:
        source["count"] = min(source["count"] + stored, _MEAN_MEMORY)
        source["source_mean"] += deviation_sum / source["count"]
    return stored


@inlined
def _range_end(age_range: int) -> int:
    """The first age, in slots, that is too old for this range: 4 for range 0, 8 for range 1, and so on by doubling.

    At that age a measurement passes to the next range's model, so a prediction from it expires. The last range takes
    all greater ages, and callers ignore the value that this gives for it.
    """
    return _FIRST_RANGE_END << age_range


@inlined
def _range_of(age: float) -> int:
    """The range, from 0 to AGE_RANGES − 1, of a measurement of this age."""
    age_range = 0
    while age >= _range_end(age_range) and age_range < AGE_RANGES - 1:
        age_range += 1
    return age_range


@inlined
def _model_of(source: np.void, age_range: int) -> int:
    """The position of the model for the source's measurements in this range of ages.

    The first AGE_RANGES models are for sources that are not stuck, and as many more are for those that are.
    """
    return age_range + AGE_RANGES if source["stuck"] else age_range


@inlined
def is_useful(quality: Quality, model: int) -> bool:
    """Whether the model at this position predicts clearly better with measurements than without, and so is used."""
    return bool(quality.head[0]["useful_regressions"] >> model & 1)


@inlined
def is_measured(quality: Quality, row: int) -> bool:
    """Whether the gateway has ever listed the source among its measurements. If not, scoring skips its predictions."""
    # The time of the source's newest measurement starts as LONG_AGO, which stands for never.
    return bool(quality.rows[row]["newest"] != LONG_AGO)


@inlined
def predict_success(quality: Quality, row: int, now: int, success: Floats) -> bool:
    """Bring the source's predictions in `quality.predictions` up to date, from its long-run (types,) `success`.

    Returns whether a useful model made any of them. If not, they only repeat the long-run probabilities. Scoring uses
    the predictions to favour the sources and types whose channels are good now.
    """
    if quality.rows[row]["valid_until"] <= now:
        _compute_predictions(quality, row, now, success)
    return bool(quality.rows[row]["predicted"])


@inlined
def _compute_predictions(quality: Quality, row: int, now: int, success: Floats) -> None:
    """Fill the source's predictions, note whether a useful model `predicted` any, and set when they expire.

    They expire as one of the measurements enters another range of ages, or after _MAX_REUSE_SLOTS at the latest. A type
    without a measurement, or without a useful model for its age, gets its long-run probability from `success`.
    """
    source = quality.rows[row]
    values = quality.values[row]
    lags = quality.lags[row]
    predictions = quality.predictions[row]
    type_offsets = quality.type_offsets
    source_mean = source["source_mean"]
    median = quality.scale[0]["median"]
    inverse_spread = inverse_spread_of(quality.scale[0])

    source["predicted"] = 0
    valid_slots = float(_MAX_REUSE_SLOTS)
    stop = 0
    while stop < len(lags):
        # Adjacent types that were measured together share a model, so they are predicted in one vectorized loop.
        first = stop
        lag = lags[first]
        while stop < len(lags) and lags[np.uint64(stop)] == lag:
            stop += 1
        age = now - source["newest"] + lag
        age_range = _range_of(age)
        if age_range < AGE_RANGES - 1:
            valid_slots = min(valid_slots, _range_end(age_range) - age)
        model = _model_of(source, age_range)
        if lag < np.inf and is_useful(quality, model):
            source["predicted"] = 1
            stored = quality.weights[model]
            # A copy in a tuple stays in registers while the loop writes to an array.
            weights = stored[0], stored[1], stored[2], stored[3], stored[4]
            for signed_m in range(first, stop):
                m = np.uint64(signed_m)  # An unsigned index spares numba's test for a negative one.
                scaled = standardize(values[m], median, inverse_spread)
                predictions[m] = prediction_of(weights, features_of(success[m], scaled, source_mean, type_offsets[m]))
        else:
            for signed_m in range(first, stop):
                predictions[signed_m] = success[signed_m]
    source["valid_until"] = now + int(valid_slots)


@inlined
def predict_for_grant(quality: Quality, row: int, grant: np.void, long_run_success: float) -> None:
    """Record in a new grant its scaled measurement and the model for that, which will learn from the grant's outcome.

    They go in the grant's fields `measured` and `regression`. `long_run_success` is that of the source's link on the
    granted type. If the model is useful, its prediction replaces the grant's `success` probability. The grant stays as
    it is if its source has no measurement on its type, or only one that was made after it.
    """
    source = quality.rows[row]
    scale = quality.scale[0]
    m = grant["channel_type"]
    age = grant["time"] - source["newest"] + quality.lags[row, m]
    if 0.0 <= age < np.inf:
        model = _model_of(source, _range_of(age))
        grant["measured"] = standardize(quality.values[row, m], scale["median"], inverse_spread_of(scale))
        grant["regression"] = model
        if is_useful(quality, model):
            features = features_of(long_run_success, grant["measured"], source["source_mean"], quality.type_offsets[m])
            grant["success"] = prediction_of(quality.weights[model], features)


@inlined
def update_regression(quality: Quality, row: int, grant: np.void, long_run_success: float, delivered: bool) -> None:
    """Fit the model that the grant names to the grant's outcome, and record whether that model is now useful.

    `predict_for_grant` has stored the model's position in the grant's `regression`, and the scaled measurement in its
    `measured`. `long_run_success` is that of the source's link on the granted type.
    """
    head = quality.head[0]
    model = grant["regression"]
    source_mean = quality.rows[row]["source_mean"]
    type_offset = quality.type_offsets[grant["channel_type"]]
    features = features_of(long_run_success, grant["measured"], source_mean, type_offset)
    # This tests the model's prediction against the outcome, and then takes one Kalman filter step on its weights and
    # their covariance, in place. `quality.models` holds the sums of that test.
    useful = update_model(
        quality.models[model], quality.weights[model], quality.covariances[model], features, delivered
    )
    if useful:
        head["useful_regressions"] |= 1 << model
    else:
        head["useful_regressions"] &= ~(1 << model)
