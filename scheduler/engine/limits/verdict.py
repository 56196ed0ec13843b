"""Whether each source's age limit holds. The server, the emulator and recordings all judge by this module.

A *violation* is a run of slots in which a source's age is above its limit. Violations are taken to be a compound
Poisson process, so the evidence is their number and lengths, and not the number of slots.

| Verdict | The source's own share of time above its limit | And |
|---|---|---|
| Fails | Is more than is allowed | Chance does not explain that, in the source or in its pool |
| Holds | Is not | An upper confidence bound is not either, for the source or for its pool |
| Undecided | Either | Neither is shown |

A *pool* is the sources that have the same limit and allowed share, less those that fail on their own evidence.
It knows nothing of the engine, and all times are in slots.
"""

import enum
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Records = NDArray[np.void]
Flags = NDArray[np.bool_]

# The probability that one test errs. For "fails" it is divided among the sources (Bonferroni).
ERROR_RATE = 0.02
# The length of a violation that has not been seen yet, as a share of the limit. A source's retries take about as long.
UNSEEN_LENGTH = 0.25

# What was counted of one source. A violation that is not over yet counts with its length so far.
TALLY = np.dtype(
    [
        ("watched", np.float64),  # slots under the limit
        ("above", np.float64),  # those in which its age was above the limit
        ("violations", np.float64),
        ("squared_lengths", np.float64),  # of the violations, summed
        ("longest", np.float64),
    ]
)


class Verdict(enum.IntEnum):
    """From the best to the worst. The numbers are those of the wire."""

    HOLDS = 1
    UNDECIDED = 2
    FAILS = 3

    @property
    def word(self) -> str:
        return self.name.lower()


class Figures(NamedTuple):
    """What users are told of one source. The names are JSON keys and CSV columns, and a missing value is NaN."""

    watched_slots: int
    above_limit: float  # a share of the watched slots
    violations: int
    longest_violation: int
    mean_time_between_violations: float  # the watched slots for each violation


def source_name(group: str, source_id: int, group_size: int) -> str:
    """The name of its group, with its id if the group has other sources too."""
    return f"{group} #{source_id}" if group_size > 1 else group


def figures_of(tally: np.void) -> Figures:
    watched = float(tally["watched"])
    violations = round(float(tally["violations"]))
    return Figures(
        watched_slots=round(watched),
        above_limit=float(tally["above"]) / watched if watched else math.nan,
        violations=violations,
        longest_violation=round(float(tally["longest"])),
        mean_time_between_violations=watched / violations if violations else math.nan,
    )


def summed(tallies: Records, places: Ints, count: int) -> Records:
    """`count` tallies, each of which sums those that have its position in `places`."""
    sums = np.zeros(count, TALLY)
    for name in ("watched", "above", "violations", "squared_lengths"):
        sums[name] = np.bincount(places, tallies[name], count)
    np.maximum.at(sums["longest"], places, tallies["longest"])
    return sums


def judge(tallies: Records, limits: Floats, shares: Floats, least_lengths: Floats | None = None) -> Ints:
    """Each source's `Verdict`. All arguments are (sources,), and `shares` are the allowed ones.

    A caller that knows how long a violation can last, such as a fade, gives that in `least_lengths`.
    """
    allowed = shares * tallies["watched"]
    above = tallies["above"]
    squared_lengths = tallies["squared_lengths"]
    unseen = np.maximum(UNSEEN_LENGTH * limits, 1.0)
    if least_lengths is not None:
        unseen = np.maximum(unseen, least_lengths)
    fails_alone = _exceeds(above, squared_lengths, allowed, limits, ERROR_RATE / max(len(tallies), 1))
    holds_alone = _stays_within(above, squared_lengths, allowed, unseen)

    _, first, pools = np.unique(limits + 1j * shares, return_index=True, return_inverse=True)
    pooled = [
        np.bincount(pools, each * ~fails_alone, len(first)).astype(np.float64)
        for each in (above, squared_lengths, allowed)
    ]
    pool_unseen = np.zeros(len(first))
    np.maximum.at(pool_unseen, pools, unseen)
    pool_fails = _exceeds(pooled[0], pooled[1], pooled[2], limits[first], ERROR_RATE / max(len(first), 1))
    pool_holds = _stays_within(pooled[0], pooled[1], pooled[2], pool_unseen)
    # A source must have been watched for so long that its pool's usual violation would have fitted in its allowance.
    may_pool = allowed >= _usual_length(pooled[0], pooled[1])[pools]

    is_over = above > allowed
    verdicts = np.full(len(tallies), Verdict.UNDECIDED, np.int64)
    verdicts[is_over & (fails_alone | pool_fails[pools])] = Verdict.FAILS
    verdicts[~is_over & (holds_alone | (pool_holds[pools] & may_pool))] = Verdict.HOLDS
    return verdicts


def group_verdicts(verdicts: Ints, groups: Ints, group_count: int) -> Ints:
    """The worst verdict among each group's sources, or 0 for a group that has none."""
    worst = np.zeros(group_count, np.int64)
    np.maximum.at(worst, groups, verdicts)
    return worst


def judge_together(
    verdicts: Ints, tallies: Records, limits: Floats, shares: Floats, sets: Ints, least_lengths: Floats | None = None
) -> Ints:
    """The `verdicts`, with "holds" for each set of sources that holds as one. A source whose set is −1 is in none.

    Sources that come and go may each be watched too briefly to be decided, however long their group is watched.
    """
    if not (sets >= 0).any():
        return verdicts
    keys = np.where(sets >= 0, sets, -1 - np.arange(len(sets)))
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    lengths = None if least_lengths is None else least_lengths[first]
    together = judge(summed(tallies, places, len(first)), limits[first], shares[first], lengths)[places]
    return np.where((sets >= 0) & (together == Verdict.HOLDS), Verdict.HOLDS, verdicts)


def limit_use(tallies: Records, shares: Floats) -> Floats:
    """Each source's share of time above its limit, over the share that is allowed."""
    use: Floats = tallies["above"] / (shares * np.maximum(tallies["watched"], 1.0))
    return use


def worst_first(tallies: Records, shares: Floats, verdicts: Ints) -> Ints:
    """The positions of the sources: by verdict, and then by how much of their allowed share they have used."""
    return np.lexsort((-limit_use(tallies, shares), -verdicts))


def _usual_length(above: Floats, squared_lengths: Floats) -> Floats:
    """The mean length of the violation that a slot above the limit is in; 1 if there was none."""
    return np.maximum(squared_lengths / np.maximum(above, 1.0), 1.0)


def _exceeds(above: Floats, squared_lengths: Floats, allowed: Floats, limits: Floats, error_rate: float) -> Flags:
    """A one-sided Poisson test of `above` against `allowed`, both in units of the usual violation.

    That unit is at most the limit. Otherwise an outage of any length would be one event, and never significant.
    """
    exceeds: Flags = above > allowed
    unit = np.minimum(_usual_length(above, squared_lengths), limits)[exceeds]
    exceeds[exceeds] = special.gammainc(above[exceeds] / unit, allowed[exceeds] / unit) < error_rate
    return exceeds


def _stays_within(above: Floats, squared_lengths: Floats, allowed: Floats, unseen: Floats) -> Flags:
    """Whether the upper end of a gamma interval (Fay and Feuer, Statistics in Medicine, 1997) is within `allowed`.

    It allows for one violation more than was seen, so a run without any proves no more than its length allows.
    """
    unseen = np.maximum(unseen, _usual_length(above, squared_lengths))
    mean = above + unseen
    scale = (squared_lengths + unseen**2) / mean
    within: Flags = special.gammaincc(mean / scale, allowed / scale) < ERROR_RATE
    return within
