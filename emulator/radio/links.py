"""The channel model: the probability that a transmission succeeds, and what a measurement of its link shows.

A link is one source on the channel type `m`. Its mean success probability comes from the scenario. Bursts move the
probability between a good and a bad value, and Rayleigh fading then varies it around that; both keep the mean. A
logistic curve ties it to the SINR, so that half of all packets are lost at 4 dB, and a tenth at 6.2 dB:

    success = 1 / (1 + exp(4 − SINR in dB))

`head`, `source` and `group` are records of `state.py`.
"""

import functools
import math

import numpy as np

from emulator.radio import draws
from emulator.radio.draws import draw
from emulator.radio.state import CQI, FOREVER, RSSI, USELESS, Air
from scheduler.jit.kernel import Floats, Ids, Singles, inlined, kernel, stage

# The SINR at which half of all packets are lost.
_HALF_LOST_DB = 4.0
# The log-odds of a success are kept within ± this, which is one in a million from 0 or 1.
_MAX_LOG_ODDS = 14.0
# A fade's power gain is kept above this, which is −120 dB, so that its logarithm is finite.
_MIN_POWER_GAIN = 1e-12
# A measurement shows no lower SINR than this, before its errors are added.
_WEAKEST_DB = -20.0
# The 16 levels of CQI are about 2 dB apart, and level 1 starts near −6 dB.
_CQI_0_DB = -8.0
_CQI_STEP_DB = 2.0
_BEST_CQI = 15.0
# A useless measurement shows an unrelated link with this mean success probability.
_UNRELATED_SUCCESS = 0.5

# The grids of `mean_sinr_table`, as the arguments of `np.linspace`. They cover the whole range of log-odds, in steps of
# 0.25 dB and of 0.1.
_FADE_GRID_DB = (-110, 15, 501)
_MEAN_SINR_GRID_DB = (-20, 75, 381)
_LOG_ODDS_GRID = (-_MAX_LOG_ODDS, _MAX_LOG_ODDS, 281)


@functools.cache
def mean_sinr_table() -> Floats:
    """The mean SINR in dB that gives a fading link a wanted mean success probability, at even steps of its log-odds.

    It averages the logistic curve over Rayleigh fading for each mean SINR of a grid, and inverts that by interpolation.
    """
    fades = np.linspace(*_FADE_GRID_DB)
    mean_sinrs = np.linspace(*_MEAN_SINR_GRID_DB)
    power = 10 ** (fades / 10)
    # The power gain is exponential, so its density on a logarithmic scale is proportional to this.
    density = power * np.exp(-power)
    success_in_fade = 1 / (1 + np.exp(_HALF_LOST_DB - mean_sinrs[:, None] - fades))
    mean_success = success_in_fade @ (density / density.sum())
    return np.interp(np.linspace(*_LOG_ODDS_GRID), np.log(mean_success / (1 - mean_success)), mean_sinrs)


@inlined
def is_silent(seed: int, slot: int, source: np.void, group: np.void) -> bool:
    """Whether the source is dead or asleep in this slot. Each source's sleep cycle has a random phase."""
    if slot < source["dead_until"]:
        return True
    period = group["sleep_period"]
    if period == 0:
        return False
    phase = int(period * draw(seed, draws.SLEEP, 0, source["id"], 0))
    return bool((slot + phase) % period >= group["awake_slots"])


@stage
def success_probability(air: Air, slot: int, source: np.void, m: int) -> float:
    """The probability that the source's transmission on type `m` succeeds in this slot, after bursts and fading."""
    head = air.head[0]
    group = air.groups[source["group"]]
    if is_silent(head["seed"], slot, source, group) or slot < air.channel_types[m]["fails_until"]:
        return 0.0
    mean = _success_with_bursts(head, slot, source["id"], m, air.success[source["group"], m])
    if group["fading_slots"] == 0.0 or mean <= 0.0:
        return mean
    sinr = _sinr(air.mean_sinr, head["seed"], slot, source["id"], m, mean, group["fading_slots"])
    return 1.0 / (1.0 + math.exp(_HALF_LOST_DB - sinr))


@stage
def _success_with_bursts(head: np.void, slot: int, source_id: np.uint64, m: int, mean: float) -> float:
    """The link's success probability in the state that its Gilbert–Elliott chain has in this slot.

    The two states average to `mean`, and the bad state is as bad as that allows. Without bursts it returns `mean`.
    """
    if head["renewal_probability"] == 0.0:
        return mean
    # The chain is a state that is drawn anew at random slots, so only the latest such slot matters.
    renewal_slot = slot
    while draw(head["seed"], draws.RENEWAL, renewal_slot, source_id, m) >= head["renewal_probability"]:
        renewal_slot -= 1
    bad_share = float(head["burst_share"])
    good_success = min(1.0, mean / (1.0 - bad_share))
    bad_success = (mean - (1.0 - bad_share) * good_success) / bad_share
    is_bad = draw(head["seed"], draws.BURST, renewal_slot, source_id, m) < bad_share
    return bad_success if is_bad else good_success


@stage
def _sinr(table: Floats, seed: int, slot: int, source_id: np.uint64, m: int, mean: float, fading_slots: float) -> float:
    """The SINR in dB, in this slot, of a link whose mean success probability is `mean`.

    `table` is `mean_sinr_table()`, which is interpolated linearly. A `fading_slots` of 0 means no fading.
    """
    log_odds = math.log(max(mean, 0.0) / (1.0 - mean))
    log_odds = min(max(log_odds, -_MAX_LOG_ODDS), _MAX_LOG_ODDS)
    if fading_slots == 0.0:
        return _HALF_LOST_DB + log_odds
    position = (log_odds + _MAX_LOG_ODDS) / (2.0 * _MAX_LOG_ODDS) * (len(table) - 1)
    below = min(int(position), len(table) - 2)
    mean_sinr = float(table[below] + (position - below) * (table[below + 1] - table[below]))
    power_gain = _fading_power(seed, slot, source_id, m, fading_slots)
    return mean_sinr + 10.0 * math.log10(max(power_gain, _MIN_POWER_GAIN))


@inlined
def _fading_power(seed: int, slot: int, source_id: np.uint64, m: int, fading_slots: float) -> float:
    """The link's power gain under Rayleigh fading in this slot. Its mean is 1.

    The complex gain is an independent Gaussian at a *knot* every `fading_slots`. Between two knots it mixes theirs with
    weights whose squares add up to 1, so it changes smoothly and is Rayleigh in every slot.
    """
    time = slot / fading_slots + draw(seed, draws.FADE_START, 0, source_id, m)
    knot = int(time)
    mixing_angle = 0.5 * math.pi * (time - knot)
    earlier = math.cos(mixing_angle) * _rayleigh(draw(seed, draws.FADE_POWER, knot, source_id, m))
    later = math.sin(mixing_angle) * _rayleigh(draw(seed, draws.FADE_POWER, knot + 1, source_id, m))
    # The law of cosines adds the two amplitudes, whose difference in phase is uniform.
    cosine = math.cos(math.pi * draw(seed, draws.FADE_ANGLE, knot, source_id, m))
    return earlier**2 + later**2 + 2.0 * earlier * later * cosine


@inlined
def _rayleigh(uniform: float) -> float:
    """Turn a uniform number into a Rayleigh amplitude whose mean square is 1."""
    return math.sqrt(-math.log1p(-uniform))


@kernel
def measure(air: Air, slot: int, source_ids: Ids, quality: Singles) -> int:
    """Measure the links of the present sources that are neither dead nor asleep.

    Each source with at least one measurement gets an entry of `source_ids` and a row of `quality`, which is (sources,
    types) with NaN for a link that was not measured. Returns the number of rows.
    """
    count = 0
    for source in air.sources:
        if source["left"] != FOREVER or is_silent(air.head[0]["seed"], slot, source, air.groups[source["group"]]):
            continue
        is_measured = False
        for m in range(len(air.channel_types)):
            quality[count, m] = _measurement(air, slot, source, m)
            if not math.isnan(quality[count, m]):
                is_measured = True
        if is_measured:
            source_ids[count] = source["id"]
            count += 1
    return count


@inlined
def _measurement(air: Air, slot: int, source: np.void, m: int) -> float:
    """One link's measured SINR, CQI or RSSI, with its bias and noise; NaN if this round leaves the link out."""
    head = air.head[0]
    seed = head["seed"]
    source_id = source["id"]
    if head["measured_share"] < 1.0 and draw(seed, draws.MEASURED, slot, source_id, m) >= head["measured_share"]:
        return math.nan
    if head["quality"] == RSSI:
        value = float(air.rssi[source["group"], m])
    else:
        mean = _success_with_bursts(head, slot, source_id, m, air.success[source["group"], m])
        fading_slots = air.groups[source["group"]]["fading_slots"]
        if head["quality"] == USELESS:
            # Measure the fading link of another id, which looks as real as any and says nothing about this link.
            source_id = ~source_id
            mean = _UNRELATED_SUCCESS
            fading_slots = max(fading_slots, 1.0)
        value = max(_sinr(air.mean_sinr, seed, slot, source_id, m, mean, fading_slots), _WEAKEST_DB)
    if head["measurement_bias"] > 0.0:
        value += head["measurement_bias"] * (2.0 * draw(seed, draws.BIAS, 0, source_id, m) - 1.0)
    if head["measurement_noise"] > 0.0:
        # The Box–Muller transform makes the noise Gaussian.
        radius = math.sqrt(2.0) * _rayleigh(draw(seed, draws.NOISE, slot, source_id, m))
        angle = math.pi * draw(seed, draws.NOISE_ANGLE, slot, source_id, m)
        value += head["measurement_noise"] * radius * math.cos(angle)
    if head["quality"] == CQI:
        return min(max((value - _CQI_0_DB) // _CQI_STEP_DB, 0.0), _BEST_CQI)
    return value
