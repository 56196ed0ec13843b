"""A cell's counters, ages and learning as a frozen record, which is made between slots and may go to any thread."""

import math
from dataclasses import dataclass

import numpy as np

from scheduler.engine.state import FIXED, LEARN_SOURCE, LONG_AGO, Links, Sources, State
from scheduler.solver.kernel import Floats, Records, inlined, kernel

# A cell can have thousands of links, and none of them should stand out by chance.
_CHANCE_DEVIATIONS = 4.0


@dataclass(frozen=True, eq=False)
class Summary:
    """Ages are those of the last slot, and leave the dead sources out."""

    counters: np.void  # see state.CELL_COUNTERS
    by_type: Records  # (types,) see state.TYPE_COUNTERS
    grid_misses: int
    dual_costs: Floats  # (types,)
    sources: int
    dead_sources: int
    grants_in_flight: int
    feedback_delay: float
    living_weight: float
    living: Floats  # (groups,) how many
    age_sums: Floats  # (groups,)
    max_age: float
    mismatch: float  # the largest gap between a given probability and the observed one, less what chance explains
    deviation: float  # of the learned probabilities, weighted by their use


def summarize(state: State, dual_costs: Floats, grid_misses: int) -> Summary:
    living, age_sums = np.zeros((2, len(state.sources.groups)))
    max_age, mismatch, deviation = _gather(state.sources, state.links, state.scratch.ages, living, age_sums)
    return Summary(
        counters=state.counters.cell.copy()[0],
        by_type=state.counters.types.copy(),
        grid_misses=grid_misses,
        dual_costs=dual_costs.copy(),
        sources=int(state.sources.head["count"][0]),
        dead_sources=int(state.links.head["dead_sources"][0]),
        grants_in_flight=int(state.grants.head["in_flight"][0]),
        feedback_delay=float(state.grants.head["delay"][0]),
        living_weight=float((living * state.sources.groups["weight"]).sum()),
        living=living,
        age_sums=age_sums,
        max_age=max_age,
        mismatch=mismatch,
        deviation=deviation,
    )


@kernel
def _gather(
    sources: Sources, links: Links, ages: Floats, living: Floats, age_sums: Floats
) -> tuple[float, float, float]:
    groups, max_age, mismatch, deviations, trials = sources.groups, 0.0, 0.0, 0.0, 0.0
    for row in range(sources.head[0]["count"]):
        group = sources.rows[row]["group"]
        if links.rows[row]["dead_since"] == LONG_AGO:
            living[group] += 1.0
            age_sums[group] += ages[row]
            max_age = max(max_age, ages[row])
            if groups[group]["learn"] == LEARN_SOURCE:
                deviations, trials = _add_deviations(links.evidence[len(groups) + row], deviations, trials)
    for group in range(len(groups)):
        if living[group] and groups[group]["learn"] == FIXED:
            for m, evidence in enumerate(links.evidence[group]):
                if evidence["trials"] >= 1.0:
                    gap = abs(evidence["acks"] / evidence["trials"] - links.success[group, m])
                    mismatch = max(mismatch, gap - _CHANCE_DEVIATIONS * 0.5 / math.sqrt(evidence["trials"]))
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
