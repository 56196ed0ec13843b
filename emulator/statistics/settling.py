"""How long a cell takes to settle, and whether a run's measured slots look as if it had."""

import math
from collections.abc import Sequence

import numpy as np

from emulator.radio.uplink import Uplink
from emulator.scenarios.scenario import Scenario
from emulator.statistics.group_shares import count_of
from emulator.statistics.summaries import GroupBatches
from scheduler.jit.kernel import Floats

# Twenty epochs, in which the dual costs settle.
_LEAST_WARMUP = 1000
# Some seconds of waiting. A cell that needs more is told so by the warning.
_MOST_WARMUP = 200_000
# A declared period needs one sample for its phase and one for the ages to follow. Any other is learned from several.
_DECLARED_PERIODS, _LEARNED_PERIODS = 3, 10
# Tries of each link, after which a source's best types are known.
_TRIES = 10
# Uplink slots in which the steering of limits settles. It starts on the safe side, so fewer would flatter it.
_STEERING_SLOTS = 8000

# A start stands out if its total age is this many standard errors from the later one's, and by this share of it.
# Batches are not quite independent, so fewer errors would raise false alarms.
_ERRORS, _NOTABLE = 5, 0.02
_LEAST_BATCHES = 8  # for a spread of the later half


def fitting_warmup(scenario: Scenario) -> int:
    """The default. It does not grow over the first event, which was put there to be measured."""
    periods = (
        devices.sample_period * (_DECLARED_PERIODS if declared and not scenario.radio.learn else _LEARNED_PERIODS)
        for devices, group in zip(scenario.devices, scenario.cell.groups, strict=True)
        for declared in [group.sample_period == devices.sample_period]
    )
    radio = scenario.radio
    uplink_slots = _learning_slots(scenario) + _STEERING_SLOTS * scenario.has_limits
    needed = max(*periods, uplink_slots * len(radio.tdd) / radio.tdd.count("u"))
    first_event = min((event.slot for event in radio.events if event.slot), default=_MOST_WARMUP)
    return max(_LEAST_WARMUP, min(math.ceil(needed), first_event, _MOST_WARMUP))


def _learning_slots(scenario: Scenario) -> float:
    cell = scenario.cell
    learners = sum(
        len(group.source_ids) if scenario.radio.learn or group.learn == "source" else group.learn == "group"
        for group in cell.groups
    )
    grants = min(sum(each.count for each in cell.channel_types), cell.max_grants or math.inf)
    return _TRIES * learners * len(cell.channel_types) / max(grants, 1)


def has_settled(uplink: Uplink, excess: Floats, limited: Sequence[GroupBatches]) -> bool:
    """`excess` is each batch's total age above the bound, as a share of the run's."""
    scenario = uplink.world.scenario
    # All ages start at 1, as if every source had just sampled.
    if uplink.warmup < uplink.world.air.groups["sample_period"].max() - 1:
        return False
    end = uplink.warmup + uplink.slots
    changes = scenario.replay or any(
        uplink.warmup <= slot < end for event in scenario.radio.events for slot in (event.slot, event.until) if slot
    )
    if changes or len(excess) < _LEAST_BATCHES:
        return True
    groups = scenario.cell.groups
    return not _age_drifts(excess) and not any(_tail_drifts(each, groups[each.group].limit_share) for each in limited)


def _age_drifts(excess: Floats) -> bool:
    """The first quarter is held against the second half."""
    early, late = excess[: len(excess) // 4], excess[len(excess) // 2 :]
    error = np.std(late, ddof=1) * math.sqrt(1 / len(early) + 1 / len(late))
    return bool(abs(early.mean() - late.mean()) > max(_ERRORS * error, _NOTABLE))


def _tail_drifts(group: GroupBatches, allowed: float) -> bool:
    """Whether the first quarter passes the limit too often, and far more often than the second half can explain."""
    parts = group.batches.shape[1]
    early = count_of(group._replace(batches=group.batches[:, : parts // 4], slots=group.slots // 4))
    late = count_of(group._replace(batches=group.batches[:, parts // 2 :], slots=group.slots // 2))
    # A quarter is half as long as a half, and so may stray further than that one's interval.
    return early.above > early.slots * max(allowed, 2 * late.interval()[1])
