"""Probabilities and shares as users write them: as a fraction such as 0.001, or as a percentage such as "0.1%".

A *share* is a fraction of the time. An age limit's share is the fraction in which the age may be above the limit, and
its *availability* is 1 minus that.
"""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from scheduler.errors import InputError
from scheduler.model import size_limits
from scheduler.model.validation import Number

_PERCENTAGE = re.compile(r"\s*([0-9]{0,9}[.,]?[0-9]{1,15})\s*%\s*")


def complement(share: float) -> float:
    """1 − share in decimal arithmetic, so that 0.999 gives exactly 0.001."""
    return float(1 - Decimal(repr(share)))


def percent(share: float) -> str:
    """A share as a user would write it, such as "99.999%"."""
    return f"{100 * share:.12g}%"


def check_share(share: float) -> float:
    """Return a valid share of time above an age limit. For any other value, raise and say what was probably meant."""
    if size_limits.SMALLEST_SHARE <= share <= size_limits.LARGEST_SHARE:
        return share
    # A value above 1 is probably a percentage without its sign.
    fraction = float(Decimal(repr(share)) / 100) if share > 1 else share
    if size_limits.LARGEST_SHARE < fraction < 1:
        raise InputError(
            f"{percent(fraction)} looks like an availability, but this is the share of time above the limit; "
            f'write "{percent(complement(fraction))}"'
        )
    allowed = f"from {size_limits.SMALLEST_SHARE:g} to {size_limits.LARGEST_SHARE:g}"
    if share > 1 and fraction < 1:
        raise InputError(f'{share:g} is not {allowed}; if it is a percentage, write "{share:g}%"')
    raise InputError(f'{share:g} is not {allowed}; write the share of time above the limit, such as "0.1%"')


def _check_probability(value: float) -> float:
    """Return a valid success probability: 0, or from the smallest supported one to 1. Otherwise raise ValueError."""
    if 1 < value <= 100:
        raise ValueError(f"{value:g} is not between 0 and 1; if it is a percentage, write {value / 100:g}")
    if not 0 <= value <= 1:
        raise ValueError(f"{value:g} is not a probability between 0 and 1")
    if 0 < value < size_limits.SMALLEST_SUCCESS:
        raise ValueError(f"{value:g} is below {size_limits.SMALLEST_SUCCESS:g}, the least probability above 0; write 0")
    return value


def _convert_percentage(value: object) -> object:
    """A text such as "0.1%" or "0,1 %" as a fraction. Any other value passes unchanged."""
    found = _PERCENTAGE.fullmatch(value) if isinstance(value, str) else None
    if found is None:
        return value
    # An exponent gives exactly the float of the plain spelling, which dividing by 100 does not.
    return float(found[1].replace(",", ".") + "e-2")


Share = Annotated[Number, BeforeValidator(_convert_percentage)]
Probability = Annotated[Share, AfterValidator(_check_probability)]
