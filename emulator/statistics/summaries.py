"""The records that runs, comparisons and load tests produce. docs/reference.md defines each figure.

A field's name is its JSON key. The exception is a field that holds one of the `MERGED_PARTS`: its own fields appear
directly in the JSON object of the record that holds it. The order of the fields is that of the CSV columns.

Ages are in slots. A *gap* is a total age divided by a lower bound, less 1. A name that ends in `_ci` is the half-width
of a 95% confidence interval. A value that does not exist, such as the mean age of an empty group, is NaN.
"""

from dataclasses import dataclass
from typing import Literal

from scheduler.cli.limit_table import SourceLimit

# These are ordered from the best to the worst. "too_short" is the released word for a group that is undecided.
GroupVerdict = Literal["holds", "no_sources", "too_short", "fails"]


@dataclass(frozen=True)
class Setting:
    """The scenario that was played, and for how long."""

    scenario: str
    slots: int
    warmup: int
    feedback_delay: int
    slot_duration_us: float | None
    age_limit: int | None  # the value of --age-limit, which is independent of the groups' own limits

    @property
    def age_unit(self) -> str:
        """The unit in which tables and plots show ages."""
        return "ms" if self.slot_duration_us else "slots"

    @property
    def units_per_slot(self) -> float:
        """The factor that converts slots to the `age_unit`."""
        return self.slot_duration_us / 1000 if self.slot_duration_us else 1


@dataclass(frozen=True)
class Bounds:
    """The lower bounds on a run's total weighted age. `bounds.py` defines them."""

    bound: float  # the plain bound
    late_bound: float
    late_bound_delay: int  # the delay that the late bound allows for, which may be shorter than the run's
    sampling_bound: float
    bound_is_proven: bool  # false if the scenario breaks an assumption, so that a policy could beat the bounds
    bound_notes: list[str]
    tightest_bound: float  # the greatest of the three


@dataclass(frozen=True)
class SourceAges:
    """The distribution of a source's unweighted age, over all slots and all sources of a group or of the cell."""

    mean_age: float
    p50_age: float
    p90_age: float
    p99_age: float
    p999_age: float
    peak_age: float
    above_limit: float  # the share of time above --age-limit
    empty_share: float  # the share of grants that found nothing to send


@dataclass(frozen=True)
class GroupAges:
    source_ages: SourceAges
    name: str


@dataclass(frozen=True)
class LimitVerdict:
    """Whether a group's age limit holds, with the figures behind that verdict."""

    name: str
    age_limit: float
    limit_share: float  # the share of time that a source may spend above the limit
    share: float  # the share of time above the limit, over all of the group's sources
    share_low: float  # the lower end of that share's 95% interval
    share_high: float  # the upper end
    p999_age: float
    verdict: GroupVerdict
    slots_needed: int | None  # for an undecided group, the length of a run that is likely to decide it
    worst_source_id: int | None
    worst_share: float  # the share of time that the worst source spent above the limit
    least_above_limit: float  # the least share that any schedule could reach
    infeasible: bool  # whether even that share is more than is allowed


@dataclass(frozen=True)
class Judgement:
    """The verdicts on all age limits, and whether the run had settled enough to trust its figures."""

    limits: list[LimitVerdict]
    verdict: GroupVerdict | None  # the worst verdict of a group, or None without limits
    source_limits: list[SourceLimit]  # sorted with the worst first
    settled: bool


@dataclass(frozen=True)
class ChannelUse:
    """How one channel type was used."""

    name: str
    use: float  # the grants, as a share of the type's instances in uplink slots
    delivered: float  # the ACKs, as a share of the same instances
    grants: float
    acks: float


@dataclass(frozen=True)
class UnreachableSource:
    """A source that could not deliver a new sample in a notable share of the measured slots."""

    source_id: int
    group: str
    slots: int  # the slots in which it was unreachable
    mean_age: float


@dataclass(frozen=True)
class MeasuredAges:
    """Everything that the emulated radio counted in one run, and the bounds to compare it with."""

    bounds: Bounds
    source_ages: SourceAges
    judgement: Judgement
    total_age: float  # the time average of the weighted sum of all ages
    gap: float
    gap_ci: float
    late_gap: float
    sampling_gap: float
    tightest_gap: float
    tightest_gap_ci: float
    mean_peak_age: float  # the mean age just before a delivery
    empty_grants: int
    retransmissions: int
    groups: list[GroupAges]
    channel_types: list[ChannelUse]
    out_of_reach: list[UnreachableSource]
    others_total_age: float  # the total age without the unreachable sources
    others_mean_age: float  # the mean age without them


@dataclass(frozen=True)
class RoundTrips:
    """Percentiles of the time from a report to its assignment, in microseconds."""

    p50: float
    p90: float
    p99: float
    p999: float


@dataclass(frozen=True)
class Deadlines:
    """How quickly the scheduler answered. Only a run on the clock can miss a deadline."""

    round_trip_us: RoundTrips
    missed_deadlines: int
    missed_share: float
    disconnected_slots: int


@dataclass(frozen=True)
class Baseline:
    """The result of the policy that `run --baseline` names."""

    policy: str
    total_age: float
    gap: float
    tightest_gap: float


@dataclass(frozen=True)
class RunSummary:
    """The result of one scenario under one policy and one seed."""

    setting: Setting
    measured: MeasuredAges
    deadlines: Deadlines
    policy: str
    sources: int
    seed: int
    dual_costs: list[float]  # the scheduler's, at the end of the run
    never_heard: list[int]  # the nodes of a trace that were left out, because the gateway never heard them
    baseline: Baseline | None = None


@dataclass(frozen=True)
class PolicySummary:
    """One policy's results in a comparison.

    The figures are means over the seeds, except that `peak_age` is the greatest, and that `p999_age` and the verdicts
    come from the counts of all seeds together.
    """

    source_ages: SourceAges
    judgement: Judgement
    policy: str
    total_age: float
    total_age_ci: float
    mean_age_ci: float
    gap: float
    gap_ci: float
    late_gap: float
    sampling_gap: float
    tightest_gap: float
    tightest_gap_ci: float
    difference: float  # its total age less that of the first policy
    difference_ci: float
    mean_peak_age: float
    others_total_age: float
    out_of_reach: list[int]  # the ids of the sources that were unreachable with any seed
    groups: list[GroupAges]
    channel_types: list[ChannelUse]


@dataclass(frozen=True)
class Comparison:
    """The results of several policies on one scenario, with the same seeds."""

    setting: Setting
    bounds: Bounds
    seeds: list[int]
    policies: list[PolicySummary]


@dataclass(frozen=True)
class Holding:
    """The values of a sweep at which a policy holds every limit."""

    policy: str
    least: str | None  # the first value of `holds_at`
    holds_at: list[str]
    too_short_at: list[str]  # the values at which the verdict is undecided


@dataclass(frozen=True)
class Sweep:
    """A comparison at each of several values of one scenario key."""

    key: str
    values: list[str]  # as the user typed them, and in rising order if they are numbers or times
    comparisons: list[Comparison]
    holding: list[Holding]  # one for each policy, or none if the scenario has no limits


@dataclass(frozen=True)
class LoadSummary:
    """The result of playing many copies of a cell on the clock."""

    deadlines: Deadlines
    cells: int
    sources: int  # in one cell
    slot_duration_us: float
    slots_ahead: int
    slots: int  # summed over the cells
    slots_per_second: float
    gap: float
    emulator_cpu: float  # the share of a core that the busiest emulator process used
    emulator_limited: bool  # whether the emulator, and not the scheduler, was the bottleneck
    stopped_early: bool
    verdict: GroupVerdict | None
    source_limits: list[SourceLimit]  # sorted with the worst first


@dataclass(frozen=True)
class LoadSearch:
    """The result of a search for the most cells that meet their deadlines."""

    best: LoadSummary  # the trial with `max_cells`, or the last one if none met the deadlines
    max_cells: int
    trials: list[LoadSummary]  # in the order in which they ran, without their `source_limits`


MERGED_PARTS = (Setting, Bounds, SourceAges, Judgement, MeasuredAges, Deadlines, LoadSummary)
