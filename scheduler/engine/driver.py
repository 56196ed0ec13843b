"""When and where a cell's index table is refreshed.

The *index table* holds the sources' precomputed scores by age, at given *dual costs*: the prices of using each channel
type for a slot. A *refresh* computes both anew, so that they follow the load and the link estimates. It is slow
compared with a slot. An *epoch* is the slots from the start of one refresh to the start of the next. A `Core` is one
running cell. Its `begin_refresh` ends the epoch and returns the slow function that computes a `Plan`, the new table and
costs. Its `finish_refresh` starts using that plan.
"""

import operator
from collections.abc import Callable
from concurrent.futures import Future

from scheduler.engine.core import Core
from scheduler.engine.planning import Plan

Refresh = Callable[[], Plan]


class Driver:
    """Runs a core's refreshes. The core's owner calls `finish_refresh` and `begin_refresh` between slots.

    `submit` starts a refresh in the background, while slots go on with the old table. If it is None, or if the cell
    sets `wait_for_refresh`, the refresh is instead handed to `run`, which returns only when it is done.
    """

    def __init__(
        self,
        core: Core,
        submit: Callable[[Refresh], Future[Plan]] | None,
        run: Callable[[Refresh], Plan] = operator.call,
    ) -> None:
        self._core = core
        self._submit = submit
        self._run = run
        self._refresh: Future[Plan] | None = None

    @property
    def is_refreshing(self) -> bool:
        """Whether a background refresh has begun and its result has not been taken yet.

        No other background refresh can begin meanwhile, so the server need not be told yet that the next is due.
        """
        return self._refresh is not None

    def finish_refresh(self) -> None:
        """Install the table of the background refresh if it is ready, and otherwise return without waiting.

        A refresh that failed raises its error here, and the old table stays.
        """
        refresh = self._refresh
        if refresh is not None and refresh.done():
            self._refresh = None
            self._core.finish_refresh(refresh.result())

    def begin_refresh(self) -> None:
        """Start a refresh if the epoch has run its length, unless the last one is still running in the background."""
        core = self._core
        if not core.refresh_due:
            return
        if self._submit is None or core.cell.wait_for_refresh:
            # A background refresh can be left only from before the cell was changed to wait, so it is out of date.
            self._refresh = None
            plan = self._run(core.begin_refresh())
            core.finish_refresh(plan)
        elif self._refresh is None:
            self._refresh = self._submit(core.begin_refresh())
