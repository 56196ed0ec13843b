"""The least share of time above its limit that any schedule can give a source, on the true links of a run.

The source is taken to send in every uplink slot. A limit that allows less than that share is *infeasible*.
"""

import numpy as np

from emulator.radio.state import PERIODIC, POLLED
from emulator.radio.uplink import Uplink
from emulator.statistics.bounds import over_stretches
from scheduler.jit.kernel import Floats
from scheduler.solver.bound import Demand
from scheduler.solver.limit_bounds import least_share


def least_shares(uplink: Uplink) -> Floats:
    """That share for a source of each group, or NaN without a limit. If events change its links, the least counts."""
    world = uplink.world
    groups = world.air.groups
    is_limited = np.isfinite(groups["age_limit"])
    # The latency has used up a part of the limit before a sample can be sent.
    limits = np.where(is_limited, np.floor(groups["age_limit"]) - groups["sample_latency"], 0.0).clip(0)
    periods = np.where(np.isin(groups["sampling"], (POLLED, PERIODIC)), groups["sample_period"], 1.0)
    links_vary = (groups["fading_slots"] > 0) | bool(world.radio.burst_slots or world.scenario.replay)
    uplink_share = float(world.air.frame.mean())

    def least_shares_in(demand: Demand) -> Floats:
        success = np.where(demand.capacity > 0, demand.success, 0.0)
        # Where links vary a schedule can pick the best type of the moment, which is no better than using all at once.
        success_on_any_type = 1 - np.prod(1 - success, axis=1)
        best_success = np.where(links_vary, success_on_any_type, success.max(axis=1))
        return least_share(limits, best_success, periods, uplink_share)

    _, shares_by_stretch = over_stretches(uplink, least_shares_in)
    return np.where(is_limited, np.min(shares_by_stretch, axis=0), np.nan)
