"""The one function by which `swim-scheduler bound` and the emulator compute a lower bound on the total weighted age.

It combines three parts of the solver. `bound.py` has the fluid bound of the paper, which assumes fresh samples and
instant feedback. `late_bound.py` raises it for a feedback delay, and `periodic.py` for sources that sample rarely.
"""

import numpy as np

from scheduler.jit.kernel import Floats
from scheduler.solver.bound import Demand, fluid_bound
from scheduler.solver.late_bound import LateBound, late_bound
from scheduler.solver.periodic import split_weights


def periodic_sample_ages(periods: Floats) -> Floats:
    """The mean age of a periodic source's newest sample, in slots. That age cycles through 0 to period − 1."""
    return (periods - 1) / 2


def lower_bound(
    demand: Demand, *, delay: int = 0, sample_ages: Floats | None = None, tolerance: float = 1e-8
) -> LateBound:
    """A total weighted age, in slots, that no policy can beat, with the dual costs that prove it.

    `delay` is the feedback delay in slots. If it is too long to solve, the result is for a shorter one, which it names.
    `sample_ages` is (groups,): the mean age of a source's newest sample. By default every sample is fresh.
    `tolerance` is that of the search for the dual costs when there is no delay.
    """
    if sample_ages is None:
        sample_ages = np.zeros(len(demand.weights))
    competing, age_at_floors = split_weights(demand, sample_ages)
    if delay:
        bound = late_bound(competing, delay)
    else:
        total_age, dual_costs = fluid_bound(*competing, tolerance=tolerance)
        bound = LateBound(total_age, dual_costs, 0)
    return bound._replace(total_age=bound.total_age + age_at_floors)
