"""The scheduler as a plain Python library."""

from concurrent.futures import Executor

from scheduler.engine.core import Core
from scheduler.engine.driver import Driver
from scheduler.model.cell import Cell
from scheduler.model.messages import Assignment, Report, Snapshot
from scheduler.policies.catalog import OWN, Score
from scheduler.policies.grid import Grid
from scheduler.policies.own import name_of


class Engine:
    """Schedules one cell. Use it from one thread at a time.

    The index table is refreshed once an epoch, inside `decide`. With an `executor` the refresh runs there and no slot
    waits for it, unless the cell sets `wait_for_refresh`. A cell that names an `index_table` needs it as `grid`.
    `policy` is a score function of your own. It stands in for the cell's, until an `update` names another one.
    """

    def __init__(
        self, cell: Cell, *, grid: Grid | None = None, executor: Executor | None = None, policy: Score | None = None
    ) -> None:
        self._grid, self._own_policies = grid, {} if policy is None else {name_of(policy).removeprefix(OWN): policy}
        self._first_policy = cell.policy
        self._core = Core(self._overruled(cell), grid, own_policies=self._own_policies)
        self._driver = Driver(self._core, None if executor is None else executor.submit)

    @property
    def cell(self) -> Cell:
        """The definition as it was given. `snapshot` has the present sources."""
        return self._core.cell

    def decide(self, report: Report, *, restart_slots: bool = False) -> Assignment:
        """Apply the report and assign its slot. A bad report raises ReportError and changes nothing.

        With `restart_slots` the slot follows the last one whatever its number, and grants in flight are given up.
        """
        self._driver.finish_refresh()
        assignment = self._core.decide(report, restart_slots)
        self._driver.begin_refresh()
        return assignment

    def update(self, cell: Cell, *, keep_sources: bool = False) -> None:
        """Change the definition. Sources that stay keep their ages, grants in flight and estimates.

        Channel types can be added at the end; measurements may then still come in rows of the old length.
        With `keep_sources` the lists in `cell` are ignored, and each source stays in the group of the same name, or
        leaves if that group is gone.
        """
        self._core.finish_change(self._core.begin_change(self._overruled(cell), keep_sources, self._grid)())

    def snapshot(self) -> Snapshot:
        return self._core.snapshot()

    def _overruled(self, cell: Cell) -> Cell:
        if self._own_policies and cell.policy == self._first_policy:
            return cell.replace(policy=OWN + next(iter(self._own_policies)), index_table=None)
        return cell
