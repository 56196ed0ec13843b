"""Estimates a source's period, phase and jitter from its arrivals, and the probability that it is periodic at all.

These are the parameters of the model in periods.py, by which a source is granted soon after each sample. Samples arrive
at `due`, `due + period` and so on, each with an error of scale `jitter`. An arrival is only known to lie in a *window*:
later than `after` and no later than `by`. With a timestamp the window is one slot, and without one it is the time
between two grants. `emptied` is the latest slot in which a grant delivered a sample or found none. `due_before_emptied`
is the model's prior probability that the sample expected at `due` arrives by that slot. That sample is known to come
later, so its likelihood is conditioned on that.

`last_arrival` is the middle of the latest arrival's window, and `arrival_gap` is the time to it from the arrival
before. A first period comes from two such gaps, or from one. An alpha-beta filter then tracks phase and period, with
the gains of a least-squares line through `count` arrivals. With `error` for how much later than `expected` a sample
arrived,

    gain = error / (count × (count + 1))
    period ← period + 6 × gain / periods_elapsed
    due ← expected + (4 × count − 2) × gain + period

`fitted_samples` counts the arrivals behind the fit, and is 0 while there is no fit. A period is *given* if it is known
before any fit: it was declared in the settings that the source shares with its *group*, or restored from a checkpoint.

`periodic_probability` follows Bayes' rule, against the alternative that samples arrive at random. After each arrival it
is also lowered by the hazard that the source changes its traffic:

    odds ← odds × periodic_likelihood / random_likelihood
    periodic_probability ← periodic_probability × (1 − change_hazard)

A *break* is an arrival that lowers a high `periodic_probability`, and the hazard follows the rate of breaks. The *idle
time* counts the slots since the last arrival in which grants have shown that no new sample arrived.

Each function handles one source. `sample` and `traffic` are its SAMPLE and TRAFFIC_MODEL records of state/sampling.py,
and `group` is its group's GROUP record of state/sources.py. Times are in slots. TINY is a negligible positive value,
which keeps ratios finite and decaying values above 0.
`@stage` and `@inlined` both compile a function into the numba kernels that call it, and the second forces inlining.
"""

import math

import numpy as np

from scheduler.engine.estimators import periods
from scheduler.engine.estimators.links import MEMORY, TINY
from scheduler.jit.kernel import inlined, stage

# The periodic probability of a newly guessed period, and the least that Bayes' rule may leave, so that a few arrivals
# that fit can raise it again. The hazard is applied after this floor, and may take the probability below it.
_MIN_PERIODIC_PROBABILITY = 0.03
# A period that is less probable than this is replaced by a new guess when an arrival does not fit it. It is a tuned
# value: a higher one follows a change of period sooner, but loses a true period to a few event-driven samples.
_REPLACE_BELOW_PROBABILITY = 0.2

# The shortest period that is guessed, in slots. A shorter one is as good as a sample in every slot.
_SHORTEST_PERIOD = 2.0
# The most periods that a gap between observed arrivals is taken to span. A period that is so much shorter than the
# time between the source's grants would not help to time them.
_MAX_PERIODS_IN_GAP = 6
# A gap counts as a multiple of a period if it is off by less than this many slots, since times are rounded to slots.
_GAP_TOLERANCE = 1.0
# The jitter of a guessed period, as a share of the period, until the next arrival shows less. It is a tuned value: a
# higher one accepts a rougher guess, but takes an arrival that fits it as weaker evidence.
_GUESSED_JITTER_SHARE = 0.05
# The most jitter, as a share of the period, which keeps neighbouring arrivals apart.
_MAX_JITTER_SHARE = 0.25

# The most earlier arrivals behind the fit, so with the new arrival the filter's `count` is at most one more. It is also
# the most periods behind a source's own rate of breaks. They are few enough to follow a clock that drifts.
_FIT_SAMPLES = 12.0
# The arrivals that a guessed period counts as: the two ends of one gap.
_GUESSED_FIT_SAMPLES = 2
# The arrivals that a given period counts as. It is a third of a full fit, so arrivals soon correct it.
_GIVEN_FIT_SAMPLES = 4
# The error of an arrival is clipped at this many jitters, plus half a slot for rounding, so that an outlier moves the
# fit little.
_OUTLIER_JITTERS = 3.0
# The share of the jitter that remains after an arrival whose window is too wide to show its error.
_JITTER_DECAY = 1.0 - 1.0 / _FIT_SAMPLES
# The jitter averages half as many arrivals as the fit, and at least this many, so that no single arrival sets it.
_MIN_JITTER_SAMPLES = 2.0
# An idle time of more periods than this shows that an expected sample never arrived.
_MISSED_SAMPLE_PERIODS = 1.5
# The periods without a break that a rate of breaks starts from, so that one early break does not raise it to 1.
_PRIOR_WATCHED_PERIODS = 4.0


@inlined
def note_no_arrival(sample: np.void, traffic: np.void, time: int) -> None:
    """Update the model with the evidence that no sample arrived after `emptied` and up to `time`.

    The more surely a sample was expected in that time, the further the periodic probability falls, so a source that
    has left its period stops being granted by it. `due` moves on to the expected arrival that is nearest to `time`.
    """
    # This is the number of samples that the model expected in that time, so 1 minus it is the likelihood of none.
    expected = periods.expected_samples(sample, sample["emptied"], time)
    _apply_bayes_rule(traffic, 1.0 - expected)
    # `nearest_arrival` is the whole number of periods from `due` to the expected arrival nearest to `time`.
    sample["due"] += sample["period"] * max(periods.nearest_arrival(sample, time), 0.0)


@stage
def note_arrival(sample: np.void, traffic: np.void, group: np.void, after: float, by: float) -> None:
    """Update the model with a sample that arrived later than `after` and no later than `by`.

    The arrival refines the fit if there is one. Otherwise it starts a fit, from a given period or from a guess.
    """
    arrival = (after + by) / 2.0
    window = by - after
    # `sample_count` is 0 at the source's first arrival, which has no gap before it.
    gap = arrival - traffic["last_arrival"] if traffic["sample_count"] else 0.0
    if traffic["fitted_samples"]:
        # A probable period survives a sample that does not fit it, since that may be an alarm between regular ones.
        was_improbable = traffic["periodic_probability"] < _REPLACE_BELOW_PROBABILITY
        is_misfit = _update_fit(sample, traffic, group, after, by)
        if is_misfit and was_improbable:
            _guess_period(sample, traffic, gap, arrival, window)
    elif sample["period"] > 0.0:
        _start_given_period(sample, traffic, group, arrival, window)
    else:
        _guess_period(sample, traffic, gap, arrival, window)
    traffic["last_arrival"] = arrival
    traffic["arrival_gap"] = gap


@inlined
def _start_given_period(sample: np.void, traffic: np.void, group: np.void, arrival: float, window: float) -> None:
    """Start the fit of a given period, which lacks only its phase, from one `arrival`.

    `arrival` is the middle of that arrival's window, and `window` is the window's length.
    """
    traffic["fitted_samples"] = _GIVEN_FIT_SAMPLES
    # As after every arrival, allow for the probability that the source leaves its period before the next one.
    traffic["periodic_probability"] *= 1.0 - periods.change_hazard(traffic, group)
    sample["due"] = arrival + sample["period"]
    # A time that is uniform in the window lies a quarter of the window from its middle, on average.
    sample["jitter"] = max(sample["jitter"], window / 4.0)


@inlined
def _guess_period(sample: np.void, traffic: np.void, gap: float, arrival: float, window: float) -> None:
    """Start a new fit, at a low periodic probability, from the `gap` that ended with the `arrival`.

    `window` is the length of the time in which that arrival is known to lie. If the gaps give no period, the source is
    left without a fit.
    """
    period = _common_period(traffic, gap)
    sample["period"] = period
    sample["due"] = arrival + period
    sample["jitter"] = max(_GUESSED_JITTER_SHARE * period, window / 2.0)
    traffic["periodic_probability"] = _MIN_PERIODIC_PROBABILITY
    traffic["fitted_samples"] = _GUESSED_FIT_SAMPLES if period else 0


@inlined
def _common_period(traffic: np.void, gap: float) -> float:
    """The approximate greatest common divisor of `gap` and the gap before it, as a guess of the period.

    Samples may be overwritten unseen, so each gap may span several periods. A period cannot be shorter than the idle
    time. Without a common divisor the result is `gap` itself, or 0 if that is too short for a period.
    """
    previous_gap = traffic["arrival_gap"]
    shortest = max(traffic["idle_time"], _SHORTEST_PERIOD)
    most_periods = int(min(gap / shortest, _MAX_PERIODS_IN_GAP))
    for periods_in_gap in range(1, most_periods + 1):
        periods_in_previous = np.floor(previous_gap * periods_in_gap / gap + 0.5)
        remainder = previous_gap - periods_in_previous * gap / periods_in_gap
        if periods_in_previous >= 1.0 and abs(remainder) < _GAP_TOLERANCE:
            return float((gap + previous_gap) / (periods_in_gap + periods_in_previous))
    return gap if gap >= _SHORTEST_PERIOD else 0.0


@inlined
def _update_fit(sample: np.void, traffic: np.void, group: np.void, after: float, by: float) -> bool:
    """Compare an arrival between `after` and `by` with the nearest expected one, and update the whole model.

    Returns whether the arrival is a misfit: it is likelier at random, or an expected sample before it never came.
    """
    period = sample["period"]
    # This is the whole number of periods from `due` to the expected arrival that is nearest to the window's middle.
    nearest = periods.nearest_arrival(sample, (after + by) / 2.0)
    expected = sample["due"] + nearest * period
    jitter = sample["jitter"]
    if traffic["fitted_samples"] == _GUESSED_FIT_SAMPLES:
        # The jitter of a guess is only assumed, so the greatest error that this window allows replaces it if less.
        jitter = min(jitter, max(abs(after - expected), abs(by - expected)))

    # Each likelihood is the probability of an arrival within the window, under one of the two models. `t_cdf` is the
    # distribution function of an arrival's error in jitters, a Student's t, and `t_quantile` is its inverse.
    cdf_after = periods.t_cdf((after - expected) / jitter)
    cdf_by = periods.t_cdf((by - expected) / jitter)
    window_probability = cdf_by - cdf_after
    periodic_likelihood = window_probability
    if nearest == 0.0 and after >= sample["emptied"]:
        # This is the due sample, which is known not to have arrived by `emptied`.
        periodic_likelihood /= 1.0 - sample["due_before_emptied"]
    random_likelihood = min(max(by - after, 1.0) / period, 1.0)
    _update_periodic_probability(traffic, group, periodic_likelihood / random_likelihood, period)

    # The error is the median of the model's distribution within the window, clipped against outliers.
    median_error = jitter * periods.t_quantile((cdf_after + cdf_by) / 2.0)
    error = min(max(median_error, after - expected), by - expected)
    error = math.copysign(min(abs(error), _OUTLIER_JITTERS * jitter + 0.5), error)
    count = traffic["fitted_samples"] + 1.0
    _update_jitter(sample, jitter, error, window_probability, count)
    _update_period_and_due(sample, traffic, expected, error, count)
    traffic["fitted_samples"] = min(count, _FIT_SAMPLES)

    follows_missed_sample = traffic["idle_time"] > _MISSED_SAMPLE_PERIODS * period
    # The second factor lowers the bar for a wide window, since one of a whole period fits any phase.
    is_unlikely = periodic_likelihood < random_likelihood * (1.0 - random_likelihood)
    is_misfit = is_unlikely or follows_missed_sample
    if is_misfit and expected >= by:
        # An early misfit, such as an alarm, is not the expected sample. That one is still due.
        sample["due"] -= sample["period"]
    return bool(is_misfit)


@inlined
def _update_jitter(sample: np.void, jitter: float, error: float, window_probability: float, count: float) -> None:
    """Update the source's jitter, a running mean of the size of its errors, with the `count`-th arrival's `error`.

    A window that holds much of the model's distribution, `window_probability`, hides the true error. `jitter`, the
    value so far, stands in for the hidden part, so wide windows shrink the jitter only slowly.
    """
    deviation = abs(error) + _JITTER_DECAY * jitter * window_probability
    mean = jitter + (deviation - jitter) / max(count / 2.0, _MIN_JITTER_SAMPLES)
    # The floor keeps the model from taking arrival times for exact, since it divides errors by the jitter.
    sample["jitter"] = min(max(mean, periods.MIN_JITTER), _MAX_JITTER_SHARE * sample["period"])


@inlined
def _update_period_and_due(sample: np.void, traffic: np.void, expected: float, error: float, count: float) -> None:
    """Take one step of the module's alpha-beta filter, for the `count`-th arrival, `error` slots after `expected`."""
    gain = error / (count * (count + 1.0))
    periods_elapsed = max((expected - traffic["last_arrival"]) / sample["period"], 1.0)
    sample["period"] = max(sample["period"] + 6.0 * gain / periods_elapsed, 1.0)
    sample["due"] = expected + (4.0 * count - 2.0) * gain + sample["period"]


@inlined
def _update_periodic_probability(traffic: np.void, group: np.void, likelihood_ratio: float, period: float) -> None:
    """Update `periodic_probability` and the rates of breaks with one arrival, and then apply one period's hazard.

    `likelihood_ratio` is how much likelier the arrival is under the period than at random. A punctual sample proves
    little if other samples may have arrived unseen before it. So a heuristic caps the ratio by how much of the period
    was *watched*, which means that the source was seen to be idle in it. If none was watched, the cap is 1 and the
    arrival cannot raise the probability. The cap grows with the watched share, and has no practical effect at a share
    of 1.
    """
    watched_share = min(traffic["idle_time"] / max(period - 1.0, 1.0), 1.0)
    most_ratio = 1.0 / (1.0 - watched_share + TINY) ** 2
    prior = traffic["periodic_probability"]
    _apply_bayes_rule(traffic, min(likelihood_ratio, most_ratio))
    # An arrival counts as a fraction of a break: the amount by which it lowered the probability. Breaks and watched
    # periods are both weighted by `prior`, so that a period which was improbable anyway adds little to the rates.
    breaks = prior * max(prior - traffic["periodic_probability"], 0.0)
    watched = prior * max(watched_share, breaks)
    _update_break_rate(traffic["period_breaks"], breaks, watched, _FIT_SAMPLES)
    # The group's rate pools all of its sources, and averages over up to MEMORY periods, far more than a source's own.
    _update_break_rate(group["period_breaks"], breaks, watched, MEMORY)
    traffic["periodic_probability"] *= 1.0 - periods.change_hazard(traffic, group)


@inlined
def _apply_bayes_rule(traffic: np.void, likelihood_ratio: float) -> None:
    """Multiply the odds of `periodic_probability` by the `likelihood_ratio` of the period against random arrivals.

    The result has a floor, so that a period which was contradicted for a while can still recover.
    """
    prior = traffic["periodic_probability"]
    weighted = prior * max(likelihood_ratio, TINY)
    posterior = weighted / (weighted + 1.0 - prior)
    traffic["periodic_probability"] = max(posterior, _MIN_PERIODIC_PROBABILITY)


@inlined
def _update_break_rate(period_breaks: np.void, breaks: float, watched: float, memory: float) -> None:
    """Add `breaks` in `watched` periods to a running mean of the breaks a period, over at most `memory` periods.

    `period_breaks` is the record of a source or of its group. It holds that mean as `rate`, from which the change
    hazard follows, and the periods behind it as `watched`. `breaks` and `watched` are one arrival's, from 0 to 1.
    """
    period_breaks["watched"] = min(period_breaks["watched"] + watched, memory)
    excess_breaks = breaks - watched * period_breaks["rate"]
    rate = period_breaks["rate"] + excess_breaks / (period_breaks["watched"] + _PRIOR_WATCHED_PERIODS)
    period_breaks["rate"] = max(rate, TINY)
