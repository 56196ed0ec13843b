"""Random numbers that are a hash of the seed and of what they are about.

So all policies meet the same channels and samples, whatever they granted before (common random numbers), and a draw
can be made again instead of being kept. A purpose keeps its number for good: seeded results depend on it.
"""

import numpy as np

from scheduler.jit.kernel import inlined, kernel

DELIVERY, UNSENT, LOST, JITTER, BUFFER, PHASE, SKIP, CHURN, NEW_ID, BUSY, RENEWAL, BURST = range(12)
# `draw` adds 16 times the channel type to the purpose, so further purposes lie beyond all such sums.
SAMPLE_GAP, SAMPLE_JITTER, DRIFT, SLEEP, FADE_POWER, FADE_ANGLE, FADE_START, MEASURED, BIAS, NOISE, NOISE_ANGLE = (
    number << 32 for number in range(1, 12)
)
CONTROL_PLACE = 12 << 32


@inlined
def _mix(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    value = (value ^ (value >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
    return value ^ (value >> np.uint64(33))


@kernel
def draw(seed: int, purpose: int, slot: int, subject: int | np.uint64, channel_type: int) -> float:
    """Uniform in [0, 1)."""
    value = _mix(np.uint64(seed) + np.uint64(0x9E3779B97F4A7C15))
    value = _mix(value ^ np.uint64(purpose + 16 * channel_type))
    value = _mix(_mix(value + np.uint64(slot)) ^ np.uint64(subject))
    return float(value >> np.uint64(11)) / 2.0**53
