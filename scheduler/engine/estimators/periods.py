"""The periodic belief: samples come at `due`, `due + period` and so on, each off by about `spread`.

How far off follows Student's t with two degrees of freedom. Its tails are heavy, so a sample that is late, or a grant
that the MAC dropped, is tried again at growing intervals. A line through the last samples follows phase and period.
`trust` is the chance that all this holds, by Bayes' rule, and `change_hazard` keeps it from ever reaching 1.
"""

import math

import numpy as np

from scheduler.engine.estimators.links import MEMORY, TINY
from scheduler.jit.kernel import inlined, stage

# Of a period that rests on one gap, and the least of any: two good predictions earn it back.
_LEAST_TRUST = 0.03
_FIRST_SPREAD = 0.05  # of such a period, until its first test shows less
_LEAST_SPREAD = 0.15  # slots; then a sample is there in its slot 96 times in 100
_LINE_SAMPLES = 12.0  # behind phase, period and spread: few enough to follow a clock that drifts
_OUTLIER = 3.0  # spreads; a sample that is further off moves the line no more than that
_DOUBTED = 0.2  # a period with less trust is given up for a sample that strays
_MOST_SKIPPED = 6  # a period that is yet shorter beside the gaps that we see is of no use
_FIRST_DOUBT = 0.05  # the surprises a period that are assumed before any was watched
# Those of a declared period, which so gets a check in its first round, and once its group has passed that, one in 30.
_UNCHECKED_DOUBT, _DECLARED_DOUBT = 0.008, 3e-4


@inlined
def _below(spreads: float) -> float:
    """The chance that a sample comes no later than this."""
    return 0.5 + 0.5 * spreads / math.sqrt(2.0 + spreads * spreads)


@inlined
def _quantile(chance: float) -> float:
    """The inverse of `_below`."""
    return (2.0 * chance - 1.0) / math.sqrt(2.0 * chance * (1.0 - chance) + TINY * TINY)


@inlined
def _nearest(sample: np.void, time: float) -> float:
    """The periods from `due` to the sample that is expected nearest to `time`."""
    return float(np.floor((time - sample["due"]) / sample["period"] + 0.5))


@inlined
def _samples_by(sample: np.void, time: float) -> float:
    """How many samples are expected up to `time`, from the one that is due on."""
    whole = max(_nearest(sample, time), 0.0)
    return whole + _below((time - sample["due"] - whole * sample["period"]) / sample["jitter"])


@inlined
def _new_samples(sample: np.void, since: int, by_now: float) -> float:
    """We know that there was none up to `emptied`."""
    before = sample["due_before_emptied"] if since == sample["emptied"] else _samples_by(sample, since)
    first = max(min(by_now, 1.0) - min(before, 1.0), 0.0) / (1.0 - sample["due_before_emptied"])
    return float(first + max(by_now - max(before, 1.0), 0.0))


@inlined
def expected_samples(sample: np.void, since: int, until: int) -> float:
    return _new_samples(sample, since, _samples_by(sample, until))


@inlined
def squared_periodic_reduction(sample: np.void, since: int, now: int) -> float:
    """A delivery removes a period for each sample that is there, and does so until the next one comes.

    While one only may be there, a try now and not later gains `count` × period a slot, and is wasted 1 − `count` times.
    """
    period, by_now = sample["period"], _samples_by(sample, now)
    count = _new_samples(sample, since, by_now)
    whole = max(count, 1.0)
    until_next = min(max(sample["due"] + (by_now + whole - count) * period - now, 1.0), period)
    squared = whole * period * ((whole - 1.0) * period + 2.0 * until_next)
    if count < 1.0:
        squared = min(squared, period * min(now - since, 1.0 + 2.0 * sample["jitter"]) * count / (1.0 - count))
    return float(squared)


@inlined
def change_hazard(traffic: np.void, group: np.void) -> float:
    """The chance that the next period brings a surprise: the source's own rate of them, or else its group's."""
    unwatched = _FIRST_DOUBT / (1.0 + group["period_breaks"]["watched"])
    if traffic["declared_period"] > 0.0:
        unwatched = min(unwatched, _DECLARED_DOUBT if group["period_breaks"]["watched"] > 0.5 else _UNCHECKED_DOUBT)
    return float(max(traffic["period_breaks"]["rate"], group["period_breaks"]["rate"] + unwatched))


@inlined
def notice_declared(sample: np.void, traffic: np.void, group: np.void) -> None:
    """Start from the group's period, after a join, a move or an update. The next sample gives the phase."""
    period = group["period"]
    if period != traffic["declared_period"]:
        traffic["declared_period"], sample["aperiodic_rate"], sample["periodic_weight"], sample["least_reduction"] = (
            period,
            1.0,
            0.0,
            0.0,
        )
        sample["period"], sample["jitter"] = period, _LEAST_SPREAD
        traffic["periodic_probability"], traffic["fitted_samples"], traffic["mean_idle_time"] = (
            period > 0.0,
            0,
            max(period - 1.0, 0.0),
        )


@inlined
def look_at(sample: np.void, time: int) -> None:
    sample["emptied"], sample["due_before_emptied"] = time, min(_samples_by(sample, time), 1.0 - TINY)


@inlined
def skip_to(sample: np.void, time: int) -> None:
    """A delivery at `time` has taken all that was due, and tells no more."""
    passed = np.floor((time + sample["jitter"] - sample["due"]) / sample["period"]) + 1.0
    sample["due"] += sample["period"] * max(passed, 0.0)


@inlined
def _weigh(traffic: np.void, ratio: float) -> None:
    """`ratio` is how much likelier the period made what was seen than chance does."""
    weighed = traffic["periodic_probability"] * max(ratio, TINY)
    traffic["periodic_probability"] = max(weighed / (weighed + 1.0 - traffic["periodic_probability"]), _LEAST_TRUST)


@inlined
def note_no_sample(sample: np.void, traffic: np.void, time: int) -> None:
    """There was none from `emptied` up to `time`. Once is never proof, since a sensor may skip a sample."""
    _weigh(traffic, max(1.0 - expected_samples(sample, sample["emptied"], time), _LEAST_TRUST))
    sample["due"] += sample["period"] * max(_nearest(sample, time), 0.0)


@stage
def note_sample(sample: np.void, traffic: np.void, group: np.void, after: float, by: float) -> None:
    """The newest sample came later than `after`, and no later than `by`."""
    came = (after + by) / 2.0
    gap = came - traffic["last_arrival"] if traffic["sample_count"] else 0.0
    if traffic["fitted_samples"]:
        # A sample off a trusted period may be an alarm. A doubted period is given up for it.
        doubted = traffic["periodic_probability"] < _DOUBTED
        if _follow(sample, traffic, group, after, by) and doubted:
            _guess(sample, traffic, gap, came, by - after)
    elif sample["period"] > 0.0:
        # A period that is declared or stored counts as a third of a line.
        traffic["fitted_samples"], traffic["periodic_probability"] = (
            _LINE_SAMPLES // 3,
            traffic["periodic_probability"] * (1.0 - change_hazard(traffic, group)),
        )
        sample["due"], sample["jitter"] = came + sample["period"], max(sample["jitter"], (by - after) / 4.0)
    else:
        _guess(sample, traffic, gap, came, by - after)
    if abs(gap - traffic["arrival_gap"]) > 1.0:
        traffic["other_arrival_gap"] = traffic["arrival_gap"]
    traffic["last_arrival"], traffic["arrival_gap"] = came, gap


@inlined
def _guess(sample: np.void, traffic: np.void, gap: float, came: float, width: float) -> None:
    """A new period from the last two gaps that differ. Both may be multiples of it, but no lull is longer."""
    period, other = (
        gap if gap >= 2.0 else 0.0,
        traffic["arrival_gap"] if abs(gap - traffic["arrival_gap"]) > 1.0 else traffic["other_arrival_gap"],
    )
    for parts in range(1, int(min(gap / max(traffic["idle_time"], 2.0), _MOST_SKIPPED)) + 1):
        multiple = np.floor(other * parts / gap + 0.5)
        if multiple >= 1.0 and abs(other - multiple * gap / parts) < 1.0:
            period = (gap + other) / (parts + multiple)
            break
    sample["period"], sample["due"], sample["jitter"] = period, came + period, max(_FIRST_SPREAD * period, width / 2.0)
    traffic["periodic_probability"], traffic["fitted_samples"] = _LEAST_TRUST, 2 if period else 0


@inlined
def _follow(sample: np.void, traffic: np.void, group: np.void, after: float, by: float) -> bool:
    """Hold a sample against the time that was expected, and move the line toward it. Returns whether it strayed."""
    period, spread, steps = sample["period"], sample["jitter"], _nearest(sample, (after + by) / 2.0)
    expected = sample["due"] + steps * period
    if traffic["fitted_samples"] == 2:
        spread = min(spread, max(abs(after - expected), abs(by - expected)))
    low, high = _below((after - expected) / spread), _below((by - expected) / spread)
    left = 1.0 - sample["due_before_emptied"] if steps == 0.0 and after >= sample["emptied"] else 1.0
    by_chance = min(max(by - after, 1.0) / period, 1.0)
    _judge(traffic, group, (high - low) / left / by_chance, period)
    strayed = (high - low) / left < by_chance * (1.0 - by_chance) or traffic["idle_time"] > 1.5 * period
    # A second sample for one expected time is no hit. Or a pause, once taken for the period, would confirm itself.
    strayed |= steps < 0.0 and expected - traffic["last_arrival"] < period / 2.0

    # The error is the median of what the belief leaves open between the two times.
    error = min(max(spread * _quantile((low + high) / 2.0), after - expected), by - expected)
    error, count = math.copysign(min(abs(error), _OUTLIER * spread + 0.5), error), traffic["fitted_samples"] + 1.0
    # The wider that is, the less it says of the spread, which then shrinks only slowly.
    off = abs(error) + (1.0 - 1.0 / _LINE_SAMPLES) * spread * (high - low)
    sample["jitter"] = min(max(spread + (off - spread) / max(count / 2.0, 2.0), _LEAST_SPREAD), period / 4.0)
    # The gains of a least-squares line through `count` points.
    gain = error / (count * (count + 1.0))
    sample["period"] = max(period + 6.0 * gain / max((expected - traffic["last_arrival"]) / period, 1.0), 1.0)
    still_to_come = strayed and expected >= by
    sample["due"] = expected + (4.0 * count - 2.0) * gain + (0.0 if still_to_come else sample["period"])
    traffic["fitted_samples"] = min(count, _LINE_SAMPLES)
    return bool(strayed)


@inlined
def _judge(traffic: np.void, group: np.void, ratio: float, period: float) -> None:
    """A hit counts only as far as the period was `watched`: other samples may have come unseen in the rest."""
    watched, trust = min(traffic["idle_time"] / max(period - 1.0, 1.0), 1.0), traffic["periodic_probability"]
    _weigh(traffic, min(ratio, 1.0 / (1.0 - watched + TINY) ** 2))
    lost = trust * max(trust - traffic["periodic_probability"], 0.0)
    _count_surprises(traffic["period_breaks"], lost, trust * max(watched, lost), _LINE_SAMPLES)
    _count_surprises(group["period_breaks"], lost, trust * max(watched, lost), MEMORY)
    traffic["periodic_probability"] *= 1.0 - change_hazard(traffic, group)


@inlined
def _count_surprises(period_breaks: np.void, lost: float, watched: float, memory: float) -> None:
    period_breaks["watched"] = min(period_breaks["watched"] + watched, memory)
    rate = period_breaks["rate"] + (lost - watched * period_breaks["rate"]) / (
        period_breaks["watched"] + _LINE_SAMPLES / 3
    )
    period_breaks["rate"] = max(rate, TINY)
