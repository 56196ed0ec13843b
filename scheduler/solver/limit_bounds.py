"""Two bounds on holding an age limit under any policy: the least time above it, and the fewest deliveries it takes.

Both assume instant feedback and memoryless links, so they are optimistic: a limit that they rule out cannot be held.
Limits and periods are in slots, and limits are whole. The arrays have one entry for each source or group.
"""

import numpy as np

from scheduler.jit.kernel import Floats

# Success probabilities are clipped to this range, which keeps log(1 − success) finite and below 0.
_MIN_SUCCESS = 1e-12
_MAX_SUCCESS = 1 - 1e-12


def least_share(limits: Floats, success: Floats, periods: Floats, uplink: float) -> Floats:
    """The share of time above the limit for a source that sends in every uplink slot.

    `uplink` is the share of all slots that are uplink slots. The age is within the limit only if a sample from the last
    `limit` slots was delivered. The first such sample is made `phase` slots into that window, for a phase that is
    uniform below the period. With q = (1 − success)^uplink the share is the mean over the phases of

        q^max(limit − phase, 0)

    It is also at least 1 − uplink × limit, since one delivery keeps the age within the limit for `limit` slots at most.
    """
    log_q = uplink * np.log1p(-np.clip(success, _MIN_SUCCESS, _MAX_SUCCESS))
    phases_with_sample = np.minimum(limits, periods)
    fewest_slots_left = np.maximum(limits - periods + 1, 1)
    # The phases whose sample falls within the window form a geometric series. Each of the others adds 1.
    series = np.exp(log_q * fewest_slots_left) * np.expm1(log_q * phases_with_sample) / np.expm1(log_q)
    mean_over_phases = (periods - phases_with_sample + series) / periods
    share: Floats = np.maximum(mean_over_phases, 1 - uplink * limits)
    return share


def least_deliveries(limits: Floats, shares: Floats, success: Floats) -> Floats:
    """A lower bound on the deliveries a slot that keep a source above its limit for at most `shares` of the time.

    At best the source waits until some age, and then sends in every slot until it gets through. With success p and k
    tries before the limit, the cycle between two deliveries is limit − k + 1/p slots long, and (1 − p)^k / p of those
    are above the limit. So holding the share needs (1 − p)^k ≤ share × (p × limit + 1).
    """
    success = np.clip(success, _MIN_SUCCESS, _MAX_SUCCESS)
    allowed_failure = np.minimum(shares * (success * limits + 1), 1)
    fewest_tries = np.log(allowed_failure) / np.log1p(-success)
    cycle_slots = np.maximum(limits - fewest_tries, 0) + 1 / success
    # A policy may also spend its allowed share of the time idle above the limit, which lengthens the mean cycle.
    longest_cycle: Floats = cycle_slots / (1 - shares)
    return 1 / longest_cycle
