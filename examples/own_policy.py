"""A policy of your own, which gives up some total age for a shorter tail.

swim-emulator compare factory --policies swim --policy examples/own_policy.py:cubes --age-limit 25
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def cubes(success: Floats, weights: Floats, costs: Floats, ages: Floats) -> Floats:
    """What a grant is worth, as (rows, ages, types). The grants of a slot are those with the greatest sum.

    A row is a group, or a source that is learned alone. `success` is (rows, types), as given or learned; `weights` is
    (rows,); `costs`, the dual costs, is (types,); and `ages` is (rows, ages). A score of 0 or less forbids the grant.
    The engine calls this each epoch, with some of the rows at a time, and looks the scores up in each slot.
    """
    return (weights[:, None] * ages**3)[:, :, None] * success[:, None, :]
