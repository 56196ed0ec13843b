"""Will it get through, given the channel's measurements? Their scale and meaning are learned.

One logistic regression serves the whole cell. It is given the link's long-run odds, the source's *usual* value, the
type's *offset* from that, and the measurement's *distance* from both. Keeping those apart lets it ignore a bias of a
source or a type. An old measurement says less, so each *range* of ages has a model of its own, and a model is used only
while it clearly predicts better than the long-run estimates do. Each outcome is one step of an extended Kalman filter.
"""

import math

import numpy as np

from scheduler.engine.state.arrays import FEATURES, NONE, RANGES, Quality, Sources
from scheduler.engine.state.sources import find_source, likely_row
from scheduler.solver.instructions import prefetch, prefetch_row
from scheduler.solver.kernel import Floats, Ids, Singles, inlined, stage, summing

# The models start as the long-run odds alone, with these variances.
FIRST_WEIGHTS = (0.0, 1.0, 0.0, 0.0, 0.0)
FIRST_VARIANCES = (1.0, 0.5, 9.0, 9.0, 9.0)
_DRIFT = 3e-5  # variance that a weight gains with each outcome
_MEMORY = 2000.0  # outcomes by which a model is judged
_CHANCE_DEVIATIONS = 2.5

_CELL_MEMORY, _SOURCE_MEMORY = 20_000.0, 500.0  # measurements behind the usual values
_BATCH_SHARE = 1 / 32  # of the measurements behind the cell's figures
_AHEAD = 12  # sources, which take about as long as a fetch from memory
_FARTHEST = 5.0  # in deviations; a sentinel value such as −999 counts as no more
_LEAST_CHANCE = 0.003
_REVIEW_SLOTS = 32  # the long-run estimates and the models change too


@inlined
def note_measurements(sources: Sources, quality: Quality, time: int, source_ids: Ids, values: Singles) -> int:
    """Take in a row of measurements for each source that is still there. Returns how many there were."""
    head, types, taken, place = quality.head[0], len(quality.type_offsets), 0, 0
    stamp = np.uint32(time & 0xFFFFFFFF | (time & 0xFFFFFFFF == 0))
    while place < len(source_ids):
        # The cell's figures stand still for a batch of sources, or each source would have to wait for the one before.
        before, mean, count, total, spread = head["count"], head["mean"], 0, 0.0, 0.0
        reach = 8.0 * head["deviation"] if before > 64.0 and head["deviation"] > 0.0 else np.inf
        step = types / max(before, 20.0 * types)
        while place < len(source_ids) and count <= _BATCH_SHARE * before:
            later = likely_row(sources, source_ids[min(place + _AHEAD, len(source_ids) - 1)])
            prefetch(quality.rows, later)
            prefetch_row(quality.values, later)
            prefetch_row(quality.stamps, later)
            row, measured = find_source(sources, source_ids[place]), values[place * types : (place + 1) * types]
            if row != NONE:
                added = _note_source(quality, np.uint64(row), stamp, measured, mean, reach, step)
                count, total, spread = count + added[0], total + added[1], spread + added[2]
            place += 1
        if count:
            head["count"] = min(before + count, _CELL_MEMORY)
            head["mean"] += (total - count * mean) / head["count"]
            head["deviation"] += (spread * (before > 0.0) - count * head["deviation"]) / head["count"]
            taken += count
    return taken


@summing
def _note_source(
    quality: Quality, row: np.uint64, stamp: np.uint32, values: Singles, mean: float, reach: float, step: float
) -> tuple[int, float, float]:
    """Returns how many values were taken, their sum, and that of their distances from `mean`, which `reach` caps."""
    source, latest, stamps = quality.rows[row], quality.values[row], quality.stamps[row]
    usual, step = np.float64(source["usual"]), step if source["count"] > 0.0 else 0.0
    low, high, count, total, spread, offsets = mean - reach, mean + reach, 0, 0.0, 0.0, 0.0
    # Without a branch, so that it takes several types at once.
    for m in range(len(values)):
        measured, known, known_at, offset = values[m], latest[m], stamps[m], quality.type_offsets[m]
        # An older measurement must not replace a newer one.
        new = (measured == measured) & ((known_at == 0) | (np.int32(stamp - known_at) >= 0))
        latest[m], stamps[m] = measured if new else known, stamp if new else known_at
        value = measured if measured > low else low
        value = value if value < high else high
        count += new
        total += value if new else 0.0
        spread += abs(value - mean) if new else 0.0
        offsets += offset if new else 0.0
        quality.type_offsets[m] = offset + (step * (value - usual - offset) if new else 0.0)
    if count:
        source["count"] = min(source["count"] + count, _SOURCE_MEMORY)
        source["usual"] += (total - offsets * (count < len(values)) - count * usual) / source["count"]
        source["review"] = 0
    return count, total, spread


@inlined
def _range_of(age: int) -> int:
    """Below 4 slots, then by octaves."""
    position = 0
    while age >> (position + 2) and position < RANGES - 1:
        position += 1
    return position


@inlined
def _features(
    success: float, value: float, usual: float, offset: float, mean: float, unit: float
) -> tuple[float, float, float, float]:
    """`mean` is the cell's, and `unit` one over its deviation."""
    centred = 2.0 * success - 1.0
    odds = 2.0 * centred / (1.0 - 0.45 * centred * centred)  # near the log-odds, and finite
    return odds, _near((value - usual - offset) * unit), _near((usual - mean) * unit), _near(offset * unit)


@inlined
def _near(distance: float) -> float:
    distance = distance if distance < _FARTHEST else _FARTHEST
    return distance if distance > -_FARTHEST else -_FARTHEST


@inlined
def _predicted(weights: Floats | tuple[float, ...], odds: float, distance: float, usual: float, offset: float) -> float:
    total = weights[0] + weights[1] * odds + weights[2] * distance + weights[3] * usual + weights[4] * offset
    # The logistic curve to within 0.001, at a fraction of the cost of an exponential.
    size = abs(total)
    root = 1.0 + size * (0.25 + size * (0.03125 + size * 0.003))
    tail = 1.0 / (1.0 + (root * root) * (root * root))
    chance = 0.5 + math.copysign(0.5 - tail, total)
    return chance if chance > _LEAST_CHANCE else _LEAST_CHANCE


@inlined
def review_chances(quality: Quality, row: int, now: int, success: Floats) -> None:
    """Fill the source's `chances`, which hold until one of its measurements enters another range."""
    head, offsets, chances = quality.head[0], quality.type_offsets, quality.chances[row]
    values, stamps = quality.values[row], quality.stamps[row]
    usual, mean, unit = float(quality.rows[row]["usual"]), head["mean"], 1.0 / max(head["deviation"], 1e-30)
    holds, stop = _REVIEW_SLOTS, 0
    while stop < len(stamps):
        # Types that were measured together share a model, and the processor works out several of them at once.
        first, stamp = stop, stamps[stop]
        while stop < len(stamps) and stamps[np.uint64(stop)] == stamp:
            stop += 1
        age = (now - np.int64(stamp)) & 0xFFFFFFFF
        position = _range_of(age)  # type: ignore[arg-type]
        holds = min(holds, (4 << position) - age) if stamp and position < RANGES - 1 else holds  # type: ignore[assignment]
        if stamp and head["useful_ranges"] >> position & 1:
            model = quality.weights[position]
            weights = model[0], model[1], model[2], model[3], model[4]
            for each in range(first, stop):
                m = np.uint64(each)
                chances[m] = _predicted(weights, *_features(success[m], values[m], usual, offsets[m], mean, unit))
        else:
            for each in range(first, stop):
                chances[each] = success[each]
    quality.rows[row]["review"] = now + holds


@inlined
def predict(quality: Quality, row: int, grant: np.void, told: float) -> None:
    """Keep in a new grant what its model is given, and let a useful model replace its `success`."""
    head, m = quality.head[0], grant["channel_type"]
    age = (grant["time"] - np.int64(quality.stamps[row, m])) & 0xFFFFFFFF
    if quality.stamps[row, m] == 0 or age >= 2**31:
        return
    position = grant["range"] = _range_of(age)
    value, usual, offset = quality.values[row, m], float(quality.rows[row]["usual"]), quality.type_offsets[m]
    features = _features(told, value, usual, offset, head["mean"], 1.0 / max(head["deviation"], 1e-30))
    grant["odds"], grant["distance"], grant["usual"], grant["type_offset"] = features
    if head["useful_ranges"] >> position & 1:
        grant["success"] = _predicted(quality.weights[position], *features)


@inlined
def learn_meaning(quality: Quality, grant: np.void, long_run: float, delivered: bool) -> None:
    head, position = quality.head[0], grant["range"]
    useful = _learn(
        quality.models[position], quality.weights[position], quality.covariances[position], grant, long_run, delivered
    )
    head["useful_ranges"] = head["useful_ranges"] & ~(1 << position) | useful << position


@stage
def _learn(
    model: np.void, weights: Floats, covariance: Floats, grant: np.void, long_run: float, delivered: bool
) -> bool:
    """Judge the model by one more outcome, and then fit it to that. Returns whether it is useful."""
    odds, distance, usual, offset = (
        np.float64(grant["odds"]),
        np.float64(grant["distance"]),
        np.float64(grant["usual"]),
        np.float64(grant["type_offset"]),
    )
    chance, kept = _predicted(weights, odds, distance, usual, offset), 1.0 - 1.0 / _MEMORY
    gain = (delivered - long_run) ** 2 - (delivered - chance) ** 2
    model["error"] = kept * model["error"] + (delivered - long_run) ** 2
    model["gain"], model["gain_square"] = kept * model["gain"] + gain, kept * kept * model["gain_square"] + gain * gain
    useful = model["gain"] > _CHANCE_DEVIATIONS * math.sqrt(model["gain_square"]) + 0.01 * model["error"] + 1.0

    given = (np.float64(1.0), odds, distance, usual, offset)
    pulls = (
        _dot(covariance[0], given),
        _dot(covariance[1], given),
        _dot(covariance[2], given),
        _dot(covariance[3], given),
        _dot(covariance[4], given),
    )
    variance, total = max(chance * (1.0 - chance), 0.01), 0.0
    for first in range(FEATURES):
        total += pulls[first] * given[first]
    share = 1.0 / (1.0 + variance * total)
    for first in range(FEATURES):
        weights[first] += share * pulls[first] * (delivered - chance)
        for second in range(FEATURES):
            covariance[first, second] -= pulls[first] * pulls[second] * (share * variance)
        covariance[first, first] += _DRIFT * (covariance[first, first] < FIRST_VARIANCES[first])
    return bool(useful)


@inlined
def _dot(values: Floats, given: tuple[np.float64, ...]) -> float:
    total = 0.0
    for place in range(FEATURES):
        total += values[place] * given[place]
    return total
