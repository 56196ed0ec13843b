"""Figures 3 to 5 of Zou, Kim, Lin and Chiang (MobiHoc 2021), from runs of our own, and its claims beside them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from emulator.reports import plots
from emulator.reports.outputs import write_csv
from emulator.runs.run import Length, run_in_process
from emulator.scenarios.scenario import load_scenario
from emulator.statistics.summaries import Claim, Result
from scheduler.cli.figures import TOTAL_AGE
from scheduler.jit.kernel import Floats
from scheduler.solver.bound import bound_at, fluid_bound
from scheduler.solver.sizing import demand_of

_EPOCH = 50
_RELAXED_EPOCHS, _SWIM_EPOCHS = 1000, 300
_COST_SCALES = {"4a": 1, "4b": 3, "4c": 10}
_SCALES = range(1, 11)
_POLICIES = ("swim", "rounded", "max-age")
_WARMUP, _SHOWN_SLOTS, _WINDOW = 500, 5000, 20
FIGURES = ("3", *_COST_SCALES, "5a", "5b", "5c")


def slots_to_reproduce(slots: int) -> int:
    costs = _EPOCH * (_RELAXED_EPOCHS + len(_COST_SCALES) * _SWIM_EPOCHS)
    return costs + (len(_POLICIES) + 1) * _SHOWN_SLOTS + len(_POLICIES) * len(_SCALES) * (_WARMUP + slots)


class Reproduction:
    """Each mean of figure 5 is over `slots` slots."""

    def __init__(self, folder: Path, slots: int, seed: int, advance: Callable[[float], None]) -> None:
        self._folder, self._slots, self._seed, self._advance = folder, slots, seed, advance
        self._paper = load_scenario(str(Path(__file__).parents[1] / "scenarios" / "paper.toml")).with_cell(
            epoch_slots=_EPOCH
        )
        self._bound = fluid_bound(*demand_of(self._paper.cell))

    def run(self) -> list[Claim]:
        """Write the figures, and return the claims."""
        relaxed = self._costs("3", "relaxed", 1, _RELAXED_EPOCHS, None)
        far = {
            scale: float(100 * np.mean(np.abs(self._costs(name, "swim", scale, _SWIM_EPOCHS, relaxed) / relaxed - 1)))
            for name, scale in _COST_SCALES.items()
        }
        self._ages_over_time(relaxed)
        at_seven = {policy: float(ages[_SCALES.index(7)]) for policy, ages in self._ages_by_scale().items()}
        # The optimal costs are not unique on this cell, so costs are judged by the bound that they prove.
        proven = bound_at(demand_of(self._paper.cell), relaxed) / self._bound.total_age
        return [
            _claim("bound at scale 7", "about 1200", 7 * self._bound.total_age, 1140, 1260),
            _claim("swim at scale 7", "about 1200", at_seven["swim"], 1140, 1260),
            _claim("rounded at scale 7", "over 1400", at_seven["rounded"], 1400, np.inf),
            _claim("max-age at scale 7", "about 2000", at_seven["max-age"], 1900, 2100),
            _claim("relaxed costs, % of the optimal dual value", "near 100", 100 * proven, 99, 100.001),
            _claim("swim's costs at scale 1, % from the relaxed ones", "farthest", far[1], far[3], np.inf),
            _claim("swim's costs at scale 3, % from the relaxed ones", "nearer", far[3], 0, far[1]),
            _claim("swim's costs at scale 10, % from the relaxed ones", "nearest", far[10], 0, far[3]),
        ]

    def _run(self, policy: str, scale: int, length: Length, **settings: Any) -> Result:
        return run_in_process(self._paper.scaled(scale).with_cell(policy=policy, **settings), length, self._advance)

    def _costs(self, figure: str, policy: str, scale: int, epochs: int, relaxed: Floats | None) -> Floats:
        """Plot the costs from 0, and return where they settle: their mean over the last third."""
        names = [each.name for each in self._paper.cell.channel_types]
        start, length = [0.0] * len(names), Length(epochs * _EPOCH, seed=self._seed, window=_EPOCH)
        costs = np.vstack((start, self._run(policy, scale, length, initial_costs=start).history.dual_costs))
        settled: Floats = costs[-epochs // 3 :].mean(axis=0)
        whose = "the relaxed policy" if relaxed is None else f"SWIM at scale {scale}"
        title = f"Figure {figure}: dual costs of {whose}"
        plots.plot_costs(
            self._folder / f"figure-{figure}.png", title, costs, settled if relaxed is None else relaxed, names
        )
        rows = ([epoch, *row] for epoch, row in enumerate(costs.tolist()))
        write_csv(self._folder / f"figure-{figure}.csv", ["epoch", *names], rows)
        return settled

    def _ages_over_time(self, relaxed: Floats) -> None:
        length = Length(_SHOWN_SLOTS, seed=self._seed, window=_WINDOW)
        runs = {policy: self._run(policy, 7, length).history for policy in _POLICIES}
        # The gradient grows with the scale, so the step shrinks by as much.
        settings = {"initial_costs": relaxed.tolist(), "cost_step": self._paper.cell.cost_step / 7}
        runs["relaxed"] = self._run("relaxed", 7, length, **settings).history
        ages = {policy: runs[policy].total_ages for policy in ("max-age", "rounded", "relaxed", "swim")}
        slots, title = runs["swim"].slots, f"total age at scale 7, as means of {_WINDOW} slots"
        self._ages("5a", title, ("slot", TOTAL_AGE), slots, np.full(len(slots), 7.0), ages)

    def _ages_by_scale(self) -> dict[str, Floats]:
        length, scales = Length(self._slots, _WARMUP, self._seed), np.array(_SCALES, np.float64)
        ages = {
            policy: np.array([self._run(policy, scale, length).summary.total_age for scale in _SCALES])
            for policy in _POLICIES[::-1]
        }
        self._ages("5b", "mean total age by scale", ("scale", TOTAL_AGE), scales, scales, ages)
        labels = "scale", "total weighted age / scale (slots)"
        self._ages("5c", "SWIM nears the bound", labels, scales, np.ones(len(scales)), {"swim": ages["swim"] / scales})
        return ages

    def _ages(
        self, figure: str, title: str, labels: tuple[str, str], x: Floats, scales: Floats, ages: dict[str, Floats]
    ) -> None:
        bound = scales * self._bound.total_age
        plots.plot_ages(self._folder / f"figure-{figure}.png", f"Figure {figure}: {title}", labels, x, bound, ages)
        rows = zip(x.astype(int).tolist(), bound.tolist(), *(each.tolist() for each in ages.values()), strict=True)
        write_csv(self._folder / f"figure-{figure}.csv", [labels[0], "bound", *ages], rows)


def _claim(what: str, paper: str, ours: float, low: float, high: float) -> Claim:
    return Claim(what, paper, ours, bool(low <= ours <= high))
