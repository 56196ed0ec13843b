"""The feedback that makes age limits hold, and that keeps them from taking all of the cell's grants.

A source's age may be above its `limit` for a `share` of the time, and a run of slots above it is a *violation*. A limit
wins grants by its *urgency* (model.py), which raises its source's bid as the age nears the limit. Each source has one
*multiplier*, which is added to the logarithm of its urgency. It is a virtual queue of the source's time above its
limit. `savable` is the slots above the limit that an earlier grant could have saved, `watched` is all the slots that
were counted, and AIM is the part of the share that is aimed at:

    multiplier ← clip(multiplier + step × (savable − AIM × share × watched))

A *bid* is the age that a delivery would remove, as a multiple of the source's `threshold`: the value at which it would
be granted in a cell without limits. The *price* is the lowest bid that has lately been enough for a grant, and an
urgency of 1 alone makes a bid that high. A grant that is won with an urgency of 1 or more is *claimed*. Claimed grants
do not enter the price, so limits cannot bid each other up through it.

The *rate cap* is the most grants a slot that one limit may claim, and so bounds the multipliers. It falls while limits
claim more than 1 − MIN_SHARE of the grants, and rises again once there is room. So the costliest limits yield first.
A limit that cannot hold gets less than the cap, and the less the further it is from holding. Its *feasibility*, from 0
to 1, measures that: it falls with the slots above the limit that no earlier grant would have saved.

`head` is the record of the cell-wide values, and `sums` that of the sums over the present round of ROUND_SLOTS slots.
`control` is one source's feedback state, and `curve` gives its urgency at each age. The urgency reaches 1 at the *start
age*, and its logarithm rises by `slope` a slot. `gap` is the mean time from one slot with grants to the next.
`conditions` holds that, and the source's sample period and `success` probability on its best channel type.
"""

import math

import numpy as np

from scheduler.engine.estimators.links import TINY
from scheduler.engine.limits.model import AIM, Conditions, claimed_rate, least_rate, start_age, violation_length
from scheduler.jit.kernel import inlined

# Only a winning bid with less urgency than this sets the price. The price then makes up less than half of that bid's
# square, so it cannot raise itself without end.
PRICE_SETTING_URGENCY = 0.5
# The share of the grants that the rate cap aims to keep unclaimed. A source without a limit also keeps about this share
# of the grants that it would get in a cell without limits.
MIN_SHARE = 0.1
# The slots of a *round*. Each source's counts and curve are brought up to date once in a round, so that a silent source
# is noticed soon and each slot does little of that work. The rate cap is set once in a round, and the price is a
# running mean over as many slots.
ROUND_SLOTS = 32
# This many violations of the usual length raise a multiplier by 1. Rare shares give few violations to learn from.
_VIOLATIONS_PER_STEP = 2.0
# A limit that has held by itself must still be ready for more load, so it keeps about a quarter of the model's urgency.
_MIN_MULTIPLIER = -1.5
# This multiplier makes the urgency 3,000 times the model's. That is enough for a link that fades, or for a MAC that
# chooses its own grants and divides this scheduler's scores by ten.
_MAX_MULTIPLIER = 8.0
# How far the rate cap's logarithm moves in a round, for each unit of excess in the claimed share. Claims can rise as
# the cube of the cap, and the loop is stable while three times this gain is below 2.
_RATE_CAP_GAIN = 0.5


@inlined
def start_control(control: np.void) -> None:
    """Forget all feedback when a source gets a new or changed limit, so that its urgency is the model's."""
    control["multiplier"] = 0.0
    control["feasibility"] = 1.0


@inlined
def note_violation(control: np.void, conditions: Conditions, savable: float, unavoidable: float) -> None:
    """Update the multiplier and the feasibility with the slots of a violation that has ended.

    The `savable` slots raise the multiplier, by 2 at most. The `unavoidable` ones, which no earlier start would have
    saved, lower the feasibility. They count up to one limit's length.
    """
    control["multiplier"] += min(_step(conditions) * savable, _VIOLATIONS_PER_STEP)
    unavoidable_part = min(unavoidable / control["limit"], 1.0)
    control["feasibility"] *= math.exp(-unavoidable_part / _VIOLATIONS_PER_STEP)


@inlined
def note_watched(control: np.void, conditions: Conditions, watched: float) -> None:
    """Lower the multiplier and raise the feasibility, for the violations that `watched` more slots allow.

    Together with `note_violation`, this makes the feasibility settle at the allowed share over the unavoidable one,
    times _VIOLATIONS_PER_STEP, or else at 1.
    """
    allowed = control["share"] * watched
    multiplier = control["multiplier"] - _step(conditions) * AIM * allowed
    control["multiplier"] = min(max(multiplier, _MIN_MULTIPLIER), _MAX_MULTIPLIER)
    control["feasibility"] = min(control["feasibility"] + allowed / control["limit"], 1.0)


@inlined
def _step(conditions: Conditions) -> float:
    """What one slot above the limit adds to the multiplier. `violation_length` is a violation's mean slots."""
    return 1.0 / (_VIOLATIONS_PER_STEP * violation_length(conditions))


@inlined
def apply_rate_cap(head: np.void, sums: np.void, curve: np.void, control: np.void, conditions: Conditions) -> None:
    """Delay and lower a newly planned curve if it claims more than the source's own cap. Add the source to `sums`.

    A source's own cap is the cell's, times the square of how near its limit is to holding: by the model, and by its
    feasibility. It is never less than the rate that the source would get in a cell without limits. `needed` is the
    model's least rate that can hold the limit, and `claimed` is the rate that the curve would take.
    """
    own_cap = head["rate_cap"]
    needed = least_rate(control["limit"], control["share"], conditions)
    if needed > own_cap:
        sums["limits_over_cap"] += 1.0
        own_cap *= (own_cap / needed) ** 2
    else:
        sums["rates_within_cap"] += needed
    rate_without_limits = 1.0 / (conditions.success * curve["threshold"])
    # A lower feasibility would not change the cap, and would keep a link that recovers waiting.
    least_feasibility = math.sqrt(min(rate_without_limits / own_cap, 1.0))
    control["feasibility"] = max(control["feasibility"], least_feasibility)
    own_cap = max(own_cap * control["feasibility"] ** 2, rate_without_limits)

    claimed = claimed_rate(curve, conditions)
    sums["highest_claimed_rate"] = max(sums["highest_claimed_rate"], claimed)
    # counting.py reads this flag to blame a violation on the link, and not on a lack of channels. A rate times `gap` is
    # the share of the slots with grants that it takes.
    control["link_too_weak"] = needed * conditions.gap > 1.0 or claimed * conditions.gap > control["feasibility"] ** 2
    if claimed <= own_cap:
        return
    # A source that is served from the age a on takes 1 / (success × a) grants a slot. Raising `deadline`, the age of
    # the last planned try, shifts the whole curve. `max_log_urgency` is the ceiling of the urgency's logarithm.
    capped_start_age = 1.0 / (conditions.success * own_cap)
    delay = capped_start_age - start_age(curve)
    curve["deadline"] += delay
    curve["max_log_urgency"] *= own_cap / claimed
    # This is anti-windup: the multiplier gives up what the delay has undone. It stops at 0, the model's prediction,
    # from which the limit goes on once there is room for it.
    if control["multiplier"] > 0.0:
        control["multiplier"] = max(control["multiplier"] - delay * curve["slope"], 0.0)


@inlined
def follow_price(head: np.void, lowest_bid: float) -> None:
    """Move the price toward the lowest bid that won a grant in this slot with less than PRICE_SETTING_URGENCY.

    The price stays between 1 and 1 / MIN_SHARE.
    """
    bounded = min(max(lowest_bid, 1.0), 1.0 / MIN_SHARE)
    head["price"] += (bounded - head["price"]) / ROUND_SLOTS


@inlined
def note_waiting(head: np.void, sums: np.void, bid: float, usual_bid: float) -> None:
    """Record in `sums` if claims starve a source without a limit, which wins at `usual_bid` in a cell without limits.

    It starves if its present `bid` is over 1 / MIN_SHARE times that, and `end_round` then lowers the rate cap. The
    claimed share alone would miss this, because limits can take all channels of one type while others have room. A
    source that outbids every claim and still waits is held up by something else, such as the MAC.
    `head["highest_claimed_bid"]` is the highest bid among the last round's claimed grants.
    """
    if MIN_SHARE * bid > usual_bid and bid < head["highest_claimed_bid"]:
        sums["has_starving_source"] = 1


@inlined
def end_round(head: np.void, sums: np.void) -> None:
    """Set the next rate cap from a round's sums, and clear the sums.

    The cap is an integral controller on the share of the grants that were claimed:

        rate_cap ← rate_cap × exp(−_RATE_CAP_GAIN × excess),   excess = claimed_share − (1 − MIN_SHARE)
    """
    most_claimed_share = 1.0 - MIN_SHARE
    claimed_share = sums["claimed_grants"] / max(sums["allowed_grants"], 1.0)
    excess = claimed_share - most_claimed_share
    if sums["has_starving_source"]:
        # Claims keep a source without a limit waiting (`note_waiting`), so the cap falls fast.
        excess = most_claimed_share
    rate_cap = head["rate_cap"]
    if excess > 0.0 and sums["highest_claimed_rate"] > 0.0:
        # A cap above every claim has no effect, so the fall starts from the highest claim.
        rate_cap = min(rate_cap, sums["highest_claimed_rate"])
    rate_cap *= math.exp(-_RATE_CAP_GAIN * excess)

    # This is water-filling: even the least rates that can hold the limits must fit, each cut to the cap.
    # `rates_within_cap` sums those that are within the cap, and `limits_over_cap` counts the others. `head["grants"]`
    # is the mean number of grants that a slot allows.
    capacity = most_claimed_share * head["grants"]
    if sums["rates_within_cap"] >= capacity:
        rate_cap = min(rate_cap, head["rate_cap"] * capacity / sums["rates_within_cap"])
    elif sums["limits_over_cap"]:
        rate_cap = min(rate_cap, (capacity - sums["rates_within_cap"]) / sums["limits_over_cap"])
    # The cap stays above 0 (TINY is 1e-6), and at most at one grant in each slot with grants.
    head["rate_cap"] = min(max(rate_cap, TINY), 1.0 / head["gap"])

    head["highest_claimed_bid"] = sums["highest_claimed_bid"]
    _clear_sums(sums)


@inlined
def _clear_sums(sums: np.void) -> None:
    """Set the sums to 0 for the next round."""
    sums["allowed_grants"] = 0.0
    sums["claimed_grants"] = 0.0
    sums["highest_claimed_bid"] = 0.0
    sums["highest_claimed_rate"] = 0.0
    sums["rates_within_cap"] = 0.0
    sums["limits_over_cap"] = 0.0
    sums["has_starving_source"] = 0
