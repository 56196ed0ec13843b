"""What a cell has come to know, as plain arrays: for reading, and for starting again after a restart."""

import numpy as np

from scheduler.engine import layout
from scheduler.engine.estimators.links import posterior_mean
from scheduler.engine.estimators.liveness import resume_liveness
from scheduler.engine.layout import Definition, Members
from scheduler.engine.state import views
from scheduler.engine.state.arrays import State
from scheduler.jit.kernel import Floats
from scheduler.model.messages import Checkpoint, Snapshot

# What a checkpoint keeps of each source's samples, in stored order. A phase would not outlast the restart.
_OF_SAMPLE, _OF_TRAFFIC_MODEL = (
    ("period", "jitter"),
    ("periodic_probability", "declared_period", "mean_idle_time", "latency", "queue_score"),
)


def take_snapshot(state: State, dual_costs: Floats) -> Snapshot:
    sources, evidence = views.present(state), views.link_rows(state, state.links.evidence, state.links.own_evidence)
    return Snapshot(
        dual_costs=dual_costs.copy(),
        source_ids=sources["id"].copy(),
        groups=sources["group"].astype(np.int64),
        ages=np.maximum(1, state.clock["now"][0] - state.samples.rows["generation_time"][: len(sources)]),
        dead=views.dead(state),
        estimates=posterior_mean(evidence["acks"], evidence["trials"]).astype(np.float32, copy=False),
        trials=evidence["trials"].copy(),
    )


def take_checkpoint(state: State, dual_costs: Floats) -> Checkpoint:
    count, (rows, traffic_models), surprises = (
        views.source_count(state),
        state.samples,
        state.sources.groups["period_breaks"],
    )
    sampling = [
        *(rows[name][:count] for name in _OF_SAMPLE),
        *(traffic_models[name][:count] for name in _OF_TRAFFIC_MODEL),
    ]
    return Checkpoint(
        **vars(take_snapshot(state, dual_costs)),
        sampling=np.array(sampling),
        surprises=np.array([surprises["rate"], surprises["watched"]]),
        margins=_mean_multipliers(state),
    )


def _mean_multipliers(state: State) -> Floats:
    """For each group. A source learns its own again within a few violations."""
    groups = views.present(state)["group"]
    group_count = len(state.sources.groups)
    sums = np.bincount(groups, state.limits.controls["multiplier"][: len(groups)], group_count)
    means: Floats = sums / np.maximum(np.bincount(groups, minlength=group_count), 1)
    return means


def restored(definition: Definition, snapshot: Snapshot) -> State:
    state = layout.new_state(definition, Members(snapshot.source_ids, snapshot.groups))
    count, groups, links = len(snapshot.ages), len(definition.groups), state.links
    (rows, traffic_models), surprises = state.samples, state.sources.groups["period_breaks"]
    rows["generation_time"][:count] = rows["emptied"][:count] = -snapshot.ages
    state.scratch.ages[:count] = snapshot.ages
    resume_liveness(links.liveness[:count], snapshot.dead)
    links.head["dead_sources"] = snapshot.dead.sum()
    acks = np.clip(snapshot.estimates * (snapshot.trials + 2) - 1, 0, snapshot.trials)
    links.evidence["acks"], links.evidence["trials"] = acks[:groups], snapshot.trials[:groups]
    if len(alone := views.learned_alone(state)):
        links.own_evidence["acks"][alone], links.own_evidence["trials"][alone] = acks[groups:], snapshot.trials[groups:]
    layout.refresh_estimates(state)
    if isinstance(snapshot, Checkpoint):
        columns = *(rows[name] for name in _OF_SAMPLE), *(traffic_models[name] for name in _OF_TRAFFIC_MODEL)
        for column, stored in zip(columns, snapshot.sampling, strict=True):
            column[:count] = stored
        surprises["rate"], surprises["watched"] = snapshot.surprises
        state.limits.controls["multiplier"][:count] = snapshot.margins[snapshot.groups]
    return state
