"""Finding a sensor's period from the times of some of its samples.

A sensor that keeps only its latest sample shows us few of them, so the gaps are unknown multiples of the period. The
shortest gap is tried as 1, 2, 3 … periods. Each try numbers the samples, and a straight line through number and time
gives the period, the phase and the jitter. The line is fitted anew after each sample, and so follows drift.
"""

import math

from scheduler.solver.kernel import Floats, inlined, stage

_FEWEST_TIMES = 5
_MOST_SKIPPED = 4  # a period that is yet shorter beside the gaps is of no use
_SHORTEST_PERIOD = 1.9
# Of the period. Times without any pattern scatter by 0.29, and about 1 in 100 sets of twelve by less than this.
_MOST_SCATTER = 0.15
_ROUNDING = 1 / 12  # the variance that whole slots add to a time


@stage
def fit_period(times: Floats, longest: float) -> tuple[float, float, float]:
    """The period, or 0 if there is none up to `longest`; when the next sample will be made; and its deviation."""
    count, shortest = len(times), math.inf
    best, least_scatter = (0.0, 0.0, 0.0), _MOST_SCATTER * min(1.0, (count - 2) / 8)
    for place in range(1, count):
        shortest = min(shortest, times[place] - times[place - 1])
    for periods in range(1, _MOST_SKIPPED + 1 if count >= _FEWEST_TIMES and shortest <= _MOST_SKIPPED * longest else 0):
        if shortest < _SHORTEST_PERIOD * periods:
            break
        period, following, variance = _fit_line(times, shortest, periods)
        scatter = math.sqrt(variance) / period
        if scatter < least_scatter:
            spread = math.sqrt(max(variance - _ROUNDING, 0.0) + 4.5 * variance / count + 0.01)
            best, least_scatter = (period, following, spread), scatter
            if variance < 1.5 * _ROUNDING:
                break
    # The fractions of a period that is too long fit as well, and must not stand in for it.
    return best if best[0] <= longest else (0.0, 0.0, 0.0)


@inlined
def _fit_line(times: Floats, shortest: float, periods: int) -> tuple[float, float, float]:
    count, period = len(times), shortest / periods
    number = numbers = elapsed = squares = products = elapsed_squares = 0.0
    for place in range(1, count):
        number += max(1.0, math.floor((times[place] - times[place - 1]) / period + 0.5))
        time = times[place] - times[0]
        period = (shortest + time) / (periods + number)
        numbers, elapsed = numbers + number, elapsed + time
        squares, products = squares + number * number, products + number * time
        elapsed_squares += time * time
    squares, products = squares - numbers * numbers / count, products - numbers * elapsed / count
    period = products / squares
    variance = max(elapsed_squares - elapsed * elapsed / count - period * products, 0.0) / (count - 2)
    return period, times[0] + (elapsed - period * numbers) / count + period * (number + 1.0), variance
