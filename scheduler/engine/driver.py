"""Turning a cell's epochs: when a refresh of its index table begins, where it runs, and when its result is taken."""

import operator
from collections.abc import Callable
from concurrent.futures import Future

from scheduler.engine.core import Core
from scheduler.engine.planning import Plan

Refresh = Callable[[], Plan]


class Driver:
    """The core's owner calls both methods between slots. At most one refresh is under way.

    `submit` starts a refresh elsewhere. Without it, and for a cell that sets `wait_for_refresh`, `run` does it at once.
    """

    def __init__(
        self,
        core: Core,
        submit: Callable[[Refresh], Future[Plan]] | None,
        run: Callable[[Refresh], Plan] = operator.call,
    ) -> None:
        self._core, self._submit, self._run = core, submit, run
        self._refresh: Future[Plan] | None = None

    @property
    def is_refreshing(self) -> bool:
        return self._refresh is not None

    def finish_refresh(self) -> None:
        """Take the new table if it is ready. If the refresh failed, this raises its error and the old table stays."""
        if self._refresh is not None and self._refresh.done():
            refresh, self._refresh = self._refresh, None
            self._core.finish_refresh(refresh.result())

    def begin_refresh(self) -> None:
        """End the epoch if it is over."""
        core = self._core
        if not core.refresh_due:
            return
        if self._submit is None or core.cell.wait_for_refresh:
            # One that is still under way began before the cell was changed to wait, and is of no use.
            self._refresh = None
            core.finish_refresh(self._run(core.begin_refresh()))
        elif self._refresh is None:
            self._refresh = self._submit(core.begin_refresh())
