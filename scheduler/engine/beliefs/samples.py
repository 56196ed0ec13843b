"""What would a delivery remove?

A delivery, or a grant that finds nothing new, *empties* a source. Its *stake* is what it has made since, in slots, and
its scores are read there and not at its age. For a source that samples when granted, the two are equal.

- Where nothing else is known, the stake is the slots since it was emptied. That suits random samples too, and a source
  that yields nothing starts from 0 after each grant, as a healthy one does.
- With a *period* (see periods.py), the stake is 0 until the next sample is due, and then a whole period.
- A source that *queues* hands over its oldest sample, so its *backlog* adds to its stake.
"""

import math

import numpy as np

from scheduler.engine.beliefs.periods import fit_period
from scheduler.engine.state.arrays import LONG_AGO, TIMES, Samples
from scheduler.policies.allocation import uniform
from scheduler.solver.kernel import inlined, stage

_MARGIN = 3.0  # standard deviations around `due`, beyond which a sample is surely there, or surely not
_LEAST_CHANCE = 0.02  # of a sample being there, below which not even an idle instance is granted
_OVERRULE_GRANTS = 64
_RETRY_STEP = 0.1
_CHECKED_SHARE = 1 / 16  # of the periods
_LEAST_GUESSED_SPREAD, _CREEP = 0.5, 0.3  # in slots and in spreads, where we are not told when samples were made


@inlined
def start_samples(samples: Samples, row: int, birth: int) -> None:
    sample, habit = samples.rows[row], samples.habits[row]
    sample["birth"] = sample["emptied"] = birth
    sample["settled"] = habit["known"] = habit["told"] = habit["last_ack"] = LONG_AGO
    habit["made"] = habit["sent"] = habit["found_empty"] = habit["refused"] = LONG_AGO
    sample["period"] = sample["backlog"] = habit["advance"] = habit["usual_advance"] = habit["usual_age"] = 0.0
    habit["latency"] = habit["quiet"] = habit["queues"] = 0.0
    habit["times"] = habit["timed"] = habit["retried"] = habit["too_early"] = habit["overruled"] = 0
    sample["pace"], habit["empty_again"] = 1.0, 0.35


@inlined
def stake_of(sample: np.void, emptied: int, due: float, now: int) -> float:
    """The stake, were `emptied` and `due` as given. It leaves out the backlog."""
    period = sample["period"]
    if period == 0.0:
        return float((now - emptied) * sample["pace"])
    if now == sample["check"]:
        return float(period / 2.0)
    late = now + 0.5 - due
    chance = _chance_made(sample, emptied, due, now)
    if chance == 1.0:
        return float(period * (math.floor(late / period) + 1.0))
    # A try now, not a slot later, gains `chance` × period and wastes 1 − `chance` grants. An index is about stake² / 2.
    return min(period, math.sqrt(1.5 * period * chance / (1.0 - chance))) if chance > _LEAST_CHANCE else 0.0


@inlined
def _chance_made(sample: np.void, emptied: int, due: float, now: int) -> float:
    """That the sample due has been made by `now`, given that it was not by `emptied`."""
    late = (now + 0.5 - due) / sample["spread"]
    if abs(late) > _MARGIN:
        return 1.0 if late > 0.0 else 0.0
    # The logistic curve stands in for the normal one.
    return 1.0 - (1.0 + math.exp(1.7 * min(emptied + 0.5 - due, now - 0.5 - due) / sample["spread"])) / (
        1.0 + math.exp(1.7 * late)
    )


@inlined
def due_after(sample: np.void, time: int) -> float:
    """When the next sample is due, once a delivery at `time` has emptied the source."""
    made = math.floor((time + 0.5 + sample["spread"] - sample["due"]) / max(sample["period"], 1.0))
    return float(sample["due"] + sample["period"] * (max(made, 0.0) + 1.0))


@inlined
def backlog_stake(samples: Samples, row: int, now: int, deliveries: float) -> float:
    """The stake of a queue, less the `deliveries` that are expected of its grants in flight.

    Each of its samples needs a grant sooner or later, so a long queue gains nothing by waiting. But one whose samples
    come as fast as slots can never be drained, and must not hold a channel.
    """
    sample, advance = samples.rows[row], samples.habits[row]["usual_advance"]
    if sample["period"] > 0.0:
        waiting = math.floor((now + 0.5 - sample["due"]) / sample["period"]) + 1.0 - deliveries
        urgency = (waiting + 1.0) ** 2
    else:
        waiting = (sample["backlog"] + now - sample["emptied"]) / advance - deliveries
        urgency = waiting * max(waiting, 1.0)
    return float(min(advance * urgency, 8.0 * (advance - 1.0) ** 2)) if waiting > 0.5 else 0.0


@inlined
def chance_of_sample(samples: Samples, row: int, time: int) -> float:
    """That a grant at `time` finds something new."""
    sample, habit = samples.rows[row], samples.habits[row]
    if sample["period"] > 0.0:
        return _chance_made(sample, sample["emptied"], sample["due"], time)
    if not has_own_clock(sample, habit):
        return 1.0
    # Samples that were replaced before we asked make the gaps that we see too long.
    return float(min(1.0, 2.0 * (max(time - sample["emptied"], 1) + sample["backlog"]) / habit["usual_advance"]))


@inlined
def has_own_clock(sample: np.void, habit: np.void) -> bool:
    return bool(habit["timed"] and (habit["quiet"] > 0.5 or sample["period"] > 0.0) and habit["usual_advance"] > 0.0)


@stage
def note_delivery(samples: Samples, row: int, time: int, made: int) -> None:
    """A delivery at `time` of a sample from `made`."""
    sample, habit = samples.rows[row], samples.habits[row]
    if made <= habit["made"]:
        if time > habit["sent"]:
            note_empty(samples, row, time, True)
        return
    age = float(time - made)
    # The sample was there and could not be sent yet. Once would not tell that from a grant that the MAC dropped.
    missed = habit["refused"] < habit["sent"] and made + habit["latency"] <= habit["found_empty"] < time
    habit["too_early"] = min(habit["too_early"] + 1, 3) if missed else max(habit["too_early"] - 1, 0)
    habit["latency"] = min(habit["found_empty"] + 1 - made if habit["too_early"] == 3 else habit["latency"], age)
    if habit["made"] != LONG_AGO:
        after_pause = made - habit["made"] > 16.0 * habit["usual_advance"] > 0.0
        _watch_queue(habit, time, made)
        # Samples of different ages show a clock of the source's own; a constant age may be a mere delay.
        shown = habit["advance"] if habit["queues"] > 0.5 else abs(age - (habit["sent"] - habit["made"]))
        habit["quiet"] = 0.0 if after_pause else max(habit["quiet"], shown)
    # Ages can tell of a delivery after later ones were acknowledged.
    acknowledged = min(habit["last_ack"], sample["emptied"])
    queued = habit["queues"] > 0.5 and time > habit["sent"] and time >= acknowledged
    sample["backlog"] = max(age - habit["latency"], 0.01) if queued else 0.0
    habit["made"], habit["sent"] = made, max(time, habit["sent"])
    if not habit["timed"] and age > 0.0:
        habit["timed"], habit["times"] = 1, 0
    if habit["timed"]:
        _add_time(samples, row, float(made))
        if acknowledged > time and sample["due"] < acknowledged:
            sample["due"] = due_after(sample, acknowledged)
    else:
        _bracket(samples, row, time)
    _empty(sample, habit, time)


@inlined
def _watch_queue(habit: np.void, time: int, made: int) -> None:
    """A queue's next sample was there at its last delivery, and does not depend on how long it waited."""
    advance, waited = float(made - habit["made"]), float(time - habit["sent"])
    if abs(advance - waited) <= 1.0:
        if abs(advance - habit["advance"]) > 1.0:
            habit["queues"] = _faded(habit["queues"], 0.75)
    elif made + habit["latency"] <= habit["sent"]:
        habit["queues"] += 0.3 * (1.0 - habit["queues"])
    usual = habit["usual_advance"]
    habit["usual_advance"] = usual + 0.15 * (min(advance, 8.0 * usual) - usual) if usual else advance
    habit["advance"] = advance


@stage
def note_untimed_delivery(samples: Samples, row: int, time: int) -> None:
    """A delivery at `time` of a sample whose age we were not told."""
    sample, habit = samples.rows[row], samples.habits[row]
    if time <= sample["emptied"]:
        return
    if not habit["timed"]:
        _bracket(samples, row, time)
    elif sample["period"] > 0.0:
        sample["due"] = due_after(sample, time)
    sample["backlog"] = 0.0
    _empty(sample, habit, time)


@inlined
def _bracket(samples: Samples, row: int, time: int) -> None:
    """Guess a sample's time from the grants around it: it came after the last one that found nothing."""
    sample, habit = samples.rows[row], samples.habits[row]
    bracketed = habit["found_empty"] == sample["emptied"]
    latest = habit["refused"] if sample["emptied"] < habit["refused"] < time else time
    guess = (sample["emptied"] + 1 + latest) / 2.0
    if sample["period"] > 0.0:
        expected = min(due_after(sample, time) - sample["period"], latest)
        # Coming late shows nothing, so the guesses creep forward until a grant comes too early.
        guess = (
            (guess + max(expected, sample["emptied"] + 1.0)) / 2.0
            if bracketed
            else expected - _CREEP * sample["spread"]
        )
    elif not bracketed:
        return
    if not habit["times"] or guess > samples.times[row, habit["times"] - 1]:
        _add_time(samples, row, guess)


@inlined
def _add_time(samples: Samples, row: int, made: float) -> None:
    sample, habit, times = samples.rows[row], samples.habits[row], samples.times[row]
    if habit["times"] == TIMES:
        for place in range(TIMES - 1):
            times[place] = times[place + 1]
    else:
        habit["times"] += 1
    times[habit["times"] - 1] = made
    if habit["times"] > 1:
        habit["quiet"] = min(habit["quiet"], made - times[habit["times"] - 2])
    # Our own grants come at regular times too. So a period counts only if the source was lately seen to stay quiet for
    # half of it, or has kept to it since.
    kept = abs(made + habit["latency"] - (due_after(sample, int(made + habit["latency"])) - sample["period"]))
    longest = 1.2 * sample["period"] if kept <= _MARGIN * sample["spread"] + 1.0 else 0.0
    habit["quiet"], sample["period"] = _faded(habit["quiet"], 0.97), 0.0
    if habit["quiet"] > 0.5 or longest > 0.0:
        period, following, spread = fit_period(times[: habit["times"]], max(longest, 2.0 * habit["quiet"] + 1.0))
        # Guessed times follow our grants, and would fit random samples too. Those have longer pauses.
        sample["period"] = period if habit["timed"] or habit["quiet"] < 1.2 * period else 0.0
        sample["due"] = following + habit["latency"]
        sample["spread"] = spread if habit["timed"] else max(spread, _LEAST_GUESSED_SPREAD)
        # Granting only when a sample is due would hide any in between.
        draw = uniform(int(made) * 2**20 + row) / _CHECKED_SHARE
        sample["check"] = int(sample["due"] - period * (0.1 + 0.35 * draw)) if draw < 1.0 else LONG_AGO


@inlined
def note_refusal(samples: Samples, row: int, time: int) -> None:
    """A NACK, which shows that there was something to send."""
    sample, habit = samples.rows[row], samples.habits[row]
    if time <= sample["emptied"]:
        return
    if habit["refused"] <= sample["emptied"]:
        habit["refused"] = time
    note_sent(habit)
    if sample["period"] > 0.0 and 0.0 < _chance_made(sample, sample["emptied"], sample["due"], time) < 1.0:
        sample["due"], sample["spread"] = min(sample["due"], time), 0.1


@stage
def note_not_sent(samples: Samples, row: int, time: int) -> bool:
    """Returns whether the source is taken to have had nothing, and not the MAC to have dropped the grant.

    The two differ in what a prompt retry finds, so a source is retried for as long as that mostly finds something.
    """
    sample, habit = samples.rows[row], samples.habits[row]
    if time <= sample["emptied"]:
        return True
    if sample["period"] == 0.0 or _chance_made(sample, sample["emptied"], sample["due"], time) == 1.0:
        if habit["retried"]:
            habit["empty_again"] += _RETRY_STEP * (1.0 - habit["empty_again"])
        else:
            # Sooner or later it is tried again, in case the cause has changed.
            habit["empty_again"] = _faded(habit["empty_again"], 0.998)
        habit["retried"], habit["found_empty"] = habit["empty_again"] < 0.5, time
        if habit["retried"]:
            return False
    note_empty(samples, row, time, True)
    return True


@inlined
def note_sent(habit: np.void) -> None:
    """An ACK or a NACK."""
    if habit["retried"]:
        habit["empty_again"], habit["retried"] = _faded(habit["empty_again"], 1.0 - _RETRY_STEP), 0


@stage
def note_empty(samples: Samples, row: int, time: int, sure: bool) -> None:
    """A grant at `time` found nothing new. If that is only presumed, it does not bracket the next sample."""
    sample, habit = samples.rows[row], samples.habits[row]
    if time <= sample["emptied"]:
        return
    if sample["backlog"] > 2.0 * habit["usual_advance"]:
        habit["queues"] *= 0.5
    if habit["times"]:
        quiet = time - samples.times[row, habit["times"] - 1] - habit["latency"]
        habit["quiet"] = max(habit["quiet"], min(quiet, 1e6))
    if time + 0.5 > sample["due"] + _MARGIN * sample["spread"]:
        # The sample never came. Its next delivery will show whether the period still holds.
        sample["period"] = 0.0
    sample["backlog"], habit["found_empty"] = 0.0, time if sure else habit["found_empty"]
    _empty(sample, habit, time)


@inlined
def _empty(sample: np.void, habit: np.void, time: int) -> None:
    if time <= sample["emptied"]:
        return
    before, sample["emptied"], habit["overruled"] = sample["emptied"], time, max(habit["overruled"] - 1, 0)
    age = float(max(time - max(sample["birth"], habit["made"]), 0))
    # One that has a fresh sample at the first try may have begun to sample when granted.
    habit["usual_age"] *= 0.6 if age == 0.0 and habit["found_empty"] < before else 1.0
    usual = habit["usual_age"] = _faded(habit["usual_age"], 0.95) + 0.05 * min(age, 4.0 * habit["usual_age"] + 64.0)
    # After a long gap between random samples, the next one removes more than usual.
    sample["pace"] = min((usual + age + 2.0) / (2.0 * usual + 2.0), 1.4)


@stage
def note_age(samples: Samples, row: int, time: int, birth: int, carried: int, last_grant: int) -> None:
    """The gateway says that `birth` held at `time`. `carried` is the grant in flight that brought it, or LONG_AGO."""
    sample, habit = samples.rows[row], samples.habits[row]
    older = birth < habit["made"] or habit["made"] == LONG_AGO
    # A gateway that has reconnected tells us our own count, which rests on no sample's time.
    news = birth != sample["birth"] or habit["timed"]
    if news and older and habit["last_ack"] < time and not habit["overruled"]:
        # It is older than we thought. That is believed only now and then, or a false age would hold a channel.
        sample["emptied"], sample["period"], sample["backlog"] = max(birth, carried), 0.0, 0.0
        habit["overruled"] = _OVERRULE_GRANTS * (habit["made"] != LONG_AGO)
        habit["made"], habit["sent"], habit["times"] = birth, sample["emptied"], 0
    elif news and birth > habit["made"]:
        note_delivery(samples, row, max(carried, birth, min(habit["last_ack"], time - 1)), birth)
    elif carried != LONG_AGO or birth < habit["told"] - 1:
        # Its ages go back and forth, and show nothing of what its grants did. So each of those counts as emptying it.
        note_empty(samples, row, max(carried, last_grant), False)
        sample["backlog"] = habit["queues"] = 0.0
    # An ACK for a later transmission is newer than the report.
    sample["birth"] = max(birth, sample["birth"]) if habit["last_ack"] >= time else birth
    sample["settled"], habit["known"], habit["told"] = max(sample["settled"], time), time, birth


@inlined
def _faded(value: float, share: float) -> float:
    """The floor keeps what fades for ever out of the slow subnormal range."""
    return value * share if value > 1e-3 else 0.0
