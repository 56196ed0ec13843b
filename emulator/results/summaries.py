"""What runs, comparisons and load tests find. A field's name is its JSON key, and docs/emulator.md gives its meaning.

Ages are in slots. A value that does not exist, such as the mean age of an empty group, is NaN.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from scheduler.solver.kernel import Floats, Ints


@dataclass(frozen=True)
class SourceAges:
    """Of one source, unweighted, over all slots and sources of a group or of the cell."""

    mean_age: float
    p50_age: float
    p90_age: float
    p99_age: float
    peak_age: float
    above_limit: float  # a share of the time
    empty_share: float  # of the grants


@dataclass(frozen=True)
class GroupAges(SourceAges):
    name: str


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


@dataclass(frozen=True)
class Ages(SourceAges, Bounds):
    """All that the radio itself knows at the end of a run."""

    total_age: float
    gap: float
    gap_ci: float
    late_gap: float
    sampling_gap: float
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
    bounds: list[float]  # between those slots


class Distribution(NamedTuple):
    ages: Ints  # (bins,) the least age of each
    counts: Ints  # (bins, groups) of slots, summed over a group's sources


class Result(NamedTuple):
    summary: RunSummary
    history: History
    distribution: Distribution


@dataclass(frozen=True)
class PolicySummary(SourceAges):
    """Means over the seeds, but for the greatest `peak_age`."""

    policy: str
    total_age: float
    total_age_ci: float
    mean_age_ci: float
    gap: float
    gap_ci: float
    late_gap: float
    sampling_gap: float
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


@dataclass(frozen=True)
class LoadSearch(LoadSummary):
    """Its own fields are those of the best trial."""

    max_cells: int
    trials: list[LoadSummary]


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
        if not summary.slot_duration_us:
            return kept
        slot_ms = summary.slot_duration_us / 1000
        return kept | {f"{key}_ms": value * slot_ms for key, value in kept.items() if key.endswith("_age")}

    return asdict(summary, dict_factory=entries)


def part(kind: type, record: object) -> dict[str, Any]:
    """The fields that `record` has from its base class `kind`."""
    return {name: getattr(record, name) for name in vars(kind)["__dataclass_fields__"]}


def ratio(share: float, whole: float) -> float:
    return float(share / whole) if whole else math.nan
