"""Copying what a cell has learned into plain arrays, and building a state from them again.

A *cell* is the sources and channels of one base station, and a *group* is sources that share their settings and link. A
link's estimates are its success probability on each channel type, and belong to a group or to one source that is
*learned alone*. A *dual cost* is the price of using a channel type for a slot. A source is labelled *dead* after an
improbably long run of failures. Its *multiplier* is the learned correction to how urgently it is served under its *age
limit*, an age that it should stay within.

A `Snapshot` holds the sources, their ages, the link estimates and the dual costs. A `Checkpoint` adds the other
estimates that are kept over a restart. Its fields are stored by name, so they keep these names:

    sampling    (7, sources)   the fields of each source's traffic model that are listed below
    surprises   (2, groups)    a group's `period_breaks`: the `rate` of samples outside their period, and the number of
                               periods `watched`
    margins     (groups,)      the mean of the logarithmic multipliers with which a group's age limits are held
"""

import numpy as np

from scheduler.engine import layout
from scheduler.engine.estimators.links import posterior_mean
from scheduler.engine.estimators.liveness import resume_liveness
from scheduler.engine.layout import Definition, Members
from scheduler.engine.state import views
from scheduler.engine.state.arrays import State
from scheduler.jit.kernel import Floats, Singles
from scheduler.model.messages import Checkpoint, Snapshot

# The rows of `Checkpoint.sampling`, in stored order. The phase of a period is left out, since a restart loses the time.
# The rows are a source's sampling period and the jitter around it, the probability that it is periodic, its configured
# period, its mean time without a new sample, the delay until a sample can be sent, and the evidence that it queues its
# samples.
_STORED_SAMPLE_FIELDS = ("period", "jitter")
_STORED_TRAFFIC_FIELDS = ("periodic_probability", "declared_period", "mean_idle_time", "latency", "queue_score")


def take_snapshot(state: State, dual_costs: Floats) -> Snapshot:
    """A copy of the cell's sources, ages and link estimates, as of its last slot.

    Users and recordings read it, and `restored` resumes from it. The estimates have a row for each group, and then one
    for each source that is learned alone.
    """
    sources = views.present(state)
    # A source's age is the slots since its freshest delivered sample was generated.
    generation_times = state.samples.rows["generation_time"][: len(sources)]
    # These are each link's counts of ACKs and tries, from which the estimates are the Beta posterior's mean.
    evidence = views.link_rows(state, state.links.evidence, state.links.own_evidence)
    return Snapshot(
        dual_costs=dual_costs.copy(),
        source_ids=sources["id"].copy(),
        groups=sources["group"].astype(np.int64),
        ages=np.maximum(1, state.clock["now"][0] - generation_times),
        dead=views.dead(state),
        estimates=posterior_mean(evidence["acks"], evidence["trials"]).astype(np.float32, copy=False),
        trials=evidence["trials"].copy(),
    )


def take_checkpoint(state: State, dual_costs: Floats) -> Checkpoint:
    """A snapshot together with further estimates, which the server stores so that the cell survives a restart."""
    period_breaks = state.sources.groups["period_breaks"]
    return Checkpoint(
        **vars(take_snapshot(state, dual_costs)),
        sampling=np.array(_stored_sampling_fields(state)),
        surprises=np.array([period_breaks["rate"], period_breaks["watched"]]),
        margins=_mean_multipliers(state),
    )


def _stored_sampling_fields(state: State) -> list[Singles]:
    """A writable view (sources,) into the state for each row of `Checkpoint.sampling`."""
    count = views.source_count(state)
    sample_fields = [state.samples.rows[name][:count] for name in _STORED_SAMPLE_FIELDS]
    traffic_fields = [state.samples.traffic_models[name][:count] for name in _STORED_TRAFFIC_FIELDS]
    return sample_fields + traffic_fields


def _mean_multipliers(state: State) -> Floats:
    """Each group's mean of its sources' age-limit multipliers, or 0 for an empty group.

    The mean is enough to restart from, since a source learns its own multiplier again once its age has passed its limit
    a few times.
    """
    group_of_source = views.present(state)["group"]
    groups = len(state.sources.groups)
    multipliers = state.limits.controls["multiplier"][: len(group_of_source)]
    sums = np.bincount(group_of_source, weights=multipliers, minlength=groups)
    counts = np.bincount(group_of_source, minlength=groups)
    means: Floats = sums / np.maximum(counts, 1)
    return means


def restored(definition: Definition, snapshot: Snapshot) -> State:
    """A new state that resumes from a snapshot or a checkpoint, as after a restart of the server.

    `definition` holds the cell's settings. Grants whose outcomes had not been reported are forgotten.
    """
    state = layout.new_state(definition, Members(snapshot.source_ids, snapshot.groups))
    count = len(snapshot.ages)
    # The new clock starts at 0, so a sample of age a was generated at the time −a. That is also taken for `emptied`,
    # the last slot in which the source was known to hold no newer sample.
    state.samples.rows["generation_time"][:count] = -snapshot.ages
    state.samples.rows["emptied"][:count] = -snapshot.ages
    # The summary reads these ages, which the slot function writes from the next slot on.
    state.scratch.ages[:count] = snapshot.ages
    # The dead sources are labelled dead again, so that they get only occasional grants.
    resume_liveness(state.links.liveness[:count], snapshot.dead)
    state.links.head["dead_sources"] = snapshot.dead.sum()
    _restore_link_estimates(state, snapshot)
    if isinstance(snapshot, Checkpoint):
        for field, stored in zip(_stored_sampling_fields(state), snapshot.sampling, strict=True):
            field[:] = stored
        period_breaks = state.sources.groups["period_breaks"]
        period_breaks["rate"], period_breaks["watched"] = snapshot.surprises
        state.limits.controls["multiplier"][:count] = snapshot.margins[snapshot.groups]
    return state


def _restore_link_estimates(state: State, snapshot: Snapshot) -> None:
    """Recover each link's counts of ACKs and tries. The groups' rows come first, and then the sources' own."""
    links = state.links
    groups = len(state.sources.groups)
    # This inverts the posterior mean, estimate = (acks + 1) / (trials + 2).
    acks = np.clip(snapshot.estimates * (snapshot.trials + 2) - 1, 0, snapshot.trials)
    links.evidence["acks"] = acks[:groups]
    links.evidence["trials"] = snapshot.trials[:groups]
    alone = views.learned_alone(state)
    if len(alone):
        links.own_evidence["acks"][alone] = acks[groups:]
        links.own_evidence["trials"][alone] = snapshot.trials[groups:]
    # This recomputes from the counts the success probabilities by which sources are scheduled.
    layout.refresh_estimates(state)
