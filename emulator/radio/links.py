"""Whether a transmission gets through, and what a measurement of its link shows.

A link is one source on one channel type. Its mean success comes from the scenario. Bursts move it between a good and a
bad value, and Rayleigh fading then varies it around that; both keep the mean. SINR and success are tied by a logistic
curve that loses half of all packets at 4 dB, and a tenth at 6.2 dB.
"""

import functools
import math

import numpy as np

from emulator.radio import draws
from emulator.radio.draws import draw
from emulator.radio.state import CQI, FOREVER, RSSI, USELESS, Air
from scheduler.jit.kernel import Floats, Ids, Singles, inlined, kernel, stage

_HALF_LOST_DB = 4.0
# The log-odds of a success are kept within this, which is one in a million from 0 or 1.
_MOST_LOG_ODDS = 14.0
_WEAKEST_DB = -20.0
# The 16 levels of CQI are about 2 dB apart, and level 1 starts near -6 dB.
_CQI_0_DB, _CQI_STEP_DB, _BEST_CQI = -8.0, 2.0, 15.0


@functools.cache
def mean_sinr_table() -> Floats:
    """The mean SINR at which a fading link has a given mean success, at even steps of that success's log-odds."""
    fades, means = np.linspace(-110, 15, 501), np.linspace(-20, 75, 381)
    power = 10 ** (fades / 10)
    density = power * np.exp(-power)
    success = 1 / (1 + np.exp(_HALF_LOST_DB - means[:, None] - fades)) @ (density / density.sum())
    return np.interp(np.linspace(-_MOST_LOG_ODDS, _MOST_LOG_ODDS, 281), np.log(success / (1 - success)), means)


@inlined
def is_silent(seed: int, slot: int, source: np.void, group: np.void) -> bool:
    """Whether it is dead or asleep."""
    period = group["sleep_period"]
    if slot < source["dead_until"] or period == 0:
        return bool(slot < source["dead_until"])
    return bool((slot + int(period * draw(seed, draws.SLEEP, 0, source["id"], 0))) % period >= group["awake_slots"])


@stage
def success(air: Air, slot: int, source: np.void, m: int) -> float:
    head, group = air.head[0], air.groups[source["group"]]
    if is_silent(head["seed"], slot, source, group) or slot < air.channel_types[m]["fails_until"]:
        return 0.0
    mean = _with_bursts(head, slot, source["id"], m, air.success[source["group"], m])
    if group["fading_slots"] == 0.0 or mean <= 0.0:
        return mean
    sinr = _sinr(air.mean_sinr, head["seed"], slot, source["id"], m, mean, group["fading_slots"])
    return 1.0 / (1.0 + math.exp(_HALF_LOST_DB - sinr))


@stage
def _with_bursts(head: np.void, slot: int, source_id: np.uint64, m: int, mean: float) -> float:
    if head["renewal"] == 0.0:
        return mean
    # A Gilbert–Elliott chain is a state that is drawn afresh at random slots, so only the latest of them matters.
    while draw(head["seed"], draws.RENEWAL, slot, source_id, m) >= head["renewal"]:
        slot -= 1
    share = float(head["burst_share"])
    good = min(1.0, mean / (1.0 - share))
    bad = (mean - (1.0 - share) * good) / share
    return bad if draw(head["seed"], draws.BURST, slot, source_id, m) < share else good


@stage
def _sinr(table: Floats, seed: int, slot: int, source_id: np.uint64, m: int, mean: float, fading_slots: float) -> float:
    log_odds = min(max(math.log(max(mean, 0.0) / (1.0 - mean)), -_MOST_LOG_ODDS), _MOST_LOG_ODDS)
    if fading_slots == 0.0:
        return _HALF_LOST_DB + log_odds
    place = (log_odds + _MOST_LOG_ODDS) / (2.0 * _MOST_LOG_ODDS) * (len(table) - 1)
    below = min(int(place), len(table) - 2)
    level = float(table[below] + (place - below) * (table[below + 1] - table[below]))
    # The gain is an independent complex Gaussian every `fading_slots`. In between it turns from one to the next with
    # weights whose squares add up to 1, so it is smooth, and Rayleigh in every slot.
    time = slot / fading_slots + draw(seed, draws.FADE_START, 0, source_id, m)
    knot = int(time)
    turn = 0.5 * math.pi * (time - knot)
    last = math.cos(turn) * _rayleigh(draw(seed, draws.FADE_POWER, knot, source_id, m))
    following = math.sin(turn) * _rayleigh(draw(seed, draws.FADE_POWER, knot + 1, source_id, m))
    aligned = math.cos(math.pi * draw(seed, draws.FADE_ANGLE, knot, source_id, m))
    return level + 10.0 * math.log10(max(last**2 + following**2 + 2.0 * last * following * aligned, 1e-12))


@inlined
def _rayleigh(uniform: float) -> float:
    """An amplitude whose mean square is 1."""
    return math.sqrt(-math.log1p(-uniform))


@kernel
def measure(air: Air, slot: int, source_ids: Ids, quality: Singles) -> int:
    """Fill a row of `quality` for each source that has a measurement in `slot`. Returns how many."""
    count = 0
    for source in air.sources:
        if source["left"] != FOREVER or is_silent(air.head[0]["seed"], slot, source, air.groups[source["group"]]):
            continue
        heard = False
        for m in range(len(air.channel_types)):
            quality[count, m] = _reading(air, slot, source, m)
            heard |= not math.isnan(quality[count, m])
        source_ids[count] = source["id"]
        count += heard
    return count


@inlined
def _reading(air: Air, slot: int, source: np.void, m: int) -> float:
    head, source_id, fading_slots = air.head[0], source["id"], air.groups[source["group"]]["fading_slots"]
    seed = head["seed"]
    if head["measured_share"] < 1.0 and draw(seed, draws.MEASURED, slot, source_id, m) >= head["measured_share"]:
        return math.nan
    if head["quality"] == RSSI:
        value = float(air.rssi[source["group"], m])
    else:
        mean = _with_bursts(head, slot, source_id, m, air.success[source["group"], m])
        if head["quality"] == USELESS:
            # The link of a stranger: it looks as real as any, and says nothing.
            source_id, mean = ~source_id, 0.5
            fading_slots = max(fading_slots, 1.0)
        value = max(_sinr(air.mean_sinr, seed, slot, source_id, m, mean, fading_slots), _WEAKEST_DB)
    if head["measurement_bias"] > 0.0:
        value += head["measurement_bias"] * (2.0 * draw(seed, draws.BIAS, 0, source_id, m) - 1.0)
    if head["measurement_noise"] > 0.0:
        size = math.sqrt(2.0) * _rayleigh(draw(seed, draws.NOISE, slot, source_id, m))
        value += (
            head["measurement_noise"] * size * math.cos(math.pi * draw(seed, draws.NOISE_ANGLE, slot, source_id, m))
        )
    if head["quality"] == CQI:
        return min(max((value - _CQI_0_DB) // _CQI_STEP_DB, 0.0), _BEST_CQI)
    return value
