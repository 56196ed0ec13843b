"""The scheduler as a plain Python library.

A *cell* is the sources and channels of one base station. Its *groups* are sources that share their settings and link,
and its *channel types* are sets of equal channels. For each slot the caller gives a *report* (the slot's number, and
feedback) and gets an *assignment* (the slot's grants). A grant is *in flight* until its outcome is reported.

Sources are ranked by the *index table*, which holds their precomputed scores by age at given *dual costs*, the prices
of using each channel type for a slot. An *epoch* is the slots between two *refreshes* of the costs and the table.
"""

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
    waits for it, unless the cell sets `wait_for_refresh`. A cell that names an `index_table`, a file of precomputed
    scores, needs it loaded as `grid`. `policy` is a score function of your own. It replaces the policy that `cell`
    names. An `update` that names a different policy switches to that one, and an `update` that names the first policy
    again brings your function back.
    """

    def __init__(
        self, cell: Cell, *, grid: Grid | None = None, executor: Executor | None = None, policy: Score | None = None
    ) -> None:
        self._grid = grid
        self._own_policies: dict[str, Score] = {}
        if policy is not None:
            # A cell names such a function as `own:NAME`, where OWN is the prefix. The key is NAME alone.
            self._own_policies[name_of(policy).removeprefix(OWN)] = policy
        self._first_policy = cell.policy
        # The core holds the cell's state and decides its slots. The driver runs the core's refreshes.
        self._core = Core(self._with_own_policy(cell), grid, own_policies=self._own_policies)
        self._driver = Driver(self._core, None if executor is None else executor.submit)

    @property
    def cell(self) -> Cell:
        """The definition in use. Its lists of sources miss later joins and leaves, which `snapshot` includes."""
        return self._core.cell

    def decide(self, report: Report, *, restart_slots: bool = False) -> Assignment:
        """Apply the report and assign its slot. A bad report raises ReportError, and none of it is applied.

        Slot numbers must rise. Set `restart_slots` when their numbering starts anew: the slot then follows the last one
        whatever its number, and grants in flight are given up.
        """
        # Before the slot, a finished background refresh is installed. After it, the next starts if the epoch is over.
        self._driver.finish_refresh()
        assignment = self._core.decide(report, restart_slots)
        self._driver.begin_refresh()
        return assignment

    def update(self, cell: Cell, *, keep_sources: bool = False) -> None:
        """Change the definition. Sources that stay keep their ages, grants in flight and estimates.

        Channel types can be added at the end; reports may still give channel measurements for the old types alone.
        With `keep_sources` the lists in `cell` are ignored, and each source stays in the group of the same name, or
        leaves if that group is gone.
        """
        # The slow step, which computes the new index table, runs here on the caller's thread.
        prepare_change = self._core.begin_change(self._with_own_policy(cell), keep_sources, self._grid)
        self._core.finish_change(prepare_change())

    def snapshot(self) -> Snapshot:
        """A copy, for inspection, of the cell's sources, ages, link estimates and dual costs as of its last slot."""
        return self._core.snapshot()

    def _with_own_policy(self, cell: Cell) -> Cell:
        """The cell with the constructor's `policy` in place of its own, if it names the same policy as the first cell.

        A precomputed `index_table` is dropped, since it holds the scores of SWIM, the default policy, which matches
        sources to channels by scores called partial indices.
        """
        if self._own_policies and cell.policy == self._first_policy:
            (name,) = self._own_policies
            # A cell names a user's score function by the prefix OWN and its name.
            return cell.replace(policy=OWN + name, index_table=None)
        return cell
