"""The runs behind figures 3 to 5 of Zou, Kim, Lin and Chiang (MobiHoc 2021), and the paper's claims beside our values.

All runs play the bundled scenario `paper`. Its *scale* multiplies the sources and the channel instances. Under the
*relaxed* policy each source picks alone, so capacity can be exceeded, and the dual costs follow gradient ascent.

`reports/paper_figures.py` draws the figures.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emulator.runs.run import RunPlan, run_in_process
from emulator.scenarios.scenario import load_scenario
from emulator.statistics.result import Result
from scheduler.jit.kernel import Floats
from scheduler.solver.bound import bound_at
from scheduler.solver.lower_bound import lower_bound
from scheduler.solver.sizing import demand_of

# The scenario is named by its path, because a user's file called "paper" would take precedence over the bundled name.
_PAPER_FILE = Path(__file__).parents[1] / "scenarios" / "paper.toml"
# The slots between two updates of the dual costs.
EPOCH_SLOTS = 50

# Figures 3 and 4 follow the dual costs for this many epochs, which is long enough for them to settle.
_RELAXED_EPOCHS = 1000
_SWIM_EPOCHS = 300
# The scales of figures 4(a), 4(b) and 4(c).
COST_SCALES = (1, 3, 10)

# Figure 5 compares these policies.
_POLICIES = ("max-age", "rounded", "swim")
# Figure 5(a) and the paper's claims about ages are at this scale.
CLAIM_SCALE = 7
# Figure 5(a) shows this many slots.
_HISTORY_SLOTS = 5000
# Each of its points is the mean of this many slots, which smooths its lines.
WINDOW_SLOTS = 20
# The scales of figures 5(b) and 5(c).
AGE_SCALES = range(1, 11)
# Their means leave out this many slots at the start of a run.
_WARMUP_SLOTS = 500


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, with our value. The fields are JSON keys."""

    claim: str
    paper: str
    ours: float
    agrees: bool


class Reproduction(NamedTuple):
    """The data of the paper's figures, and its claims."""

    type_names: list[str]
    bound: float  # the lower bound at scale 1, which grows in proportion to the scale
    relaxed_costs: Floats  # figure 3: (epochs + 1, types) the relaxed policy's dual costs
    settled_relaxed_costs: Floats  # (types,) where those settle
    swim_costs: dict[int, Floats]  # figure 4: SWIM's dual costs in the same form, by scale
    history_slots: Floats  # figure 5(a): (points,) the end of each window
    ages_over_time: dict[str, Floats]  # figure 5(a): (points,) the total ages, by policy
    ages_by_scale: dict[str, Floats]  # figures 5(b) and 5(c): the mean total age at each of `AGE_SCALES`, by policy
    claims: list[Claim]


def slots_to_reproduce(mean_slots: int) -> int:
    """The slots that `reproduce_paper` plays in all, for a progress bar."""
    for_costs = EPOCH_SLOTS * (_RELAXED_EPOCHS + len(COST_SCALES) * _SWIM_EPOCHS)
    # Figure 5(a) also shows the relaxed policy.
    for_history = (len(_POLICIES) + 1) * _HISTORY_SLOTS
    for_means = len(_POLICIES) * len(AGE_SCALES) * (_WARMUP_SLOTS + mean_slots)
    return for_costs + for_history + for_means


def reproduce_paper(mean_slots: int, seed: int, advance: Callable[[float], None]) -> Reproduction:
    """Play the runs of all figures. Each mean of figures 5(b) and 5(c) is over `mean_slots` slots."""
    runs = _PaperRuns(seed, advance)
    relaxed_costs = runs.dual_costs("relaxed", 1, _RELAXED_EPOCHS)
    settled_relaxed_costs = _settled_costs(relaxed_costs)
    swim_costs = {scale: runs.dual_costs("swim", scale, _SWIM_EPOCHS) for scale in COST_SCALES}
    history_slots, ages_over_time = runs.ages_over_time(settled_relaxed_costs)
    ages_by_scale = {policy: runs.ages_by_scale(policy, mean_slots) for policy in _POLICIES}

    demand = demand_of(runs.paper.cell)
    bound = lower_bound(demand).total_age
    # The optimal costs of this cell are not unique, so costs are judged by the bound that they prove.
    proven_share = bound_at(demand, settled_relaxed_costs) / bound
    return Reproduction(
        type_names=[each.name for each in runs.paper.cell.channel_types],
        bound=bound,
        relaxed_costs=relaxed_costs,
        settled_relaxed_costs=settled_relaxed_costs,
        swim_costs=swim_costs,
        history_slots=history_slots,
        ages_over_time=ages_over_time,
        ages_by_scale=ages_by_scale,
        claims=_age_claims(bound, ages_by_scale) + _cost_claims(proven_share, settled_relaxed_costs, swim_costs),
    )


class _PaperRuns:
    """Plays the paper's scenario in process, always with the same seed."""

    def __init__(self, seed: int, advance: Callable[[float], None]) -> None:
        self.paper = load_scenario(str(_PAPER_FILE)).with_cell(epoch_slots=EPOCH_SLOTS)
        self._seed = seed
        self._advance = advance

    def dual_costs(self, policy: str, scale: int, epochs: int) -> Floats:
        """The (epochs + 1, types) dual costs of a run that starts them at 0: at its start, and after each epoch."""
        initial_costs = [0.0] * len(self.paper.cell.channel_types)
        plan = RunPlan(epochs * EPOCH_SLOTS, seed=self._seed, window=EPOCH_SLOTS)
        history = self._run(policy, scale, plan, initial_costs=initial_costs).history
        return np.vstack((initial_costs, history.dual_costs))

    def ages_over_time(self, relaxed_costs: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Returns the slots of figure 5(a), and each policy's total ages at them, in the order of the figure's lines.

        The relaxed policy starts from the `relaxed_costs` at which it settled in figure 3.
        """
        plan = RunPlan(_HISTORY_SLOTS, seed=self._seed, window=WINDOW_SLOTS)
        histories = {policy: self._run(policy, CLAIM_SCALE, plan).history for policy in _POLICIES}
        # The gradient grows with the scale, so the step shrinks by as much.
        cost_step = self.paper.cell.cost_step / CLAIM_SCALE
        relaxed = self._run("relaxed", CLAIM_SCALE, plan, initial_costs=relaxed_costs.tolist(), cost_step=cost_step)
        histories["relaxed"] = relaxed.history
        ages = {policy: histories[policy].total_ages for policy in ("max-age", "rounded", "relaxed", "swim")}
        return histories["swim"].slots, ages

    def ages_by_scale(self, policy: str, slots: int) -> Floats:
        """The policy's mean total age at each of `AGE_SCALES`."""
        plan = RunPlan(slots, _WARMUP_SLOTS, self._seed)
        return np.array([self._run(policy, scale, plan).summary.measured.total_age for scale in AGE_SCALES])

    def _run(self, policy: str, scale: int, plan: RunPlan, **cell_settings: Any) -> Result:
        scenario = self.paper.scaled(scale).with_cell(policy=policy, **cell_settings)
        return run_in_process(scenario, plan, self._advance)


def _settled_costs(costs: Floats) -> Floats:
    """Where dual costs settle: their mean over the last third of the epochs."""
    epochs = len(costs) - 1
    settled: Floats = costs[-epochs // 3 :].mean(axis=0)
    return settled


def _age_claims(bound: float, ages_by_scale: dict[str, Floats]) -> list[Claim]:
    """The paper's total ages at scale 7. A value agrees with "about x" if it is within 5% of x."""
    ages = {policy: float(each[AGE_SCALES.index(CLAIM_SCALE)]) for policy, each in ages_by_scale.items()}
    return [
        _claim("bound at scale 7", "about 1200", CLAIM_SCALE * bound, 1140, 1260),
        _claim("swim at scale 7", "about 1200", ages["swim"], 1140, 1260),
        _claim("rounded at scale 7", "over 1400", ages["rounded"], 1400, np.inf),
        _claim("max-age at scale 7", "about 2000", ages["max-age"], 1900, 2100),
    ]


def _cost_claims(proven_share: float, relaxed_costs: Floats, swim_costs: dict[int, Floats]) -> list[Claim]:
    """The paper's claims that the relaxed costs settle near the optimum, and that SWIM's near them as the scale grows.

    `proven_share` is the bound that the settled `relaxed_costs` prove, as a share of the optimal bound.
    """
    distances = {}
    for scale, costs in swim_costs.items():
        relative_errors = np.abs(_settled_costs(costs) / relaxed_costs - 1)
        distances[scale] = float(100 * np.mean(relative_errors))
    return [
        _claim("relaxed costs, % of the optimal dual value", "near 100", 100 * proven_share, 99, 100.001),
        _claim("swim's costs at scale 1, % from the relaxed ones", "farthest", distances[1], distances[3], np.inf),
        _claim("swim's costs at scale 3, % from the relaxed ones", "nearer", distances[3], 0, distances[1]),
        _claim("swim's costs at scale 10, % from the relaxed ones", "nearest", distances[10], 0, distances[3]),
    ]


def _claim(subject: str, paper: str, ours: float, low: float, high: float) -> Claim:
    """A claim with which our value agrees if it is between `low` and `high`."""
    return Claim(subject, paper, ours, bool(low <= ours <= high))
