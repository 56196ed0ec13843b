"""Builds the radio's arrays as they are before the first slot, and the records of sources that join."""

import math

import numpy as np

from emulator.radio import state
from emulator.radio.links import mean_sinr_table
from emulator.radio.state import FOREVER, Air
from emulator.scenarios.scenario import Scenario
from scheduler.jit.kernel import Records

# The measured slots are cut into so many batches, for a confidence interval by the method of batch means. That is
# enough for an interval, and few enough that each batch outlasts the correlation of the ages.
_BATCHES = 20

# The histogram of ages has a bin for each small age, and logarithmic bins beyond. All groups share so many exact bins,
# which bounds the memory. Up to 256 groups each get the most.
_EXACT_BINS_OF_ALL_GROUPS = 2**20
_MAX_EXACT_AGES = 4096
_FEWEST_EXACT_AGES = 64
# The width of the first logarithmic bin, in slots. With the most exact ages, each such bin spans 0.1% of its age.
_FIRST_BIN_SLOTS = 4.096


def new_sources(source_ids: list[int], groups: list[int], slot: int) -> Records:
    """SOURCE records, by rising id, for sources that join in `slot` with an age of 1. `groups` has each one's group."""
    sources = np.zeros(len(source_ids), state.SOURCE)
    sources["id"] = np.array(source_ids, np.uint64)
    sources["group"] = groups
    sources["joined"] = slot
    sources["left"] = FOREVER
    for name in ("generation_time", "known_generation_time", "last_grant", "last_reserved"):
        sources[name] = slot - 1
    return sources[sources["id"].argsort()]


def new_air(scenario: Scenario, seed: int, warmup: int, slots: int) -> Air:
    """The state before slot 0 of a run that has `warmup` slots and then `slots` measured ones."""
    cell = scenario.cell
    head = _new_head(scenario, seed, warmup, slots)
    group_count = len(cell.groups)
    type_count = len(cell.channel_types)
    source_ids = [source_id for group in cell.groups for source_id in group.source_ids]
    source_groups = [position for position, group in enumerate(cell.groups) for _ in group.source_ids]
    first_counts = [each.count for each in cell.channel_types]
    later_counts = [event.count or 0 for event in scenario.radio.events]
    most_instances = max(first_counts + later_counts)
    batch_count = min(_BATCHES, slots)
    return Air(
        head=head,
        sources=new_sources(source_ids, source_groups, 0),
        groups=_new_groups(scenario),
        channel_types=np.zeros(type_count, state.CHANNEL_TYPE),
        frame=np.array([kind == "u" for kind in scenario.radio.tdd], np.int64),
        success=np.array([group.success or (0.0,) * type_count for group in cell.groups]),
        rssi=np.full((group_count, type_count), np.nan),
        mean_sinr=mean_sinr_table(),
        forbidden=np.zeros((group_count, type_count), np.int64),
        last_use=np.full((type_count, most_instances), -1),
        last_reserved=np.full((type_count, most_instances), -1),
        pending=np.zeros(0, state.PENDING_OUTCOME),
        retries=np.zeros(0, state.RETRY),
        age_counts=np.zeros((_bin_count(head[0], warmup + slots), group_count), np.int64),
        batch_ages=np.zeros(batch_count),
        batches=np.zeros((batch_count, group_count), state.BATCH),
    )


def _bin_count(head: np.void, greatest_age: int) -> int:
    """The bins that the histogram needs for ages up to `greatest_age`."""
    exact_ages = int(head["exact_ages"])
    if greatest_age < exact_ages:
        return greatest_age + 1
    return exact_ages + int(math.log(greatest_age / exact_ages) / head["bin_width"]) + 1


def _new_head(scenario: Scenario, seed: int, warmup: int, slots: int) -> Records:
    """An array of one HEAD record, with the cell-wide settings and with its counters at 0."""
    radio = scenario.radio
    head = np.zeros(1, state.HEAD)
    for name, _ in state.HEAD_SETTINGS:
        head[name] = getattr(radio, name)
    head["seed"] = seed
    head["warmup"] = warmup
    head["slots"] = slots
    head["may_exceed_capacity"] = not scenario.keeps_capacity
    head["acks_only"] = radio.reports == "acks"
    head["quality"] = state.QUALITIES.index(radio.quality)
    head["age_limit"] = FOREVER if scenario.age_limit is None else min(scenario.age_limit, FOREVER)
    if radio.burst_slots is not None:
        # A burst ends when the state is drawn anew and comes out good. That must have the probability 1 / burst_slots.
        head["renewal_probability"] = 1 / (radio.burst_slots * (1 - radio.burst_share))
    bins_per_group = _EXACT_BINS_OF_ALL_GROUPS // len(scenario.cell.groups)
    head["exact_ages"] = np.clip(bins_per_group, _FEWEST_EXACT_AGES, _MAX_EXACT_AGES)
    head["bin_width"] = np.log(1 + _FIRST_BIN_SLOTS / head["exact_ages"])
    return head


def _new_groups(scenario: Scenario) -> Records:
    """A GROUP record for each group, with its settings and with its counters at 0."""
    groups = np.zeros(len(scenario.cell.groups), state.GROUP)
    devices = scenario.devices
    for name, _ in state.GROUP_SETTINGS:
        groups[name] = [getattr(each, name) or 0 for each in devices]
    groups["sampling"] = [state.SAMPLINGS.index(each.sampling) for each in devices]
    groups["weight"] = [group.weight for group in scenario.cell.groups]
    groups["age_limit"] = [group.age_limit or math.inf for group in scenario.cell.groups]
    return groups
