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
    `policy` is a score function of your own. It replaces the cell's policy, until an `update` names a different one.
    """

    def __init__(
        self, cell: Cell, *, grid: Grid | None = None, executor: Executor | None = None, policy: Score | None = None
    ) -> None:
        self._grid = grid
        self._own_policies: dict[str, Score] = {}
        if policy is not None:
            self._own_policies[name_of(policy).removeprefix(OWN)] = policy
        self._first_policy = cell.policy
        self._core = Core(self._with_own_policy(cell), grid, own_policies=self._own_policies)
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
        prepare_change = self._core.begin_change(self._with_own_policy(cell), keep_sources, self._grid)
        self._core.finish_change(prepare_change())

    def snapshot(self) -> Snapshot:
        """A copy of the cell's sources, ages, link estimates and dual costs, as of its last slot."""
        return self._core.snapshot()

    def _with_own_policy(self, cell: Cell) -> Cell:
        """The cell with the constructor's `policy` in place of its own, unless an update has named a different one.

        A precomputed `index_table` is dropped, since it holds the indices of SWIM.
        """
        if self._own_policies and cell.policy == self._first_policy:
            (name,) = self._own_policies
            return cell.replace(policy=OWN + name, index_table=None)
        return cell
