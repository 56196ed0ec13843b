"""What no policy can do about an age limit: the least time above it, and the fewest deliveries that hold it.

Limits are whole slots. Both assume instant feedback and memoryless links, and neither makes a real cell look worse.
"""

import numpy as np

from scheduler.jit.kernel import Floats

_SUREST, _WEAKEST = 1 - 1e-12, 1e-12  # keep the logarithms finite


def least_share(limits: Floats, success: Floats, periods: Floats, uplink: float) -> Floats:
    """The share of time above the limit for a source that sends in every uplink slot, which are `uplink` of all.

    The oldest sample that is young enough was made up to a period after the limit's start, and has the tries since.
    """
    log_failing = uplink * np.log1p(-np.clip(success, _WEAKEST, _SUREST))
    fewest, phases = np.maximum(limits - periods + 1, 1), np.minimum(limits, periods)
    failing = np.exp(log_failing * fewest) * np.expm1(log_failing * phases) / np.expm1(log_failing)
    share: Floats = np.maximum((periods - phases + failing) / periods, 1 - uplink * limits)
    return share


def least_deliveries(limits: Floats, shares: Floats, success: Floats) -> Floats:
    """In a slot, for one source. At best it waits until some age, and then sends in every slot until it gets through.

    With k tries before the limit, a cycle is limit − k + 1/p slots long and above it for (1 − p)^k / p of them.
    """
    success = np.clip(success, _WEAKEST, _SUREST)
    tries = np.log(np.minimum(shares * (success * limits + 1), 1)) / np.log1p(-success)
    cycles: Floats = (np.maximum(limits - tries, 0) + 1 / success) / (1 - shares)
    return 1 / cycles
