"""What a cell has come to know, as plain arrays: for reading, and for starting again after a restart."""

import numpy as np

from scheduler.engine.beliefs.links import posterior_mean
from scheduler.engine.beliefs.outages import HEALTHY_STREAK
from scheduler.engine.state.arrays import State
from scheduler.engine.state.layout import (
    Definition,
    Members,
    dead,
    learned_alone,
    new_state,
    present,
    refresh_estimates,
)
from scheduler.messages import Snapshot
from scheduler.solver.kernel import Floats, Ints


def _links(state: State) -> Ints:
    groups = len(state.sources.groups)
    return np.concatenate((np.arange(groups), groups + learned_alone(state)))


def take_snapshot(state: State, dual_costs: Floats) -> Snapshot:
    sources, evidence = present(state), state.links.evidence.take(_links(state), axis=0)
    return Snapshot(
        dual_costs=dual_costs.copy(),
        source_ids=sources["id"].copy(),
        groups=sources["group"].astype(np.int64),
        ages=np.maximum(1, state.clock["now"][0] - state.samples.rows["birth"][: len(sources)]),
        dead=dead(state),
        estimates=posterior_mean(evidence["acks"], evidence["trials"]).astype(np.float32, copy=False),
        trials=evidence["trials"].copy(),
    )


def restored(definition: Definition, snapshot: Snapshot) -> State:
    state = new_state(definition, Members(snapshot.source_ids, snapshot.groups))
    count, links, evidence = len(snapshot.ages), _links(state), state.links.evidence
    state.samples.rows["birth"][:count] = state.samples.rows["emptied"][:count] = -snapshot.ages
    state.scratch.ages[:count] = snapshot.ages
    state.links.rows["dead_since"][:count][snapshot.dead] = 0
    state.links.rows["streak"][:count] = HEALTHY_STREAK
    state.links.head["dead_sources"] = snapshot.dead.sum()
    evidence["acks"][links] = np.clip(snapshot.estimates * (snapshot.trials + 2) - 1, 0, snapshot.trials)
    evidence["trials"][links] = snapshot.trials
    refresh_estimates(state)
    return state
