"""The radio's arrays as they are before the first slot, and a source's as it joins."""

import math

import numpy as np

from emulator.radio import state
from emulator.radio.links import mean_sinr_table
from emulator.radio.state import FOREVER, Air
from emulator.scenarios.scenario import Scenario
from scheduler.jit.kernel import Records

# Enough parts for a confidence interval, and few enough that each outlasts the memory of the ages.
_BATCHES = 20


def new_sources(source_ids: list[int], groups: list[int], slot: int) -> Records:
    sources = np.zeros(len(source_ids), state.SOURCE)
    sources["id"], sources["group"] = np.array(source_ids, np.uint64), groups
    sources["joined"], sources["left"] = slot, FOREVER
    sources["birth"] = sources["known_birth"] = sources["last_grant"] = sources["last_reserved"] = slot - 1
    return sources[sources["id"].argsort()]


def new_air(scenario: Scenario, seed: int, warmup: int, slots: int) -> Air:
    cell, radio, head = scenario.cell, scenario.radio, _new_head(scenario, seed, warmup, slots)
    groups, types = _new_groups(scenario), len(cell.channel_types)
    listed = [(source, position) for position, group in enumerate(cell.groups) for source in group.source_ids]
    most = max([each.count for each in cell.channel_types] + [event.count or 0 for event in radio.events])
    exact, oldest = int(head["exact_ages"][0]), warmup + slots
    bins = oldest if oldest < exact else exact + int(math.log(oldest / exact) / head["bin_width"][0])
    return Air(
        head=head,
        sources=new_sources([source for source, _ in listed], [group for _, group in listed], 0),
        groups=groups,
        channel_types=np.zeros(types, state.CHANNEL_TYPE),
        frame=np.array([kind == "u" for kind in radio.tdd], np.int64),
        success=np.array([group.success or (0.0,) * types for group in cell.groups]),
        rssi=np.full((len(groups), types), np.nan),
        mean_sinr=mean_sinr_table(),
        forbidden=np.zeros((len(groups), types), np.int64),
        last_use=np.full((types, most), -1),
        last_reserved=np.full((types, most), -1),
        waiting=np.zeros(0, state.WAITING),
        retries=np.zeros(0, state.RETRY),
        age_counts=np.zeros((bins + 1, len(groups)), np.int64),
        batch_ages=np.zeros(min(_BATCHES, slots)),
        batches=np.zeros((min(_BATCHES, slots), len(groups)), state.BATCH),
    )


def _new_head(scenario: Scenario, seed: int, warmup: int, slots: int) -> Records:
    radio, head = scenario.radio, np.zeros(1, state.HEAD)
    for name, _ in state.HEAD_SETTINGS:
        head[name] = getattr(radio, name)
    head["seed"], head["warmup"], head["slots"] = seed, warmup, slots
    head["overbooks"], head["acks_only"] = not scenario.keeps_capacity, radio.reports == "acks"
    head["quality"] = state.QUALITIES.index(radio.quality)
    head["age_limit"] = FOREVER if scenario.age_limit is None else min(scenario.age_limit, FOREVER)
    if radio.burst_slots is not None:
        head["renewal"] = 1 / (radio.burst_slots * (1 - radio.burst_share))
    # Up to 256 groups, ages are counted exactly below 4096 and in steps of 0.1% beyond. More groups share that memory.
    head["exact_ages"] = np.clip(2**20 // len(scenario.cell.groups), 64, 4096)
    head["bin_width"] = np.log(1 + 4.096 / head["exact_ages"])
    return head


def _new_groups(scenario: Scenario) -> Records:
    groups = np.zeros(len(scenario.cell.groups), state.GROUP)
    devices = scenario.devices
    for name, _ in state.GROUP_SETTINGS:
        groups[name] = [getattr(each, name) or 0 for each in devices]
    groups["sampling"] = [state.SAMPLINGS.index(each.sampling) for each in devices]
    groups["weight"] = [group.weight for group in scenario.cell.groups]
    groups["age_limit"] = [group.age_limit or math.inf for group in scenario.cell.groups]
    return groups
