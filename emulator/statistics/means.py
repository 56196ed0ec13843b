"""Means of counts that may be empty, and the confidence interval of a mean."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

# The upper end of a two-sided 95% interval.
_UPPER_QUANTILE = 0.975


def ratio(numerator: float, denominator: float) -> float:
    """The quotient, or NaN if the denominator is 0."""
    return float(numerator / denominator) if denominator else math.nan


def half_width(values: Sequence[float]) -> float:
    """Half the width of the 95% confidence interval of the values' mean, by Student's t. It is NaN for one value."""
    if len(values) < 2:
        return math.nan
    t_quantile = special.stdtrit(len(values) - 1, _UPPER_QUANTILE)
    return float(t_quantile * np.std(values, ddof=1) / math.sqrt(len(values)))
