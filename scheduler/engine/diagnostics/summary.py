"""A cell's counters, ages and quality of learning as one frozen record, and the list of its stalest sources.

Both are made between slots, for status and metrics. They are copies, and may be handed to any thread.

A *cell* is the sources and channels of one base station, and a *channel type* is a set of equal channels. A *group* is
sources that share their settings and their *link*, which is a success probability for each type. The link is given
(FIXED), learned by the group (LEARN_GROUP), or learned by each source alone (LEARN_SOURCE). Its *evidence* is its
counts of ACKs and tries on each type. A source is *live* unless a long run of failures has labelled it dead, and
*overdue* if it has had no new sample for far longer than is usual for it. An *age limit* is an age that a source should
stay within. A `row` is a source's position in the arrays, and a `head` is the one record with a part's cell-wide
values.
"""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scheduler.engine.diagnostics.lateness import overdue, reference_ages
from scheduler.engine.diagnostics.outages import outages
from scheduler.engine.estimators.bursts import SIGNIFICANT_DEVIATIONS
from scheduler.engine.estimators.liveness import is_dead
from scheduler.engine.limits.standing import Standing, standing_of
from scheduler.engine.state.arrays import State
from scheduler.engine.state.links import Links
from scheduler.engine.state.sources import FIXED, LEARN_GROUP, LEARN_SOURCE, Sources
from scheduler.engine.state.views import present
from scheduler.jit.kernel import Floats, Records, inlined, kernel

# A source's age is blamed on its link after this many failures in a row. It is a tuned value: fewer would blame chance.
_BAD_LINK_FAILURES = 3
# It is also blamed on a link whose success probability is below this on every type. That is a tuned value too.
_BAD_LINK_SUCCESS = 0.25
# A source counts as periodic, or as a queue, if the estimator's weight for that is above one half.
_LIKELY = 0.5
# The standard deviation of one success or failure is at most this, which it reaches at a probability of one half.
_LARGEST_BERNOULLI_DEVIATION = 0.5


@dataclass(frozen=True, eq=False)
class Summary:
    """What status and metrics show of a cell. Ages are those of the last slot, and leave the dead sources out."""

    counters: np.void  # a CELL_COUNTERS record
    by_type: Records  # (types,) of TYPE_COUNTERS
    outages: Records  # (types,) of OUTAGE
    known_types: int  # how many channel types the gateway knows of; the later ones are not granted
    grid_misses: int  # how many epochs had costs outside the precomputed grid
    dual_costs: Floats  # (types,)
    sources: int
    dead_sources: int
    overdue_sources: int
    grants_in_flight: int
    feedback_delay: float  # the usual slots between a grant and its outcome
    living_weight: float  # the summed weight of the live sources
    living: Floats  # (groups,) the number of live sources
    age_sums: Floats  # (groups,) the summed age of the live sources
    max_age: float
    mismatch: float  # the largest gap between a given probability and the observed one, less what chance explains
    deviation: float  # the mean posterior standard deviation of the learned probabilities, weighted by their tries
    quality_skill: float  # 0 to 1: the share of the squared error in predicting outcomes that measurements remove
    # (groups up to 33, len(AGE_EDGES) + 1) histograms of the ages of one slot in 16. Later groups share the last row.
    age_counts: Floats
    age_count_sums: Floats  # the sum of the ages in each of those histograms
    limits: Standing  # how often each source with an age limit was above it, and whether the limit holds


class Reason(enum.IntEnum):
    """Why a source is as old as it is. On the wire each name follows the prefix `STALE_REASON_`."""

    WAITING = 1
    BAD_LINK = 2
    NOTHING_TO_SEND = 3
    DEAD = 4
    OVERDUE = 5


class StaleSource(NamedTuple):
    """One entry of the list of the stalest sources."""

    source_id: int
    group: int
    age: int
    reason: Reason


def summarize(state: State, dual_costs: Floats, grid_misses: int) -> Summary:
    """Copy the cell's counters, and compute its other figures from the state.

    `dual_costs` (types,) are the present prices of using each type for a slot. They and `grid_misses` are only passed
    on, since the state does not hold them.
    """
    living = np.zeros(len(state.sources.groups))
    age_sums = np.zeros(len(state.sources.groups))
    # Links are known to fade once channel measurements predict their outcomes (`useful_regressions` is not 0), or their
    # failures come in bursts (`bursty_states` is not 0).
    links_fade = bool(state.quality.head["useful_regressions"][0] or state.links.head["bursty_states"][0])
    # `scratch.ages` holds each source's expected age in the last slot. The call also fills `living` and `age_sums`.
    max_age, mismatch, deviation = _scan_cell(
        state.sources, state.links, links_fade, state.scratch.ages, living, age_sums
    )
    # These predict outcomes from channel measurements. `error` is the squared error that one would make without the
    # latest measurement, and `gain` is the part of it that the measurement removes.
    regressions = state.quality.models
    quality_skill = regressions["gain"].clip(0).sum() / max(regressions["error"].sum(), 1.0)
    return Summary(
        counters=state.counters.cell.copy()[0],
        by_type=state.counters.types.copy(),
        outages=outages(state),
        known_types=int(state.gateway["known_types"][0]),
        grid_misses=grid_misses,
        dual_costs=dual_costs.copy(),
        sources=int(state.sources.head["count"][0]),
        dead_sources=int(state.links.head["dead_sources"][0]),
        overdue_sources=int(overdue(state).sum()),
        grants_in_flight=int(state.grants.head["in_flight"][0]),
        feedback_delay=float(state.grants.head["delay"][0]),
        living_weight=float((living * state.sources.groups["weight"]).sum()),
        living=living,
        age_sums=age_sums,
        max_age=max_age,
        mismatch=mismatch,
        deviation=deviation,
        quality_skill=float(quality_skill),
        # The last column of a histogram holds the sum of its ages.
        age_counts=state.counters.age_counts[:, :-1].copy(),
        age_count_sums=state.counters.age_counts[:, -1].copy(),
        limits=standing_of(state),
    )


def stalest(state: State, count: int) -> list[StaleSource]:
    """Of the sources now in the cell, the `count` with the highest ratio of age to reference age, the highest first.

    Status lists them, each with the likely reason, so that an operator sees which sources need attention. A source's
    reference age is the lesser of its age limit and its sampling period, or else its usual gap between samples.
    """
    sources = present(state)
    # An age is the slots since the source's freshest delivered sample was generated.
    ages = np.maximum(1, state.clock["now"][0] - state.samples.rows["generation_time"][: len(sources)])
    expected_ages, is_overdue = reference_ages(state)
    ratios = ages / expected_ages
    rows = np.argpartition(-ratios, count)[:count] if count < len(ages) else np.arange(len(ages))
    listed = []
    for row in sorted(rows.tolist(), key=lambda row: -ratios[row]):
        reason = Reason.OVERDUE if is_overdue[row] else _reason(state, row, ages[row])
        listed.append(StaleSource(int(sources["id"][row]), int(sources["group"][row]), int(ages[row]), reason))
    return listed


def _reason(state: State, row: int, age: int) -> Reason:
    """The likeliest cause of the age of a source that is not overdue. It is a heuristic: the first rule that fits."""
    # This record holds the label of a dead source, and the source's `failures` in a row.
    liveness = state.links.liveness[row]
    if is_dead(liveness):
        return Reason.DEAD
    if liveness["failures"] >= _BAD_LINK_FAILURES:
        return Reason.BAD_LINK
    if _has_nothing_to_send(state, row, age):
        return Reason.NOTHING_TO_SEND
    group = state.sources.rows[row]["group"]
    is_learned_alone = state.sources.groups[group]["learn"] == LEARN_SOURCE
    success = state.links.own_success[row] if is_learned_alone else state.links.success[group]
    # Only the types that have any channels count.
    if success[state.counts > 0].max(initial=0) < _BAD_LINK_SUCCESS:
        return Reason.BAD_LINK
    return Reason.WAITING


def _has_nothing_to_send(state: State, row: int, age: int) -> bool:
    """Whether the source's next periodic sample is not due yet, or it had no new sample for over half of its age."""
    sample = state.samples.rows[row]
    # `periodic_weight` and `queue_score` run from 0 to 1. They say how far the source is taken to sample periodically,
    # and to send its oldest sample first. `due` is the slot in which its next periodic sample is expected.
    if sample["periodic_weight"] > _LIKELY and sample["due"] > state.clock["now"][0]:
        return True
    if state.samples.traffic_models[row]["queue_score"] >= _LIKELY:
        # A queue delivers old samples although newer ones are waiting.
        return False
    # `generation_time` is that of the freshest delivered sample, and `emptied` is the last slot in which the source was
    # found to have nothing newer.
    slots_without_sample = sample["emptied"] - sample["generation_time"]
    return bool(2 * slots_without_sample > age)


@kernel
def _scan_cell(
    sources: Sources, links: Links, links_fade: bool, ages: Floats, living: Floats, age_sums: Floats
) -> tuple[float, float, float]:
    """Count each group's live sources into `living`, and add their `ages` (sources,) into `age_sums`.

    Returns the `max_age`, `mismatch` and `deviation` of `Summary`. Links that no live source uses are left out.
    """
    groups = sources.groups
    max_age = 0.0
    mismatch = 0.0
    deviation_sum = 0.0
    trials = 0.0
    for row in range(sources.head[0]["count"]):
        if is_dead(links.liveness[row]):
            continue
        group = sources.rows[row]["group"]
        living[group] += 1.0
        age_sums[group] += ages[row]
        max_age = max(max_age, ages[row])
        if groups[group]["learn"] == LEARN_SOURCE:
            deviation_sum, trials = _add_deviations(links.own_evidence[row], deviation_sum, trials)
    for group in range(len(groups)):
        if living[group] and groups[group]["learn"] == FIXED:
            mismatch = max(mismatch, _mismatch(links.success[group], links.evidence[group], links_fade))
        elif living[group] and groups[group]["learn"] == LEARN_GROUP:
            deviation_sum, trials = _add_deviations(links.evidence[group], deviation_sum, trials)
    mean_deviation = deviation_sum / trials if trials else 0.0
    return max_age, mismatch, mean_deviation


@inlined
def _mismatch(given_success: Floats, link: Records, links_fade: bool) -> float:
    """The largest gap, over the types, between a link's given probability and its ACK ratio, less the sampling error.

    It tells an operator that the configured probabilities are wrong. The sampling error is SIGNIFICANT_DEVIATIONS
    standard deviations. Where links fade, only an ACK ratio below the given probability counts: the scheduler then
    picks good moments, so a link delivers more than its mean.
    """
    largest = 0.0
    for channel_type, evidence in enumerate(link):
        if evidence["trials"] >= 1.0:
            gap = given_success[channel_type] - evidence["acks"] / evidence["trials"]
            if not links_fade:
                gap = abs(gap)
            sampling_error = SIGNIFICANT_DEVIATIONS * _LARGEST_BERNOULLI_DEVIATION / math.sqrt(evidence["trials"])
            largest = max(largest, gap - sampling_error)
    return largest


@inlined
def _add_deviations(link: Records, deviation_sum: float, trials: float) -> tuple[float, float]:
    """Add one link's types to two running sums, and return both: Σ tries × standard deviation, and Σ tries.

    The standard deviation is that of the Beta posterior of the success probability, from a uniform prior.
    """
    for evidence in link:
        mean = (evidence["acks"] + 1.0) / (evidence["trials"] + 2.0)
        deviation = math.sqrt(mean * (1.0 - mean) / (evidence["trials"] + 3.0))
        deviation_sum += evidence["trials"] * deviation
        trials += evidence["trials"]
    return deviation_sum, trials
