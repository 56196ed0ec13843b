"""Will it get through, given the channel's measurements? Their meaning is learned, on the scale of scale.py.

One logistic regression serves the whole cell. It is given the link's long-run odds, the source's *usual* value, the
type's *offset* from that, and the measurement's *distance* from both. Keeping those apart lets it ignore a bias of a
source or a type. An old measurement says less, so each *range* of ages has a model of its own. Each outcome is one step
of an extended Kalman filter. A model is used while it predicts clearly better than it would without the distance.
A CUSUM test on that gain ends its use as soon as the measurements lose their meaning.

A source is *stuck* while each of its newest measurements repeats the one before, or is off the scale. That may be a
still channel or a broken meter, so stuck sources have models of their own, and cannot spoil those of the others.
"""

import math
from typing import Any

import numpy as np

from scheduler.engine.estimators.links import MEMORY
from scheduler.engine.estimators.scale import add_to_pool, is_off_scale, on_scale, unit_of
from scheduler.engine.state.declaring import LONG_AGO, NONE
from scheduler.engine.state.quality import FEATURES, FIRST_VARIANCES, POOL, RANGES, Quality
from scheduler.engine.state.source_index import find_source, likely_row
from scheduler.engine.state.sources import Sources
from scheduler.jit.instructions import prefetch, prefetch_row
from scheduler.jit.kernel import Floats, Ids, Singles, inlined, stage, summing
from scheduler.policies.allocation import scramble

_DRIFT = 3e-5  # variance that a weight gains with each outcome, so that it follows a meaning that changes
_USEFUL_DEVIATIONS = 2.5  # by which a model must do better with the distance; noise does so about once in 150 looks
# The squared error that a model may lose by the distance before its past gain is void: some ten confident mistakes.
# At half of this, false alarms cost 8% more age under fast fading.
_CHANGE_ALARM = 4.0
_USUAL_MEMORY = 500.0  # measurements behind a source's usual value, and behind a type's offset
_LEAST_PREDICTION = 0.003
_REVIEW_SLOTS = 32  # the long-run estimates and the models change too
_FIRST_RANGE = 4  # slots, in which no channel that is worth measuring changes much
_AHEAD = 12  # sources, which take about as long as a fetch from memory


@inlined
def note_measurements(sources: Sources, quality: Quality, time: int, source_ids: Ids, values: Singles) -> int:
    """Take in a row of measurements for each source that is still there. Returns how many there were."""
    head, scale, types, taken = quality.head[0], quality.scale[0], len(values) // len(source_ids), 0
    # One value of a source at most, since its values go together.
    for _ in range(min(len(source_ids), POOL)):
        head["draws"] += 1
        draw = scramble(head["draws"]) % len(values)
        first, m = draw - draw % types, draw % types
        for _ in range(types):
            if math.isnan(values[first + m]):
                m = (m + 1) % types
        add_to_pool(scale, quality.pool, values[first + m])
    median, unit = np.float32(scale["median"]), np.float32(unit_of(scale))
    for place, source_id in enumerate(source_ids):
        later = likely_row(sources, source_ids[min(place + _AHEAD, len(source_ids) - 1)])
        prefetch(quality.rows, later)
        prefetch_row(quality.values, later)
        prefetch_row(quality.lags, later)
        row = find_source(sources, source_id)
        if row != NONE:
            taken += _note_source(
                quality, np.uint64(row), time, values[place * types : (place + 1) * types], median, unit
            )
    return taken


@summing
def _note_source(quality: Quality, row: np.uint64, time: int, values: Singles, median: Any, unit: Any) -> int:
    source, latest, lags, offsets = quality.rows[row], quality.values[row], quality.lags[row], quality.type_offsets
    newest, usual, count, total = max(time, source["newest"]), source["usual"], 0, 0.0
    aged, lag = np.float32(newest - source["newest"]), np.float32(newest - time)
    step = 1.0 / _USUAL_MEMORY if source["count"] > 0.0 else 0.0
    changed = 0
    # Without a branch, so that it takes several types at once.
    for m in range(len(values)):
        value, known, known_lag, offset = values[m], latest[m], lags[m] + aged, offsets[m]
        # An older measurement must not replace a newer one.
        new = (value == value) & (lag <= known_lag)
        latest[m], lags[m] = value if new else known, lag if new else known_lag
        scaled = on_scale(value, median, unit)
        changed += new & (value != known) & (not is_off_scale(scaled))
        excess = scaled - usual - offset if new else 0.0
        count, total, offsets[m] = count + new, total + excess, offset + step * excess
    # The row may lack the types that were added last.
    for m in range(len(values), len(lags)):
        lags[m] += aged
    source["newest"], source["review"] = newest, 0
    if count:
        source["stuck"] = changed == 0
    if count and quality.scale[0]["pools"]:
        source["count"] = min(source["count"] + count, _USUAL_MEMORY)
        source["usual"] += total / source["count"]
    return count


@inlined
def _range_of(age: float) -> int:
    """Each range after the first is an octave."""
    position = 0
    while age >= _FIRST_RANGE << position and position < RANGES - 1:
        position += 1
    return position


@inlined
def _model_of(source: np.void, position: int) -> int:
    """The model for the source's measurements in this range of ages."""
    return position + RANGES if source["stuck"] else position


@inlined
def _features(success: float, measured: float, usual: float, offset: float) -> tuple[float, float, float, float, float]:
    centred = 2.0 * success - 1.0
    odds = 2.0 * centred / (1.0 - 0.45 * centred * centred)  # near the log-odds, and finite
    return 1.0, odds, np.float64(measured - usual - offset), np.float64(usual), np.float64(offset)


@inlined
def _dot(values: Floats | tuple[float, ...], given: tuple[float, ...]) -> float:
    return (
        values[0] * given[0] + values[1] * given[1] + values[2] * given[2] + values[3] * given[3] + values[4] * given[4]
    )


@inlined
def _logistic(total: float) -> float:
    """To within 0.001, at a fraction of the cost of an exponential: `root` is the series of e^(size / 4)."""
    size = abs(total)
    root = 1.0 + size * (0.25 + size * (0.03125 + size * 0.003))
    chance = 0.5 + math.copysign(0.5 - 1.0 / (1.0 + (root * root) * (root * root)), total)
    return chance if chance > _LEAST_PREDICTION else _LEAST_PREDICTION


@inlined
def is_useful(quality: Quality, position: int) -> bool:
    return bool(quality.head[0]["useful_regressions"] >> position & 1)


@inlined
def is_measured(quality: Quality, row: int) -> bool:
    return bool(quality.rows[row]["newest"] != LONG_AGO)


@inlined
def predict_success(quality: Quality, row: int, now: int, success: Floats) -> bool:
    """Bring the source's `chances` up to date. Returns whether they say more than its long-run `success`."""
    if quality.rows[row]["review"] <= now:
        _review_chances(quality, row, now, success)
    return bool(quality.rows[row]["predicted"])


@inlined
def _review_chances(quality: Quality, row: int, now: int, success: Floats) -> None:
    """Fill the source's `chances`, which hold until one of its measurements enters another range."""
    source, offsets, chances = quality.rows[row], quality.type_offsets, quality.chances[row]
    values, lags = quality.values[row], quality.lags[row]
    median, unit = quality.scale[0]["median"], unit_of(quality.scale[0])
    usual, holds, stop = source["usual"], float(_REVIEW_SLOTS), 0
    source["predicted"] = 0
    while stop < len(lags):
        # Types that were measured together share a model, and the processor works out several of them at once.
        first, lag = stop, lags[stop]
        while stop < len(lags) and lags[np.uint64(stop)] == lag:
            stop += 1
        age = now - source["newest"] + lag
        position = _range_of(age)
        if position < RANGES - 1:
            holds = min(holds, (_FIRST_RANGE << position) - age)
        if lag < np.inf and is_useful(quality, _model_of(source, position)):
            source["predicted"] = 1
            model = quality.weights[_model_of(source, position)]
            weights = model[0], model[1], model[2], model[3], model[4]
            for each in range(first, stop):
                m = np.uint64(each)
                features = _features(success[m], on_scale(values[m], median, unit), usual, offsets[m])
                chances[m] = _logistic(_dot(weights, features))
        else:
            for each in range(first, stop):
                chances[each] = success[each]
    source["review"] = now + int(holds)


@inlined
def predict(quality: Quality, row: int, grant: np.void, told: float) -> None:
    """Keep its measurement in a new grant, and let a useful model replace its `success`."""
    source, scale, m = quality.rows[row], quality.scale[0], grant["channel_type"]
    age = grant["time"] - source["newest"] + quality.lags[row, m]
    if 0.0 <= age < np.inf:
        position = _model_of(source, _range_of(age))
        grant["measured"] = on_scale(quality.values[row, m], scale["median"], unit_of(scale))
        grant["regression"] = position
        if is_useful(quality, position):
            features = _features(told, grant["measured"], source["usual"], quality.type_offsets[m])
            grant["success"] = _logistic(_dot(quality.weights[position], features))


@inlined
def update_regression(quality: Quality, row: int, grant: np.void, told: float, delivered: bool) -> None:
    head, position = quality.head[0], grant["regression"]
    given = _features(told, grant["measured"], quality.rows[row]["usual"], quality.type_offsets[grant["channel_type"]])
    model, weights, covariance = quality.models[position], quality.weights[position], quality.covariances[position]
    useful = _learn(model, weights, covariance, given, delivered)
    head["useful_regressions"] = head["useful_regressions"] & ~(1 << position) | useful << position


@stage
def _learn(model: np.void, weights: Floats, covariance: Floats, given: tuple[float, ...], delivered: bool) -> bool:
    """Judge the model by one more outcome, and then fit it to that. Returns whether it is useful."""
    chance, kept = _logistic(_dot(weights, given)), 1.0 - 1.0 / MEMORY
    blind = _logistic(_dot(weights, given) - weights[2] * given[2])
    gain = (delivered - blind) ** 2 - (delivered - chance) ** 2
    model["error"] = kept * model["error"] + (delivered - blind) ** 2
    model["gain"], model["gain_square"] = kept * model["gain"] + gain, kept * kept * model["gain_square"] + gain * gain
    model["loss"] = max(model["loss"] - gain, 0.0)
    if model["loss"] > _CHANGE_ALARM:
        model["error"] = model["gain"] = model["gain_square"] = model["loss"] = 0.0

    pulls = (
        _dot(covariance[0], given),
        _dot(covariance[1], given),
        _dot(covariance[2], given),
        _dot(covariance[3], given),
        _dot(covariance[4], given),
    )
    variance = max(chance * (1.0 - chance), _LEAST_PREDICTION)
    share = 1.0 / (1.0 + variance * _dot(pulls, given))
    for first in range(FEATURES):
        weights[first] += share * pulls[first] * (delivered - chance)
        for second in range(FEATURES):
            covariance[first, second] -= pulls[first] * pulls[second] * (share * variance)
        if covariance[first, first] < FIRST_VARIANCES[first]:
            covariance[first, first] += _DRIFT
    return bool(model["gain"] > _USEFUL_DEVIATIONS * math.sqrt(model["gain_square"]) + 1.0)
