"""The stage that scores sources: what a grant to each is worth on each channel type.

A *channel type* is a set of equal channels, and a *link* is a success probability for each type. A *group* is sources
that share their settings and link. The *index table* holds precomputed scores, or *indices*, by age and type, in a row
for each group or for a source that learns its own link. A score is the table's entry at the source's *age reduction*,
which is the age that a delivery would remove. The table was made for an `assumed` success probability, so the entry is
corrected for the present estimate, `success`:

    score = age_factor × (index × min(success / assumed, 1) + sure_score × max(success − assumed, 0))

A *bidder* is a source that is scored in this slot, and its *place* is its position in `scratch.bidders`. A source's
*threshold age* is the age at which it first transmits at the prices of channels that the table assumes. A row's
`headroom` is 1 over its best success probability. A policy is *linear* if its indices grow linearly past the threshold
age. A score of 0 forbids the grant.
"""

import math

import numpy as np

from scheduler.engine.estimators.bursts import discount
from scheduler.engine.estimators.links import learn_mode_of, link_of
from scheduler.engine.estimators.own_links import fill_own_success
from scheduler.engine.estimators.quality import is_measured, predict_success
from scheduler.engine.slot.prefetching import prefetch_for_scores
from scheduler.engine.state.arrays import Estimators, Scratch
from scheduler.engine.state.links import Links
from scheduler.engine.state.sources import FIXED, Sources
from scheduler.jit.kernel import Floats, inlined, stage
from scheduler.policies.catalog import BY_AGE_REDUCTION
from scheduler.policies.table import IndexTable, ceiling, look_up


@stage
def score_bidders(
    estimators: Estimators, scratch: Scratch, policy: np.void, table: IndexTable, floor: float, now: int
) -> int:
    """List in `scratch.bidders` the sources that may score above `floor`, and fill their `scratch.scores`.

    The slot's grants are chosen by these scores. The caller sets `floor` to a score that it expects to be too low to
    matter, which saves work. Returns the number of bidders. The naive policies, which do not read BY_AGE_REDUCTION, get
    no correction for the success probability.
    """
    sources = estimators.sources
    links = estimators.links
    quality = estimators.quality
    uses_estimates = policy["reads"] == BY_AGE_REDUCTION
    is_linear = policy["linear"] != 0
    # The first is true if channel measurements have been found to predict success, and the second if a failure has been
    # found to make the next one more likely. Either shows that links fade.
    are_measurements_useful = quality.head[0]["useful_regressions"] != 0
    are_failures_bursty = links.head[0]["bursty_states"] > 0
    keeps_rising = is_linear and (are_measurements_useful or are_failures_bursty)

    bidders = _list_bidders(sources, scratch, table, floor)
    for place in range(bidders):
        prefetch_for_scores(estimators, scratch, table, place, bidders)
        row = scratch.bidders[place]
        scores = scratch.scores[place]
        table_row = sources.rows[row]["table_row"]
        age_reduction = scratch.age_reductions[row]

        # Measurements predict the success probability best, and `predict_success` leaves the result in
        # `quality.predictions`. Next come the source's own outcomes, where `links.unlike` says that they differ from
        # its group's link.
        is_predicted = False
        if uses_estimates and are_measurements_useful and is_measured(quality, row):
            long_run_success, _ = link_of(sources, links, row)
            is_predicted = predict_success(quality, row, now, long_run_success)
        differs_from_group = uses_estimates and links.unlike[row] != 0 and not is_predicted
        if differs_from_group:
            group_success, _ = link_of(sources, links, row)
            # `scratch.success` gets the source's own probabilities, scaled so that the best equals its group's best.
            # `relative_success` is the source's best over its group's.
            relative_success = fill_own_success(links, row, group_success, scratch.capacity, scratch.success)
            # An index goes as the success probability times the squared age, so this lets the group's row serve.
            age_reduction *= math.sqrt(relative_success)

        # This fills `scores` with the table's indices at that age.
        look_up(table, table_row, max(age_reduction, 1.0), scores)
        age_factor = _age_factor(age_reduction, table.threshold_ages[table_row], keeps_rising)

        needs_discount = _needs_discount(links, row, are_failures_bursty)
        may_differ_from_table = is_predicted or needs_discount or differs_from_group or _is_learned(sources, row)
        if uses_estimates and may_differ_from_table:
            if differs_from_group:
                success = scratch.success
            elif is_predicted:
                success = quality.predictions[row]
            else:
                success, _ = link_of(sources, links, row)
            if needs_discount:
                _fill_discounted_success(links, row, success, now, scratch.success)
                success = scratch.success
            _correct_scores(scores, table, table_row, success, age_factor, is_linear)
        elif age_factor != 1.0:
            for channel_type in range(len(scores)):
                scores[channel_type] *= age_factor
    return bidders


@inlined
def _list_bidders(sources: Sources, scratch: Scratch, table: IndexTable, floor: float) -> int:
    """Fill `scratch.bidders` with the rows of the sources whose score may be above `floor`. Returns their number."""
    count = 0
    for each in range(sources.head[0]["count"]):
        # An unsigned position spares each array the test for a negative one.
        row = np.uint64(each)
        table_row = np.uint64(sources.rows[row]["table_row"])
        age_reduction = scratch.age_reductions[row]
        # `ceiling` is a cheap upper bound on the table's scores. Whatever has been learned since the table was made, no
        # link is better than a perfect one.
        highest_score = ceiling(table, table_row, age_reduction) * table.headroom[table_row]
        # A branch could not be predicted here. So each row is written, and the next overwrites it unless it counts.
        scratch.bidders[np.uint64(count)] = each
        count += (highest_score > floor) & (age_reduction > 0.0)
    return count


@inlined
def _age_factor(age_reduction: float, threshold_age: float, keeps_rising: bool) -> float:
    """The factor that makes a score go as the square of the age reduction, where the table's index does not.

    The table starts at age 1, so the factor is the square itself below that. Past the threshold age an index is linear,
    because it takes the link to be as good in the next slot. On links that fade a good slot may not come again, so the
    caller sets `keeps_rising`, and the factor supplies the second power.
    """
    if age_reduction < 1.0:
        return age_reduction * age_reduction
    return max(age_reduction / threshold_age, 1.0) if keeps_rising else 1.0


@inlined
def _is_learned(sources: Sources, row: int) -> bool:
    """Whether the source's link is learned, and so may have changed since the table was made. A FIXED link is given."""
    return learn_mode_of(sources, row) != FIXED


@inlined
def _needs_discount(links: Links, row: int, are_failures_bursty: bool) -> bool:
    """Whether recent failures, of a whole channel type or of this source, bear on its next transmission.

    `failed_types` has a bit for each type on which nothing gets through, and `failing` one for each type on which this
    source's last try failed. The source's own failures matter if failures come in bursts, or if it is probably
    unreachable.
    """
    if links.head[0]["failed_types"] != 0:
        return True
    if links.failing[row] == 0:
        return False
    return bool(are_failures_bursty or links.liveness[row]["reachable"] < 0.5)


@inlined
def _fill_discounted_success(links: Links, row: int, success: Floats, now: int, discounted: Floats) -> None:
    """Fill `discounted` with the source's `success` on each channel type, lowered for recent failures.

    This steers grants away from the types on which a failure is likely to repeat, and makes those to an unreachable
    source rotate over the types. `discount` works in place, and `success` may be the link's own array, so it is copied
    first.
    """
    for channel_type, probability in enumerate(success):
        discounted[channel_type] = probability
    discount(links, row, now, discounted)


@inlined
def _correct_scores(
    scores: Floats, table: IndexTable, table_row: int, success: Floats, age_factor: float, is_linear: bool
) -> None:
    """Turn a source's indices in `scores` into its scores, by the formula above. The arrays are (types,).

    `sure_score` is what a delivery that cannot fail would score. An index of 0 forbids the grant, and stays 0. But a
    linear policy's index is also 0 on a type that the source would merely not pick at this age. So there only an
    assumed probability of 0 forbids the grant.
    """
    assumed = table.success[table_row]
    sure_score = scores[table.most_reliable_type[table_row]] * table.headroom[table_row]
    for m in range(len(scores)):
        # `|` and `&` take no branch, so the processor can work on several types at once.
        is_allowed = (scores[m] > 0.0) | (is_linear & (assumed[m] > 0.0))
        scaled_index = scores[m] * min(success[m] / assumed[m], 1.0)
        bonus = sure_score * max(success[m] - assumed[m], 0.0)
        score = age_factor * (scaled_index + bonus)
        scores[m] = score if is_allowed else 0.0
