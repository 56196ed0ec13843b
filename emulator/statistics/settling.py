"""How long a cell needs to reach its steady state, and whether a run's measured slots look as if it had.

Both are heuristics. The test compares the first quarter of the run's *batches*, which are equal parts of the measured
slots, with the second half.
"""

import math
from collections.abc import Sequence

import numpy as np

from emulator.radio.uplink import Uplink
from emulator.scenarios.scenario import Scenario
from emulator.statistics.group_shares import GroupBatches, count_of
from scheduler.jit.kernel import Floats

# The dual costs settle within this time, which is twenty epochs.
_MIN_WARMUP_SLOTS = 1000
# This takes some seconds to play. If a cell needs more, the user is warned that the run had not settled.
_MAX_WARMUP_SLOTS = 200_000
# The periods that a group with a declared period needs: its phase is found from one sample, and then the ages follow.
_WARMUP_PERIODS_IF_DECLARED = 3
# The periods that any other group needs, because its period is learned from several samples.
_WARMUP_PERIODS_IF_LEARNED = 10
# The transmissions on each link after which a source's best channel types are known.
_TRIES_PER_LINK = 10
# The uplink slots in which the multipliers of age limits settle. They start on the safe side, so a shorter warm-up
# would make the limits look better than they are in the long run.
_LIMIT_CONTROL_SLOTS = 8000

# The total age has drifted if its early mean is this many standard errors from its late mean. Batches are not quite
# independent, so a lower value would raise false alarms.
_MIN_DRIFT_STANDARD_ERRORS = 5
# The drift must also be this share of the total age. A smaller one is not worth a warning.
_MIN_DRIFT_SHARE = 0.02
# With fewer batches, the second half is too short to estimate a standard error.
_MIN_BATCHES = 8
# The time above a limit has drifted if its early share is this multiple of the upper end of the late share's interval.
# The first quarter is half as long as the second half, so it may stray beyond that interval by chance.
_TAIL_DRIFT_FACTOR = 2


def default_warmup(scenario: Scenario) -> int:
    """The slots that the scenario needs to settle.

    Beyond its minimum the warm-up does not grow past the first event, because the user put that there to be measured.
    """
    radio = scenario.radio
    uplink_slots = _link_learning_slots(scenario)
    if scenario.has_limits:
        uplink_slots += _LIMIT_CONTROL_SLOTS
    control_slots = uplink_slots * len(radio.tdd) / radio.tdd.count("u")
    needed = math.ceil(max(_period_learning_slots(scenario), control_slots))
    first_event = min((event.slot for event in radio.events if event.slot), default=_MAX_WARMUP_SLOTS)
    return max(_MIN_WARMUP_SLOTS, min(needed, first_event, _MAX_WARMUP_SLOTS))


def has_settled(uplink: Uplink, excess_shares: Floats, limited_groups: Sequence[GroupBatches]) -> bool:
    """Whether the run shows no sign that its warm-up was too short.

    `excess_shares` is each batch's total age less the bound, as a share of the run's total age.
    """
    # All ages start at 1, as if every source had just sampled. That shows until the longest period has passed.
    if uplink.warmup < uplink.world.air.groups["sample_period"].max() - 1:
        return False
    if _changes_while_measured(uplink) or len(excess_shares) < _MIN_BATCHES:
        # A drift could not be told from the scenario's own changes, or from noise.
        return True
    if _total_age_drifts(excess_shares):
        return False
    groups = uplink.world.scenario.cell.groups
    return not any(_time_above_limit_drifts(each, groups[each.group].limit_share) for each in limited_groups)


def _period_learning_slots(scenario: Scenario) -> float:
    """The slots until the scheduler knows the period and phase of every group."""
    slots = 0.0
    for devices, group in zip(scenario.devices, scenario.cell.groups, strict=True):
        is_declared = group.sample_period == devices.sample_period and not scenario.radio.learn
        periods = _WARMUP_PERIODS_IF_DECLARED if is_declared else _WARMUP_PERIODS_IF_LEARNED
        slots = max(slots, devices.sample_period * periods)
    return slots


def _link_learning_slots(scenario: Scenario) -> float:
    """The uplink slots that it takes to try every link whose success probability is learned."""
    cell = scenario.cell
    learners = 0
    for group in cell.groups:
        if scenario.radio.learn or group.learn == "source":
            learners += len(group.source_ids)
        elif group.learn == "group":
            learners += 1
    grants_per_slot = min(sum(each.count for each in cell.channel_types), cell.max_grants or math.inf)
    return _TRIES_PER_LINK * learners * len(cell.channel_types) / max(grants_per_slot, 1)


def _changes_while_measured(uplink: Uplink) -> bool:
    """Whether a trace is replayed, or an event begins or ends in the measured slots."""
    scenario = uplink.world.scenario
    if scenario.replay:
        return True
    event_slots = [slot for event in scenario.radio.events for slot in (event.slot, event.until) if slot]
    return any(uplink.warmup <= slot < uplink.warmup + uplink.slots for slot in event_slots)


def _total_age_drifts(excess_shares: Floats) -> bool:
    """Whether the first quarter's mean differs from the second half's by more than noise explains."""
    early = excess_shares[: len(excess_shares) // 4]
    late = excess_shares[len(excess_shares) // 2 :]
    standard_error = np.std(late, ddof=1) * math.sqrt(1 / len(early) + 1 / len(late))
    drift = abs(early.mean() - late.mean())
    return bool(drift > max(_MIN_DRIFT_STANDARD_ERRORS * standard_error, _MIN_DRIFT_SHARE))


def _time_above_limit_drifts(group: GroupBatches, allowed_share: float) -> bool:
    """Whether the first quarter is above the limit for longer than is allowed, and far longer than later on."""
    batch_count = group.batches.shape[1]
    early = count_of(group._replace(batches=group.batches[:, : batch_count // 4], slots=group.slots // 4))
    late = count_of(group._replace(batches=group.batches[:, batch_count // 2 :], slots=group.slots // 2))
    _, late_share_high = late.interval()
    return early.slots_above > early.slots * max(allowed_share, _TAIL_DRIFT_FACTOR * late_share_high)
