"""The states of a gateway's session, and the table of transitions between them.

The *gateway* is the base station's side. On a *stream* it sends the scheduler a *report* for each slot, and gets the
slot's grants as the *answer*. An answer is *overdue* once the MAC has had to do without it.
"""

import enum


class State(enum.Enum):
    """Whether the gateway has a stream to the scheduler, and what it does with new reports."""

    # There is no stream. Every slot gets the local fallback assignment without waiting.
    CONNECTING = enum.auto()
    # The stream was closed only to restart the slot numbering. The scheduler is up, so its answer is worth waiting for.
    RENUMBERING = enum.auto()
    # Each report is sent as soon as it is submitted.
    FLOWING = enum.auto()
    # Too many answers are overdue. Reports are held and merged, because behind a queue every answer would be late.
    STALLED = enum.auto()
    # A newer gateway has taken the cell over. This one does not reconnect, or the two would take the cell in turns.
    SUPERSEDED = enum.auto()
    # The caller has closed the gateway.
    CLOSED = enum.auto()


class Event(enum.Enum):
    """What can change a session's state."""

    OPENED = enum.auto()  # A stream is open, and the scheduler has the gateway's definition of the cell.
    OVERDUE = enum.auto()  # Too many answers are overdue.
    CAUGHT_UP = enum.auto()  # Enough of the overdue answers have come.
    FAILED = enum.auto()  # The stream broke or could not be opened, or the two sides may disagree about the cell.
    RENUMBERED = enum.auto()  # The slot numbering restarted, which only a new stream can tell the scheduler.
    TAKEN_OVER = enum.auto()  # The scheduler gave the cell to a newer gateway.
    CLOSE = enum.auto()  # The caller closed the gateway.


_FROM_ANY_ACTIVE_STATE = {Event.FAILED: State.CONNECTING, Event.TAKEN_OVER: State.SUPERSEDED, Event.CLOSE: State.CLOSED}

# An event that is not listed for a state leaves that state unchanged.
TRANSITIONS: dict[State, dict[Event, State]] = {
    State.CONNECTING: {Event.OPENED: State.FLOWING} | _FROM_ANY_ACTIVE_STATE,
    State.RENUMBERING: {Event.OPENED: State.FLOWING} | _FROM_ANY_ACTIVE_STATE,
    State.FLOWING: {Event.OVERDUE: State.STALLED, Event.RENUMBERED: State.RENUMBERING} | _FROM_ANY_ACTIVE_STATE,
    State.STALLED: {Event.CAUGHT_UP: State.FLOWING, Event.RENUMBERED: State.RENUMBERING} | _FROM_ANY_ACTIVE_STATE,
    State.SUPERSEDED: {Event.CLOSE: State.CLOSED},
    State.CLOSED: {},
}

# The states in which a stream is open.
WITH_STREAM = (State.FLOWING, State.STALLED)
# The states from which the gateway never connects again.
FINAL = (State.SUPERSEDED, State.CLOSED)
