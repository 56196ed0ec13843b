"""Counter-based random numbers: each is a hash of the seed and of what the number decides.

All policies therefore meet the same channels and samples, whatever they granted before (common random numbers), and a
number can be computed again instead of being stored. A *purpose* names one independent stream of numbers. Its value
must never change, because seeded results depend on it.
"""

import numpy as np

from scheduler.jit.kernel import inlined, kernel

DELIVERY = 0  # whether a transmission succeeds
UNSENT = 1  # whether the MAC drops a grant
LOST = 2  # whether an outcome is never reported
JITTER = 3  # the extra delay of an outcome
BUFFER = 4  # whether a source is listed as empty
PHASE = 5  # the phase of a source's sampling
SKIP = 6  # whether the gateway skips a slot
CHURN = 7  # which source is replaced
NEW_ID = 8  # the id of a source that joins
BUSY = 9  # whether other traffic takes an instance
RENEWAL = 10  # whether a bursty link draws its state anew
BURST = 11  # whether that state is the bad one

# `draw` adds this multiple of the channel type to the purpose, so the further purposes lie beyond all such sums.
_CHANNEL_TYPE_STRIDE = 16
SAMPLE_GAP = 1 << 32  # the time between two random samples
SAMPLE_JITTER = 2 << 32  # how late a periodic sample is
DRIFT = 3 << 32  # the phase of a sample period's drift
SLEEP = 4 << 32  # the phase of a source's sleep cycle
FADE_POWER = 5 << 32  # the power of a fading gain
FADE_ANGLE = 6 << 32  # the angle between two successive fading gains
FADE_START = 7 << 32  # the time offset of a link's fading
MEASURED = 8 << 32  # whether a link is in a round of measurements
BIAS = 9 << 32  # a link's fixed measurement error
NOISE = 10 << 32  # the radius of a measurement's noise, in the Box–Muller transform
NOISE_ANGLE = 11 << 32  # the angle in that transform
CONTROL_PLACE = 12 << 32  # where on the control channel a device listens

# 2^64 over the golden ratio. It is added to the seed because `_mix` maps 0 to 0.
_SEED_OFFSET = 0x9E3779B97F4A7C15
# A float64 holds so many bits exactly.
_FLOAT_BITS = 53


@inlined
def _mix(value: np.uint64) -> np.uint64:
    """The 64-bit finalizer of MurmurHash3, in which each bit of the input affects every bit of the output."""
    value = (value ^ (value >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    value = (value ^ (value >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
    return value ^ (value >> np.uint64(33))


@kernel
def draw(seed: int, purpose: int, slot: int, subject: int | np.uint64, channel_type: int) -> float:
    """A uniform number in [0, 1), which is always the same for the same arguments.

    `slot` may also be another counter, such as a sample's number. `subject` is a source's id or an instance. A caller
    passes 0 for an argument on which the number must not depend.
    """
    value = _mix(np.uint64(seed) + np.uint64(_SEED_OFFSET))
    value = _mix(value ^ np.uint64(purpose + _CHANNEL_TYPE_STRIDE * channel_type))
    value = _mix(value + np.uint64(slot))
    value = _mix(value ^ np.uint64(subject))
    return float(value >> np.uint64(64 - _FLOAT_BITS)) / 2.0**_FLOAT_BITS
