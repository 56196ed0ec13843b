"""The traffic models: which sample a source has to send in a slot.

Each source has an endless sequence of samples, whose times follow from the seed. A sample's *generation time* is the
slot in which it is taken. The source's queue is the part of the sequence from the cursor `oldest` to just before the
cursor `upcoming`. A full queue drops its oldest sample, so a queue of one holds the latest. The cursors are brought up
to date only when the source is granted. `source`, `group` and `cursor` are records of `state.py`.
"""

import math

import numpy as np

from emulator.radio import draws
from emulator.radio.draws import draw
from emulator.radio.state import ABSENT, FOREVER, POLLED, RANDOM, STUCK
from scheduler.jit.kernel import inlined, stage

# This stands in for the generation time when a source has nothing to send.
NO_SAMPLE = -FOREVER
# A drifting period swings once around its mean in so many samples, so it changes little from one sample to the next.
_DRIFT_SAMPLES = 500


@stage
def offer_sample(seed: int, slot: int, source: np.void, group: np.void) -> int:
    """Bring the source's queue up to `slot`, and return the generation time of the sample that it would send.

    Returns NO_SAMPLE if it has none. A stuck source, and a polled one without a sample, repeat their last delivery.
    """
    sampling = group["sampling"]
    if sampling == ABSENT or slot < source["dry_until"]:
        return NO_SAMPLE
    if sampling == STUCK or slot < source["stuck_until"]:
        return int(source["generation_time"])
    # Only a sample that was taken by this slot is ready to be sent.
    ready_by = slot - int(group["sample_latency"])
    if sampling == POLLED and group["sample_period"] == 1.0:
        return ready_by
    oldest = source["oldest"]
    upcoming = source["upcoming"]
    if upcoming["number"] == 0:
        _start_cursors(seed, source, group)
    while _generation_time(seed, source, group, upcoming) <= ready_by:
        _advance_cursor(seed, source, group, upcoming)
    while upcoming["number"] - oldest["number"] > group["queue"]:
        _advance_cursor(seed, source, group, oldest)
    if oldest["number"] < upcoming["number"]:
        return _generation_time(seed, source, group, oldest)
    return int(source["generation_time"]) if sampling == POLLED else NO_SAMPLE


@inlined
def dequeue_sample(seed: int, slot: int, source: np.void, group: np.void) -> None:
    """Take the sample that was offered in `slot` off the queue. A polled or stuck source keeps its sample."""
    if group["sampling"] != POLLED and group["sampling"] != STUCK and slot >= source["stuck_until"]:
        _advance_cursor(seed, source, group, source["oldest"])


@inlined
def _start_cursors(seed: int, source: np.void, group: np.void) -> None:
    """Point both cursors at the source's first sample. Only a polled source has one from before it joined."""
    upcoming = source["upcoming"]
    upcoming["number"] = 1
    if group["sampling"] == RANDOM:
        upcoming["time"] = source["joined"] - 1
    else:
        # Samples are due at (k − phase) × period for whole k. This is the last such time up to the source's joining.
        period = group["sample_period"]
        phase = draw(seed, draws.PHASE, 0, source["id"], 0)
        upcoming["time"] = (math.floor(source["joined"] / period + phase) - phase) * period
    if group["sampling"] != POLLED:
        while _generation_time(seed, source, group, upcoming) < source["joined"]:
            _advance_cursor(seed, source, group, upcoming)
    source["oldest"]["number"] = upcoming["number"]
    source["oldest"]["time"] = upcoming["time"]


@stage
def _advance_cursor(seed: int, source: np.void, group: np.void, cursor: np.void) -> None:
    """Move the cursor to the next sample, which follows after a geometric, a drifting or a fixed interval."""
    interval = group["sample_period"]
    if group["sampling"] == RANDOM:
        # Inverse transform sampling of the geometric distribution whose mean is the period.
        uniform = draw(seed, draws.SAMPLE_GAP, cursor["number"], source["id"], 0)
        interval = 1.0 + math.floor(math.log1p(-uniform) / math.log1p(-1.0 / interval))
    elif group["sample_drift"] > 0.0:
        cycles = cursor["number"] / _DRIFT_SAMPLES + draw(seed, draws.DRIFT, 0, source["id"], 0)
        interval *= 1.0 + group["sample_drift"] * math.sin(2.0 * math.pi * cycles)
    cursor["number"] += 1
    cursor["time"] += interval


@stage
def _generation_time(seed: int, source: np.void, group: np.void, cursor: np.void) -> int:
    """The slot in which the cursor's sample is taken: its nominal time plus a uniform jitter, rounded up."""
    jitter = group["sample_jitter"] * draw(seed, draws.SAMPLE_JITTER, cursor["number"], source["id"], 0)
    return int(math.ceil(cursor["time"] + jitter))  # noqa: RUF046
