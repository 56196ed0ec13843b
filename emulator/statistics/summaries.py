"""What runs, comparisons and load tests find. A field's name is its JSON key, and docs/reference.md has its meaning.

Ages are in slots. A value that does not exist, such as the mean age of an empty group, is NaN.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

from scheduler.cli.limit_table import SourceLimit, source_record
from scheduler.jit.kernel import Floats, Ints, Records

# From the best to the worst. "too_short" is the word for a group that is undecided.
GroupVerdict = Literal["holds", "no_sources", "too_short", "fails"]


@dataclass(frozen=True)
class SourceAges:
    """Of one source, unweighted, over all slots and sources of a group or of the cell."""

    mean_age: float
    p50_age: float
    p90_age: float
    p99_age: float
    p999_age: float
    peak_age: float
    above_limit: float  # a share of the time
    empty_share: float  # of the grants


@dataclass(frozen=True)
class GroupAges(SourceAges):
    name: str


@dataclass(frozen=True)
class LimitVerdict:
    """Of a group with an age limit of its own."""

    name: str
    age_limit: float
    limit_share: float
    share: float  # of the time above the limit, over all its sources
    share_low: float
    share_high: float
    p999_age: float
    verdict: GroupVerdict
    slots_needed: int | None  # for each run, if this one was too short and a longer one is likely to tell
    worst_source_id: int | None
    worst_share: float  # of that source
    least_above_limit: float  # on any schedule
    infeasible: bool


@dataclass(frozen=True)
class Limits:
    limits: list[LimitVerdict]
    verdict: GroupVerdict | None  # the worst of them
    source_limits: list[SourceLimit]  # the worst first
    settled: bool


@dataclass(frozen=True)
class ChannelUse:
    name: str
    use: float
    delivered: float
    grants: float
    acks: float


@dataclass(frozen=True)
class OutOfReach:
    source_id: int
    group: str
    slots: int
    mean_age: float


@dataclass(frozen=True)
class Bounds:
    bound: float
    late_bound: float
    late_bound_delay: int
    sampling_bound: float
    bound_is_proven: bool
    bound_notes: list[str]
    tightest_bound: float


@dataclass(frozen=True)
class Ages(Limits, SourceAges, Bounds):
    """All that the radio itself knows at the end of a run."""

    total_age: float
    gap: float
    gap_ci: float
    late_gap: float
    sampling_gap: float
    tightest_gap: float
    tightest_gap_ci: float
    mean_peak_age: float
    empty_grants: int
    retransmissions: int
    groups: list[GroupAges]
    channel_types: list[ChannelUse]
    out_of_reach: list[OutOfReach]
    others_total_age: float
    others_mean_age: float


@dataclass(frozen=True)
class Setting:
    scenario: str
    slots: int
    warmup: int
    feedback_delay: int
    slot_duration_us: float | None
    age_limit: int | None

    @property
    def unit(self) -> tuple[str, float]:
        """What ages are shown in, and how many of that make a slot."""
        return ("ms", self.slot_duration_us / 1000) if self.slot_duration_us else ("slots", 1)


@dataclass(frozen=True)
class RoundTrips:
    p50: float
    p90: float
    p99: float
    p999: float


@dataclass(frozen=True)
class Deadlines:
    round_trip_us: RoundTrips
    missed_deadlines: int
    missed_share: float
    disconnected_slots: int


@dataclass(frozen=True)
class Baseline:
    policy: str
    total_age: float
    gap: float
    tightest_gap: float


@dataclass(frozen=True)
class RunSummary(Deadlines, Ages, Setting):
    policy: str
    sources: int
    seed: int
    dual_costs: list[float]
    never_heard: list[int]
    baseline: Baseline | None = None


class History(NamedTuple):
    slots: Floats  # (points,) the end of each window
    total_ages: Floats  # (points,) the mean over the window
    dual_costs: Floats  # (points, types) at its end
    bound_edges: list[int]
    bounds: list[float]  # the tightest, between those slots


class Distribution(NamedTuple):
    ages: Ints  # (bins,) the least age of each
    counts: Ints  # (bins, groups) of slots, summed over a group's sources


class GroupBatches(NamedTuple):
    """What the interval of a group's share is made from."""

    group: int  # its position
    batches: Records  # (runs, parts) of `state.BATCH`
    slots: int  # of each run
    spell: float  # the slots that a source may well stay above the limit, once it is there


class LimitCounts(NamedTuple):
    """All that one run shows of its age limits."""

    sources: Records  # `state.SOURCE_TALLY`
    groups: list[GroupBatches]  # of those with a limit
    slots: int
    trouble_lengths: Floats  # (groups,) the slots that a burst, a fade or a sleep lasts
    least_shares: Floats  # (groups,) of time above the limit, on any schedule


class Result(NamedTuple):
    summary: RunSummary
    history: History
    distribution: Distribution
    limit_counts: LimitCounts


@dataclass(frozen=True)
class PolicySummary(Limits, SourceAges):
    """Means over the seeds, but for the greatest `peak_age`. `p999_age` and the limits are of all seeds together."""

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
    difference: float
    difference_ci: float
    mean_peak_age: float
    others_total_age: float
    out_of_reach: list[int]
    groups: list[GroupAges]
    channel_types: list[ChannelUse]


@dataclass(frozen=True)
class Comparison(Bounds, Setting):
    seeds: list[int]
    policies: list[PolicySummary]


@dataclass(frozen=True)
class Holding:
    """The values of a sweep at which a policy holds every limit."""

    policy: str
    least: str | None
    holds_at: list[str]
    too_short_at: list[str]


@dataclass(frozen=True)
class Sweep:
    key: str
    values: list[str]  # as typed, and rising if they are numbers or times
    comparisons: list[Comparison]
    holding: list[Holding]  # empty without limits


@dataclass(frozen=True)
class LoadSummary(Deadlines):
    cells: int
    sources: int
    slot_duration_us: float
    slots_ahead: int
    slots: int
    slots_per_second: float
    gap: float
    emulator_cpu: float
    emulator_limited: bool
    stopped_early: bool
    verdict: GroupVerdict | None
    source_limits: list[SourceLimit]  # the worst first


@dataclass(frozen=True)
class LoadSearch(LoadSummary):
    """Its own fields are those of the best trial."""

    max_cells: int
    trials: list[LoadSummary]  # with no `source_limits`


@dataclass(frozen=True)
class Claim:
    claim: str
    paper: str
    ours: float
    agrees: bool


def to_json(summary: RunSummary | Comparison | LoadSummary) -> dict[str, Any]:
    """Where slots have a duration, each age gets a twin in milliseconds."""

    def entries(fields: list[tuple[str, Any]]) -> dict[str, Any]:
        kept = {key: value for key, value in fields if not (key == "baseline" and value is None)}
        if "source_limits" in kept:
            kept["source_limits"] = [source_record(each) for each in kept["source_limits"]]
        if not summary.slot_duration_us:
            return kept
        slot_ms = summary.slot_duration_us / 1000
        ages = (key for key, value in kept.items() if key.endswith(("_age", "age_limit")) and value is not None)
        return kept | {f"{key}_ms": kept[key] * slot_ms for key in ages}

    return asdict(summary, dict_factory=entries)


def part(kind: type, record: object) -> dict[str, Any]:
    """The fields that `record` has from its base class `kind`."""
    return {name: getattr(record, name) for name in vars(kind)["__dataclass_fields__"]}


def ratio(share: float, whole: float) -> float:
    return float(share / whole) if whole else math.nan


def percentiles(bins: Ints, counts: Ints, *shares: float) -> list[float]:
    """Of one column of a `Distribution`, or of the sum of several."""
    reached = counts.cumsum()
    return [bins[reached.searchsorted(share * reached[-1])].item() for share in shares]
