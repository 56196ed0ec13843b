"""The states of a gateway, and the one table of what moves it between them."""

import enum


class State(enum.Enum):
    CONNECTING = enum.auto()  # there is no stream, and every slot falls back at once
    RENUMBERING = enum.auto()  # the same, but the scheduler is there, so its answer is worth waiting for
    FLOWING = enum.auto()  # each report is sent as it comes
    STALLED = enum.auto()  # answers are overdue, so reports are merged and held: behind a backlog all would be late
    SUPERSEDED = enum.auto()  # another gateway has the cell. Reconnecting would take it back and forth for ever
    CLOSED = enum.auto()


class Event(enum.Enum):
    OPENED = enum.auto()  # a stream is open, and the scheduler has our definition
    OVERDUE = enum.auto()  # slots were collected before their answers came
    CAUGHT_UP = enum.auto()  # those answers came
    BROKE = enum.auto()  # the stream failed or could not be opened, or the two sides are out of step
    RENUMBERED = enum.auto()  # the slots start anew, which only a new stream can say
    TAKEN_OVER = enum.auto()
    CLOSE = enum.auto()


_ALWAYS = {Event.BROKE: State.CONNECTING, Event.TAKEN_OVER: State.SUPERSEDED, Event.CLOSE: State.CLOSED}

# An event that a state does not list leaves it as it is.
TRANSITIONS: dict[State, dict[Event, State]] = {
    State.CONNECTING: {Event.OPENED: State.FLOWING} | _ALWAYS,
    State.RENUMBERING: {Event.OPENED: State.FLOWING} | _ALWAYS,
    State.FLOWING: {Event.OVERDUE: State.STALLED, Event.RENUMBERED: State.RENUMBERING} | _ALWAYS,
    State.STALLED: {Event.CAUGHT_UP: State.FLOWING, Event.RENUMBERED: State.RENUMBERING} | _ALWAYS,
    State.SUPERSEDED: {Event.CLOSE: State.CLOSED},
    State.CLOSED: {},
}

WITH_STREAM = (State.FLOWING, State.STALLED)
FINAL = (State.SUPERSEDED, State.CLOSED)
