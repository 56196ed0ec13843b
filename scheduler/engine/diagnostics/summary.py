"""A cell's counters, ages and learning as a frozen record, which is made between slots and may go to any thread."""

import enum
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scheduler.engine.diagnostics.lateness import expectations, overdue
from scheduler.engine.diagnostics.outages import outages
from scheduler.engine.estimators.bursts import CHANCE_DEVIATIONS
from scheduler.engine.estimators.liveness import is_dead
from scheduler.engine.limits.standing import Standing, standing_of
from scheduler.engine.state.arrays import State
from scheduler.engine.state.links import Links
from scheduler.engine.state.sources import FIXED, LEARN_SOURCE, Sources
from scheduler.engine.state.views import present
from scheduler.jit.kernel import Floats, Records, inlined, kernel

# A link is blamed for an age after this many failures in a row, or if it delivers less than this on every type.
_SEVERAL_FAILURES, _WEAK = 3, 0.25


@dataclass(frozen=True, eq=False)
class Summary:
    """Ages are those of the last slot, and leave the dead sources out."""

    counters: np.void  # see arrays.CELL_COUNTERS
    by_type: Records  # (types,) see arrays.TYPE_COUNTERS
    outages: Records  # (types,) see arrays.OUTAGE
    known_types: int  # the later ones are not granted, since the gateway has not heard of them
    grid_misses: int
    dual_costs: Floats  # (types,)
    sources: int
    dead_sources: int
    overdue_sources: int
    grants_in_flight: int
    feedback_delay: float
    living_weight: float
    living: Floats  # (groups,) how many
    age_sums: Floats  # (groups,)
    max_age: float
    mismatch: float  # the largest gap between a given probability and the observed one, less what chance explains
    deviation: float  # of the learned probabilities, weighted by their use
    quality_skill: float  # 0 to 1: the share of the squared error in predicting outcomes that measurements remove
    age_counts: Floats  # (groups up to 33, len(AGE_EDGES) + 1) from one slot in 16; the last row has all later groups
    age_count_sums: Floats
    limits: Standing


class Reason(enum.IntEnum):
    """Why a source is as old as it is."""

    WAITING = 1
    BAD_LINK = 2
    NOTHING_TO_SEND = 3
    DEAD_NLL = 4
    OVERDUE = 5


class StaleSource(NamedTuple):
    source_id: int
    group: int
    age: int
    reason: Reason


def summarize(state: State, dual_costs: Floats, grid_misses: int) -> Summary:
    living, age_sums = np.zeros((2, len(state.sources.groups)))
    fades = bool(state.quality.head["useful_regressions"][0] or state.links.head["bursty_states"][0])
    max_age, mismatch, deviation = _gather(state.sources, state.links, fades, state.scratch.ages, living, age_sums)
    models = state.quality.models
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
        quality_skill=float(models["gain"].clip(0).sum() / max(models["error"].sum(), 1.0)),
        age_counts=state.counters.age_counts[:, :-1].copy(),
        age_count_sums=state.counters.age_counts[:, -1].copy(),
        limits=standing_of(state),
    )


def stalest(state: State, count: int) -> list[StaleSource]:
    """Those furthest past what is expected of them come first."""
    sources = present(state)
    ages = np.maximum(1, state.clock["now"][0] - state.samples.rows["generation_time"][: len(sources)])
    expected, late = expectations(state)
    excess = ages / expected
    rows = np.argpartition(-excess, count)[:count] if count < len(ages) else np.arange(len(ages))
    return [
        StaleSource(
            int(sources["id"][row]),
            int(sources["group"][row]),
            int(ages[row]),
            Reason.OVERDUE if late[row] else _reason(state, row, ages[row]),
        )
        for row in sorted(rows.tolist(), key=lambda row: -excess[row])
    ]


def _reason(state: State, row: int, age: int) -> Reason:
    link, sample, group = state.links.liveness[row], state.samples.rows[row], state.sources.rows[row]["group"]
    alone = state.sources.groups[group]["learn"] == LEARN_SOURCE
    success = state.links.own_success[row] if alone else state.links.success[group]
    if is_dead(link):
        return Reason.DEAD_NLL
    if link["failures"] >= _SEVERAL_FAILURES:
        return Reason.BAD_LINK
    not_due = sample["periodic_weight"] > 0.5 and sample["due"] > state.clock["now"][0]
    if not_due or (
        state.samples.traffic_models[row]["queue_score"] < 0.5
        and 2 * (sample["emptied"] - sample["generation_time"]) > age
    ):
        return Reason.NOTHING_TO_SEND
    return Reason.BAD_LINK if success[state.counts > 0].max(initial=0) < _WEAK else Reason.WAITING


@kernel
def _gather(
    sources: Sources, links: Links, fades: bool, ages: Floats, living: Floats, age_sums: Floats
) -> tuple[float, float, float]:
    groups, max_age, mismatch, deviations, trials = sources.groups, 0.0, 0.0, 0.0, 0.0
    for row in range(sources.head[0]["count"]):
        group = sources.rows[row]["group"]
        if not is_dead(links.liveness[row]):
            living[group] += 1.0
            age_sums[group] += ages[row]
            max_age = max(max_age, ages[row])
            if groups[group]["learn"] == LEARN_SOURCE:
                deviations, trials = _add_deviations(links.own_evidence[row], deviations, trials)
    for group in range(len(groups)):
        if living[group] and groups[group]["learn"] == FIXED:
            for m, evidence in enumerate(links.evidence[group]):
                if evidence["trials"] >= 1.0:
                    gap = links.success[group, m] - evidence["acks"] / evidence["trials"]
                    # Where the scheduler can pick its moments, a link delivers more than its mean.
                    gap = gap if fades else abs(gap)
                    mismatch = max(mismatch, gap - CHANCE_DEVIATIONS * 0.5 / math.sqrt(evidence["trials"]))
        elif living[group] and groups[group]["learn"] != LEARN_SOURCE:
            deviations, trials = _add_deviations(links.evidence[group], deviations, trials)
    return max_age, mismatch, deviations / trials if trials else 0.0


@inlined
def _add_deviations(link: Records, deviations: float, trials: float) -> tuple[float, float]:
    for evidence in link:
        mean = (evidence["acks"] + 1.0) / (evidence["trials"] + 2.0)
        deviations += evidence["trials"] * math.sqrt(mean * (1.0 - mean) / (evidence["trials"] + 3.0))
        trials += evidence["trials"]
    return deviations, trials
