"""Whether each source's age limit holds. The server, the emulator and recordings all judge by this module.

A *violation* is a run of slots in which a source's age is above its limit. Violations are taken to be a compound
Poisson process, so the evidence is their number and lengths, and not the number of slots.

| Verdict | The source's own share of time above its limit | And |
|---|---|---|
| Fails | Is more than is allowed | Random variation does not explain that, in the source or in its pool |
| Holds | Is not | An upper confidence bound is not either, for the source or for its pool |
| Undecided | Either | Neither is shown |

A *pool* is the sources that have the same limit and allowed share, less those that fail on their own evidence. A *set*
is sources that came or went, and whose counts are added up and judged as those of one source. A *group* is sources that
share their settings and link. A source's *tally* is its counts, and its *allowed* slots are its allowed share of the
*watched* slots: those counted while the limit applied, whether the age was above it or not. This module knows nothing
of the engine, and all times are in slots.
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
# In the `sets` of `judge_together`, this value marks a source that is in no set, and keeps its own verdict.
NO_SET = -1

# What was counted of one source. A violation that is not over yet counts with its length so far.
TALLY = np.dtype(
    [
        ("watched", np.float64),  # The slots that were counted while the source had this limit.
        ("above", np.float64),  # The watched slots in which its age was above the limit.
        ("violations", np.float64),  # The number of violations. It is an expected value where outcomes are missing.
        ("squared_lengths", np.float64),  # The sum of the violations' squared lengths, in slots².
        ("longest", np.float64),  # The length of the longest violation, in slots.
    ]
)


class Verdict(enum.IntEnum):
    """Whether a limit holds, from the best to the worst. The numbers are those of the wire."""

    HOLDS = 1
    UNDECIDED = 2
    FAILS = 3

    @property
    def word(self) -> str:
        """The verdict as users read it in tables, JSON and metric labels."""
        return self.name.lower()


class Figures(NamedTuple):
    """What users are told of one source. The names are JSON keys and CSV columns, and a missing value is NaN."""

    watched_slots: int  # The slots that were counted.
    above_limit: float  # The share of the watched slots in which the age was above the limit.
    violations: int  # The number of violations.
    longest_violation: int  # The length of the longest violation, in slots.
    mean_time_between_violations: float  # The watched slots divided by the violations.


def source_name(group: str, source_id: int, group_size: int) -> str:
    """The name by which users know a source: that of its group, with its id if the group has other sources too."""
    return f"{group} #{source_id}" if group_size > 1 else group


def figures_of(tally: np.void) -> Figures:
    """The figures that users are told, from one source's TALLY."""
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
    """Add up `tallies` into `count` new ones. `places` gives, for each tally, the position of the one it goes into.

    This gives the tally of a whole group, or of a set of sources that are judged as one.
    """
    sums = np.zeros(count, TALLY)
    for name in ("watched", "above", "violations", "squared_lengths"):
        sums[name] = np.bincount(places, tallies[name], count)
    np.maximum.at(sums["longest"], places, tallies["longest"])
    return sums


def judge(tallies: Records, limits: Floats, shares: Floats, least_lengths: Floats | None = None) -> Ints:
    """Each source's `Verdict`, by the table above. All arguments are (sources,), and `shares` are the allowed ones.

    A caller that knows how long a violation can last, such as a fade, gives that in `least_lengths`. "Holds" then
    allows for one unseen violation of at least that length.
    """
    allowed = shares * tallies["watched"]
    above = tallies["above"]
    squared_lengths = tallies["squared_lengths"]
    unseen = np.maximum(UNSEEN_LENGTH * limits, 1.0)
    if least_lengths is not None:
        unseen = np.maximum(unseen, least_lengths)
    fails_alone = _exceeds(above, squared_lengths, allowed, limits, ERROR_RATE / max(len(tallies), 1))
    holds_alone = _stays_within(above, squared_lengths, allowed, unseen)

    # A complex number holds the limit and the share as one key, so that equal pairs fall into one pool.
    _, first, pools = np.unique(limits + 1j * shares, return_index=True, return_inverse=True)
    pool_count = len(first)

    def pooled(values: Floats) -> Floats:
        """The sum of `values` over each pool, without the sources that fail on their own evidence."""
        return np.bincount(pools, np.where(fails_alone, 0.0, values), pool_count).astype(np.float64)

    pool_above = pooled(above)
    pool_squared_lengths = pooled(squared_lengths)
    pool_allowed = pooled(allowed)
    pool_unseen = np.zeros(pool_count)
    np.maximum.at(pool_unseen, pools, unseen)
    pool_fails = _exceeds(
        pool_above, pool_squared_lengths, pool_allowed, limits[first], ERROR_RATE / max(pool_count, 1)
    )
    pool_holds = _stays_within(pool_above, pool_squared_lengths, pool_allowed, pool_unseen)
    # A source must have been watched for so long that its pool's usual violation would have fitted in its allowance.
    may_pool = allowed >= _usual_length(pool_above, pool_squared_lengths)[pools]

    is_over = above > allowed
    verdicts = np.full(len(tallies), Verdict.UNDECIDED, np.int64)
    verdicts[is_over & (fails_alone | pool_fails[pools])] = Verdict.FAILS
    verdicts[~is_over & (holds_alone | (pool_holds[pools] & may_pool))] = Verdict.HOLDS
    return verdicts


def group_verdicts(verdicts: Ints, groups: Ints, group_count: int) -> Ints:
    """The worst verdict among each group's sources, or 0 for a group that has none.

    A group's limit holds only if it does for each source. `groups` gives each source's group as a number from 0.
    """
    worst = np.zeros(group_count, np.int64)
    np.maximum.at(worst, groups, verdicts)
    return worst


def judge_together(
    verdicts: Ints, tallies: Records, limits: Floats, shares: Floats, sets: Ints, least_lengths: Floats | None = None
) -> Ints:
    """The `verdicts`, changed to "holds" for each set of sources whose summed tally holds.

    Sources that come and go may each be watched too briefly to be decided, however long their group is watched. `sets`
    gives each source's set as a number from 0, or NO_SET for a source that keeps its verdict. The sources of a set must
    have the same limit and share. Callers put no failing source into a set, so a set never hides a failure. The other
    arguments are those of `judge`.
    """
    is_in_set = sets >= 0
    if not is_in_set.any():
        return verdicts
    # Each source outside the sets gets a negative key of its own, so that it still adds its evidence to its pool.
    keys = np.where(is_in_set, sets, -1 - np.arange(len(sets)))
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    lengths = None if least_lengths is None else least_lengths[first]
    set_tallies = summed(tallies, places, len(first))
    set_verdicts = judge(set_tallies, limits[first], shares[first], lengths)
    return np.where(is_in_set & (set_verdicts[places] == Verdict.HOLDS), Verdict.HOLDS, verdicts)


def limit_use(tallies: Records, shares: Floats) -> Floats:
    """Each source's share of time above its limit, divided by the share that is allowed.

    This puts sources with different shares on one scale, on which more than 1 is too much.
    """
    use: Floats = tallies["above"] / (shares * np.maximum(tallies["watched"], 1.0))
    return use


def worst_first(tallies: Records, shares: Floats, verdicts: Ints) -> Ints:
    """The positions of the sources, in the order in which users are shown them.

    The worst verdict comes first, and within a verdict the source that has used most of its allowed share.
    """
    return np.lexsort((-limit_use(tallies, shares), -verdicts))


def _usual_length(above: Floats, squared_lengths: Floats) -> Floats:
    """The mean length of the violation that a slot above the limit is in; 1 if there was none.

    This length-weighted mean is the size of one independent event in the tests below.
    """
    return np.maximum(squared_lengths / np.maximum(above, 1.0), 1.0)


def _exceeds(above: Floats, squared_lengths: Floats, allowed: Floats, limits: Floats, error_rate: float) -> Flags:
    """Whether `above` is significantly more than `allowed`, by a one-sided Poisson test at the level `error_rate`.

    Both are counted in units of the usual violation. That unit is at most the limit. Otherwise an outage of any length
    would be one event, and never significant. `gammainc(k, mean)` is the probability of k or more Poisson events.
    """
    exceeds: Flags = above > allowed
    unit = np.minimum(_usual_length(above, squared_lengths), limits)[exceeds]
    exceeds[exceeds] = special.gammainc(above[exceeds] / unit, allowed[exceeds] / unit) < error_rate
    return exceeds


def _stays_within(above: Floats, squared_lengths: Floats, allowed: Floats, unseen: Floats) -> Flags:
    """Whether the upper end of a gamma interval (Fay and Feuer, Statistics in Medicine, 1997) is within `allowed`.

    The interval is for the slots above the limit. It allows for one more violation than was seen, which is at least
    `unseen` slots long. So a run without any violation proves no more than its length allows.
    """
    unseen = np.maximum(unseen, _usual_length(above, squared_lengths))
    mean = above + unseen
    scale = (squared_lengths + unseen**2) / mean
    within: Flags = special.gammaincc(mean / scale, allowed / scale) < ERROR_RATE
    return within
