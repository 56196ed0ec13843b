"""What a source has to send.

Each source has an endless row of samples, whose times follow from the seed. Its queue is the part of that row from
the cursor `oldest` up to the cursor `coming`. A full queue drops its oldest sample, so a queue of one holds the latest.
The cursors catch up only when the source is granted.
"""

import math

import numpy as np

from emulator.radio import draws
from emulator.radio.draws import draw
from emulator.radio.state import ABSENT, FOREVER, POLLED, RANDOM, STUCK
from scheduler.jit.kernel import inlined, stage

NOTHING = -FOREVER
# A drifting period swings once around its mean in so many samples.
_DRIFT_SAMPLES = 500


@stage
def offered_birth(seed: int, slot: int, source: np.void, group: np.void) -> int:
    """The birth of the sample that the source would send in `slot`, or NOTHING."""
    sampling = group["sampling"]
    if sampling == ABSENT or slot < source["dry_until"]:
        return NOTHING
    if sampling == STUCK or slot < source["stuck_until"]:
        return int(source["birth"])
    ready = slot - int(group["sample_latency"])
    if sampling == POLLED and group["sample_period"] == 1.0:
        return ready
    oldest, coming = source["oldest"], source["coming"]
    if coming["number"] == 0:
        _start(seed, source, group)
    while _birth(seed, source, group, coming) <= ready:
        _step(seed, source, group, coming)
    while coming["number"] - oldest["number"] > group["queue"]:
        _step(seed, source, group, oldest)
    if oldest["number"] < coming["number"]:
        return _birth(seed, source, group, oldest)
    return int(source["birth"]) if sampling == POLLED else NOTHING


@inlined
def hand_over(seed: int, slot: int, source: np.void, group: np.void) -> None:
    """Take the sample that was offered in `slot` off the queue. A polled or stuck source keeps it."""
    if group["sampling"] != POLLED and group["sampling"] != STUCK and slot >= source["stuck_until"]:
        _step(seed, source, group, source["oldest"])


@inlined
def _start(seed: int, source: np.void, group: np.void) -> None:
    """Only a polled source brings along a sample from before it joined."""
    coming, period, phase = source["coming"], group["sample_period"], draw(seed, draws.PHASE, 0, source["id"], 0)
    coming["number"], coming["time"] = 1, (math.floor(source["joined"] / period + phase) - phase) * period
    if group["sampling"] == RANDOM:
        coming["time"] = source["joined"] - 1
    while group["sampling"] != POLLED and _birth(seed, source, group, coming) < source["joined"]:
        _step(seed, source, group, coming)
    source["oldest"]["number"], source["oldest"]["time"] = coming["number"], coming["time"]


@stage
def _step(seed: int, source: np.void, group: np.void, cursor: np.void) -> None:
    gap = group["sample_period"]
    if group["sampling"] == RANDOM:
        chance = draw(seed, draws.SAMPLE_GAP, cursor["number"], source["id"], 0)
        gap = 1.0 + math.floor(math.log1p(-chance) / math.log1p(-1.0 / gap))
    elif group["sample_drift"] > 0.0:
        turns = cursor["number"] / _DRIFT_SAMPLES + draw(seed, draws.DRIFT, 0, source["id"], 0)
        gap *= 1.0 + group["sample_drift"] * math.sin(2.0 * math.pi * turns)
    cursor["number"] += 1
    cursor["time"] += gap


@stage
def _birth(seed: int, source: np.void, group: np.void, cursor: np.void) -> int:
    late = group["sample_jitter"] * draw(seed, draws.SAMPLE_JITTER, cursor["number"], source["id"], 0)
    return int(math.ceil(cursor["time"] + late))  # noqa: RUF046
