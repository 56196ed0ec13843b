"""Adapts a scheduler's assignment to the cell as the gateway has defined it.

The *gateway* is the base station's side, and its *cell* is that station's sources and channels. The scheduler's
*answer* is an *assignment*, one slot's grants. A *channel type* is a set of equal channels, named by its position, and
an *instance* is one of them. The grants are three parallel arrays: `source_ids`, `channel_types` and `instances`.

Answer and cell can differ for two reasons. While an update adds a channel type, the scheduler may know more or fewer
types than the gateway. And a server of an older release ignores the cap on a slot's number of grants, does not sort its
grants by worth, and lists no candidates.

A *worth* is the value that the scheduler puts on one grant, and the *candidates* are the sources of highest worth,
which a cell can ask to have listed so that its MAC can choose among them. `worths` has a row for each candidate and a
column for each channel type, or no columns if the answer lists no candidates. Worths have no fixed scale: they are
compared only within one slot, where higher is better and 0 forbids the grant.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from scheduler.model.messages import Assignment


def fit_to_channel_types(answer: Assignment, type_count: int) -> Assignment:
    """The answer for a gateway that knows `type_count` channel types.

    Grants on later types are dropped. The rows of `worths` are cut to that many columns, or padded with 0, which
    forbids a grant.
    """
    width = answer.worths.shape[1]
    if width and width != type_count:
        missing_columns = max(type_count - width, 0)
        worths = np.pad(answer.worths[:, :type_count], ((0, 0), (0, missing_columns)))
        answer = replace(answer, worths=worths)
    if max(answer.channel_types.tolist(), default=0) < type_count:
        return answer
    return _select_grants(answer, np.flatnonzero(answer.channel_types < type_count))


def cap_grants(answer: Assignment, max_grants: int) -> Assignment:
    """The answer with at most `max_grants` grants. Only an older server, which ignores the cap, sends more."""
    if len(answer) <= max_grants:
        return answer
    return _select_grants(answer, _rotating_positions(answer, max_grants))


def list_grants_as_candidates(answer: Assignment, max_candidates: int, type_count: int) -> None:
    """Fill in the candidates of an answer from an older server, which lists none.

    A MAC that chooses among the candidates would otherwise have nothing to grant. Up to `max_candidates` of the granted
    sources become candidates, each with a worth of 1 on its granted channel type and 0 on the other types. The real
    worths are unknown, so all candidates rank equally; any positive value would do.
    """
    positions = _rotating_positions(answer, min(max_candidates, len(answer)))
    answer.candidate_source_ids = answer.source_ids[positions]
    answer.worths = np.eye(type_count, dtype=np.float32)[answer.channel_types[positions]]


def _rotating_positions(answer: Assignment, count: int) -> NDArray[np.intp]:
    """The positions of `count` consecutive grants, wrapping around, from a start that advances with the slot.

    An older server's grants are not sorted by worth, so always taking the first ones could starve some sources.
    """
    grant_count = max(len(answer), 1)
    start = answer.slot % grant_count
    return (start + np.arange(count)) % grant_count


def _select_grants(answer: Assignment, positions: NDArray[np.intp]) -> Assignment:
    """A copy of the answer with only the grants at these positions. The candidates are unchanged."""
    return replace(
        answer,
        source_ids=answer.source_ids[positions],
        channel_types=answer.channel_types[positions],
        instances=answer.instances[positions],
    )
