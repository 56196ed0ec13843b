"""Age limits from epoch to epoch: how urgent each is, which are given up, and whether they hold.

A model says how many tries a source needs before its limit, and so at which age its bid must reach the going price.
The bid is stated in that price, so it follows the load by itself. A group's *margin* corrects the model by what
really happens.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scheduler.engine.planning import Population, row_periods
from scheduler.engine.state.arrays import CHANNELS, FATED, LINK, SAMPLING, STEERED, WATCHED, Limits, State
from scheduler.engine.state.layout import present
from scheduler.policies.table import NO_URGENCIES, URGENCY, IndexTable
from scheduler.solver.kernel import Floats, Ints, Records
from scheduler.solver.tails import least_share

_AIM, _LEAST_AIM = 0.75, 0.25  # of the allowed share; the rest is room for chance, and for what no grant can prevent
# A margin moves by 1 after so many stretches above the limit more than were aimed at, and by no more in one epoch than
# this, so that an outage leaves little to unlearn.
_STRETCHES, _LONGEST_STEP = 10.0, 2.0
# Past the most, a limit is not to be had. One that cannot hold anyway keeps a modest margin for its healthy sources.
_MOST_MARGIN, _MODEST_MARGIN = 12.0, 1.0
_LEAST_MARGIN = -2.0  # a limit that has held by itself must still be ready for more load
_USUAL_RISE, _EASING = 1.1, 3.0  # costs seldom rise further by chance; a margin must fall faster than they rise
_SLOW_FADES = 4.0  # each such margin spreads the tries as far again, since failures that it must outdo hang together
_SUREST = 0.99  # even a perfect link must leave time for a slot that others take
_SPREAD = 0.03  # of the limit, between two tries, so that many sources that are due together can queue
_NEGLIGIBLE = 5.0  # an urgency of exp(−5) adds under 1% to a bid
# The limits overload the cell once plain bids, at the present costs, would win under this share of their grants.
_STARVED = 0.1
_FULL_BUDGET = 1.5  # the model's needs are rough, so limits are tried unless they are this far past the capacity
_CUT = 0.1  # of what the limits' grants cost, that one overload gives up at least
# Slots until it is tried again, which costs the others some hundreds. The wait grows each time that fails at once.
_PATIENCE, _MORE_PATIENCE, _MOST_PATIENCE = 4000, 4, 10**6
_CONSOLATION = 0.25  # of the grants that the other limits leave, for those that are given up
# A verdict rests on so many slots at least, and on enough to expect so many above the limit, by which chance moves it
# by less than the aim leaves.
_VERDICT_SLOTS, _VERDICT_COUNT = 10_000, 400
_PLAIN_EXCESS, _PLAIN_STRETCHES = 2, 20  # so many times the share, and so many stretches more, need no full window
_SETTLING_SLOTS = 2000  # after a start, in which phases and the frame are learned, move no margin and no verdict
_HASTE, _RECOVERED = 10, 0.9  # trouble is forgotten once a window so much shorter is within this share of the limit


class Verdicts(NamedTuple):
    """For each group. They mean nothing for one without a limit."""

    shares: Floats  # of the recent time, above the limit
    causes: Ints  # 0 if it holds; else CHANNELS, LINK or SAMPLING
    settled: bool  # whether it is late enough to say
    totals: Floats  # (groups, 4) slots of one source so far: WATCHED, and those above the limit by cause


class Frame(NamedTuple):
    grants: float  # in a slot
    gap: float  # from one uplink slot to the next


class _Model(NamedTuple):
    """For each row of the table."""

    owners: Ints
    success: Floats
    periods: Floats
    tries: Floats  # that a source needs before its limit


def judge(state: State) -> Verdicts:
    limits = state.limits
    sources = _sources(state) if limits.head["count"][0] else np.zeros(len(limits.asked))
    recent, fresh = limits.recent + limits.fresh[:, :STEERED], limits.fresh[:, :STEERED]
    above, blamed = recent[:, CHANNELS:FATED].sum(axis=1), CHANNELS + recent[:, CHANNELS:FATED].argmax(axis=1)
    share, watched = limits.asked["share"], recent[:, WATCHED]
    plainly = _PLAIN_EXCESS * share * watched + _PLAIN_STRETCHES * (1 + _SPREAD * limits.asked["age"])
    allowed = np.minimum(share * np.maximum(watched, _window(limits, sources)), plainly)
    broken = (above > np.where(limits.hopeless > 0, share * watched, allowed)) & (sources > 0) & _has_settled(state)
    causes, totals = np.where(limits.hopeless > 0, limits.hopeless, blamed) * broken, (limits.totals + fresh)[:, :FATED]
    return Verdicts(np.minimum(above / np.maximum(watched, 1), 1), causes, _has_settled(state), totals)


def _sources(state: State) -> Floats:
    return np.bincount(present(state)["group"], minlength=len(state.limits.asked)).astype(np.float64)


def _round_trip(state: State, frame: Frame) -> float:
    """The slots from one try to the next, if that waits for the outcome."""
    return max(float(state.grants.head["delay"][0]) + 1, frame.gap)


def _has_settled(state: State) -> bool:
    return bool(state.clock["now"][0] > _SETTLING_SLOTS)


def _window(limits: Limits, sources: Floats) -> Floats:
    window: Floats = np.maximum(_VERDICT_SLOTS * sources, _VERDICT_COUNT / limits.asked["share"])
    return window


def _remember(limits: Limits, window: Floats) -> None:
    fresh, recent, latest = limits.fresh[:, :STEERED], limits.recent, limits.latest
    recent[:] = np.exp(-fresh[:, [WATCHED]] / window[:, None]) * recent + fresh
    latest[:] += fresh
    limits.totals[:] += fresh
    (long_above, long_allowed), (short_above, short_allowed) = (
        (each[:, CHANNELS:FATED].sum(axis=1), each[:, WATCHED] * limits.asked["share"]) for each in (recent, latest)
    )
    whole = latest[:, WATCHED] >= np.maximum(window / _HASTE, 1)
    over = whole & (long_above > long_allowed) & (short_above < _RECOVERED * short_allowed)
    recent[over], latest[whole] = latest[over], 0


def steer(state: State, links: Population, frame: Frame, table: IndexTable, before: Population, rise: float) -> bool:
    """End an epoch that was played on `table`, made for `before`, and raises the costs `rise` times.

    Returns whether the limits overload the cell.
    """
    limits, now = state.limits, int(state.clock["now"][0])
    head, fresh, share = limits.head[0], limits.fresh, limits.asked["share"]
    sources = _sources(state)
    window = _window(limits, sources)
    _remember(limits, window)
    fated = limits.recent[:, FATED] / np.maximum(limits.recent[:, WATCHED], window)
    lost = fated > share
    aimed = fresh[:, WATCHED] * np.where(lost, _AIM * share, np.maximum(_AIM * share - fated, _LEAST_AIM * share))
    stretch = _round_trip(state, frame) + _SPREAD * limits.asked["age"]
    step = np.minimum((fresh[:, STEERED] - aimed) / (2 * aimed + _STRETCHES * stretch), _LONGEST_STEP)
    pursued = (limits.asked["age"] > 0) & (limits.hopeless == 0)
    most = np.where(lost, _MODEST_MARGIN, _MOST_MARGIN)
    # A margin that trouble has left too high raises the costs, and these would raise its bids again.
    eased = np.clip(limits.margins, 0, _EASING * math.log(max(rise / _USUAL_RISE, 1))) * (step <= 0)
    limits.margins[:] = np.clip(limits.margins + step * _has_settled(state) - eased, _LEAST_MARGIN, most) * pursued
    fresh[:] = 0
    if not _has_settled(state):
        limits.recent[:] = limits.latest[:] = 0

    blamed = CHANNELS + limits.recent[:, CHANNELS:FATED].argmax(axis=1)
    given_up = blamed * (limits.margins >= _MOST_MARGIN)
    if rise > 1 and (step[pursued] > 0).any() and _is_starved(state, table, before, frame):
        # At the price of the types that each can use, so that one on a type with room is spared.
        prices = np.bincount(before.owners, before.sources * before.weights * table.centres**2, len(share))
        costs = _needs(state, links, _model(state, links, frame), frame) * pursued * prices / np.maximum(sources, 1)
        given_up += CHANNELS * (_dearest(costs, (1 - _CUT) * costs.sum()) & (given_up == 0))
    if given_up.any():
        if now >= head["retry"]:
            again = now < head["retry"] + head["patience"]
            head["patience"] = min(_MORE_PATIENCE * head["patience"], _MOST_PATIENCE) if again else _PATIENCE
        head["retry"], limits.suspended[:] = now + head["patience"], np.maximum(limits.suspended, given_up)
        limits.margins[:] = np.minimum(limits.margins, _MODEST_MARGIN)
    return bool(given_up.any())


def _is_starved(state: State, table: IndexTable, links: Population, frame: Frame) -> bool:
    periods = np.maximum(row_periods(state, links), frame.gap)
    tries = links.sources * table.headroom * (table.success.max(axis=1) > 0)
    return bool(
        (tries / np.maximum(table.centres, periods)).sum() < _STARVED * min(frame.grants, tries @ (1 / periods))
    )


def _model(state: State, links: Population, frame: Frame) -> _Model:
    asked = state.limits.asked[links.owners]
    success = np.clip((links.success * (state.counts > 0)).max(axis=1), 1e-6, 1.0)
    retry = _round_trip(state, frame)
    # A cycle is about half the limit long, and one that fails is above it for about one retry.
    risk = _AIM * asked["share"] * np.maximum(asked["age"] / (2 * retry), 1)
    tries = np.maximum(np.log(risk) / np.log1p(-np.minimum(success, _SUREST)), 1)
    return _Model(links.owners, success, row_periods(state, links), tries)


def _spacing(state: State, model: _Model, frame: Frame, ages: Floats) -> Floats:
    """The slots between tries. Each waits for the outcome of the one before, if the limit leaves room for that."""
    room, retry = np.maximum(ages - model.periods + 1, 1), _round_trip(state, frame)
    return np.clip(room / model.tries, frame.gap, retry + _SPREAD * room)


def _needs(state: State, links: Population, model: _Model, frame: Frame) -> Floats:
    """The grants a slot that each group's limit takes."""
    ages = state.limits.asked["age"][model.owners].astype(np.float64)
    waits = np.maximum(ages - (model.tries - 1) * _spacing(state, model, frame, ages), model.periods)
    needs = links.sources / np.maximum(model.success * waits, frame.gap) * (ages > 0)
    return np.bincount(model.owners, needs, len(state.limits.asked)).astype(np.float64)


def urgencies(state: State, links: Population, frame: Frame) -> Records:
    """For the rows of the next table. Also notes which limits are given up."""
    limits, head = state.limits, state.limits.head[0]
    if not head["count"]:
        return NO_URGENCIES
    model, asked = _model(state, links, frame), limits.asked[links.owners]
    ages, groups = asked["age"].astype(np.float64), len(limits.asked)
    causes = np.select(
        [
            least_share(ages, each, model.periods, 1 / frame.gap) > asked["share"]
            for each in (np.ones(1), model.success)
        ],
        [SAMPLING, LINK],
    ) * (ages > 0)
    # Where sources are learned alone, those that can hold the limit go on without the others.
    able = links._replace(sources=links.sources * (causes == 0))
    needs, worst = _needs(state, able, model, frame), np.zeros(groups, np.int64)
    np.maximum.at(worst, model.owners, causes * (links.sources > 0))
    limits.suspended[:] *= state.clock["now"][0] < head["retry"]
    dropped = _dearest(needs * (limits.suspended == 0), _FULL_BUDGET * frame.grants) | (limits.suspended > 0)
    limits.hopeless[:] = np.where(dropped, np.maximum(limits.suspended, CHANNELS), worst * (needs == 0))

    given_up = (causes > 0) | dropped[model.owners]
    if given_up.any():
        spare = _CONSOLATION * max(frame.grants - needs[~dropped].sum(), _STARVED * frame.grants)
        wait = (links.sources / np.maximum(model.success, _STARVED)) @ given_up / spare
        lead = model.tries * _spacing(state, model, frame, ages + wait)
        ages = np.where(given_up, np.maximum(ages, np.maximum(wait, model.periods) + lead), ages)
    # Where a large share may be above it, the limit is as good as longer.
    ages = np.where(given_up, ages, ages / (1 - _AIM * asked["share"]))
    surprise, rows = -np.log1p(-np.minimum(model.success, _SUREST)), np.empty(len(ages), URGENCY)
    margins = limits.margins[model.owners] * ~given_up
    top = surprise * (model.tries - 1) + margins
    slope = surprise / (_spacing(state, model, frame, ages) * (1 + np.maximum(margins, 0) / _SLOW_FADES))
    rows["calm"] = np.where(ages > 0, ages - (top + _NEGLIGIBLE) / slope, np.inf)
    rows["limit"], rows["slope"], rows["top"] = ages, slope, top
    return rows


def _dearest(needs: Floats, grants: float) -> NDArray[np.bool_]:
    """The groups to give up, so that as many limits as possible fit."""
    order, dropped = np.argsort(needs, kind="stable"), np.empty(len(needs), np.bool_)
    dropped[order] = needs[order].cumsum() > grants
    return dropped
