"""Verdicts on age limits, and doubts that a run has settled, as text for people."""

from collections.abc import Mapping, Sequence
from typing import get_args

from emulator.reports.words import MOST_ROWS, listed, with_unit
from emulator.statistics.summaries import (
    Comparison,
    GroupVerdict,
    LimitVerdict,
    LoadSummary,
    RunSummary,
    Setting,
    Sweep,
)
from emulator.statistics.verdicts import worst
from scheduler.cli.limit_table import WORST_SOURCES, SourceLimit, print_worst_sources, share_text
from scheduler.cli.terminal import print_table, print_text, warn
from scheduler.engine.limits.verdict import Verdict

_WORDS: dict[GroupVerdict, str] = {
    "holds": "holds",
    "fails": "fails",
    "too_short": "undecided",
    "no_sources": "no sources",
}
_MORE_SEEDS = "If longer runs do not tell, the seeds differ: give more --seeds."
_COLUMNS = ("99.9% age", "time above", "of the worst source", "verdict")


def print_run_limits(run: RunSummary) -> None:
    if not run.limits:
        return
    rows = (
        (each.name, with_unit(each.age_limit, run), share_text(each.limit_share), *_figures(each, run))
        for each in _worst_first(run.limits)
    )
    print_table(("group", "limit", "allowed", *_COLUMNS), rows, _title(run.limits))
    print_worst_sources(run.source_limits, _seconds(run.slot_duration_us))
    lines = _infeasible(run.limits)
    if unsure := [each for each in run.limits if each.verdict == "too_short"]:
        lines.append(f"The run is {_too_short(unsure)}.")
    if lines:
        print_text(*lines)


def print_compared_limits(comparison: Comparison) -> None:
    """A table for each limit, and one of each policy's worst sources. Of many limits, the first policy's worst show."""
    policies = comparison.policies
    for limit in _worst_first(policies[0].limits):
        place = policies[0].limits.index(limit)
        print_table(
            ("policy", *_COLUMNS),
            ((each.policy, *_figures(each.limits[place], comparison)) for each in policies),
            f"{limit.name}: above {with_unit(limit.age_limit, comparison)} "
            f"for at most {share_text(limit.limit_share)} of the time",
        )
    for each in policies:
        title = f"The worst sources under {each.policy}"
        print_worst_sources(each.source_limits, _seconds(comparison.slot_duration_us), title=title)
    if lines := _infeasible(policies[0].limits):
        print_text(*lines)
    doubts = {each.policy: [limit for limit in each.limits if limit.verdict == "too_short"] for each in policies}
    if lines := [f"The runs of {policy} are {_too_short(unsure)}." for policy, unsure in doubts.items() if unsure]:
        print_text(*lines, _MORE_SEEDS)


def print_load_limits(load: LoadSummary) -> None:
    if load.verdict is not None:
        print_text(f"The worst verdict on an age limit: {_WORDS[load.verdict]}.")
        print_worst_sources(load.source_limits, _seconds(load.slot_duration_us))


def in_short(limits: Sequence[LimitVerdict], sources: Sequence[SourceLimit]) -> str:
    """The worst verdict, with the worst source of the groups that have it, and how many others are like that one."""
    verdict = worst(limits)
    if verdict is None:
        return "-"
    if verdict in ("holds", "no_sources"):
        return _WORDS[verdict]
    groups = {each.name for each in limits if each.verdict == verdict}
    named = [each for each in sources if each.group in groups]
    others = sum(each.verdict == named[0].verdict for each in named[1:])
    text = f"{_WORDS[verdict]}: {named[0].name} {share_text(named[0].figures.above_limit)}"
    return f"{text} +{others:,}" if others else text


def print_holding(sweep: Sweep) -> None:
    lines = []
    for place, each in enumerate(sweep.holding):
        if each.least is None:
            line = f"{each.policy} is shown to hold the limits at none of these values."
        elif each.holds_at == sweep.values[sweep.values.index(each.least) :]:
            line = f"{each.policy}: the least value shown to hold every limit is {each.least}."
        else:
            line = f"{each.policy} holds every limit only at {listed(each.holds_at)}; the least is {each.least}."
        if each.too_short_at:
            runs = (comparison.policies[place] for comparison in sweep.comparisons)
            unsure = [limit for run in runs if run.verdict == "too_short" for limit in run.limits]
            unsure = [limit for limit in unsure if limit.verdict == "too_short"]
            line += f" At {listed(each.too_short_at)} the runs are {_too_short(unsure)}."
        lines.append(line)
    if lines:
        print_text(*lines, *[_MORE_SEEDS] * any(each.too_short_at for each in sweep.holding))
    for value, comparison in zip(sweep.values, sweep.comparisons, strict=True):
        if infeasible := _infeasible(comparison.policies[0].limits):
            print_text(f"At {value}:", *infeasible)


def not_shown_to_hold(run: RunSummary) -> str:
    failing, unsure, empty = (
        [each for each in run.limits if each.verdict == verdict] for verdict in ("fails", "too_short", "no_sources")
    )
    failing_sources = [each.name for each in run.source_limits if each.verdict == Verdict.FAILS]
    infeasible = [each for each in run.limits if each.infeasible]
    reasons = (
        failing and f"the limit fails for {listed(failing_sources, WORST_SOURCES)}",
        infeasible and f"the limit of {_names(infeasible)} is infeasible",
        unsure and f"the run is {_too_short(unsure)}",
        empty and f"no source played in {_names(empty)}",
    )
    return "; ".join(reason for reason in reasons if reason)


def warn_unsettled(what: str, warmup: int, slots: int) -> None:
    warn(
        f"{what} had not settled after a warm-up of {warmup:,} slots, so the figures may mislead. "
        f"Try --warmup {2 * (warmup + slots)}; an age that grows for good never settles"
    )


def warn_of_unsettled_policies(comparisons: Mapping[str, Comparison]) -> None:
    """`comparisons` go by their value in a sweep, or by "" for a lone one."""
    unsettled = {
        f"{each.policy} at {value}" if value else each.policy: comparison
        for value, comparison in comparisons.items()
        for each in comparison.policies
        if not each.settled
    }
    if unsettled:
        longest = max(unsettled.values(), key=lambda each: each.warmup)
        warn_unsettled(f"the runs of {listed(list(unsettled))}", longest.warmup, longest.slots)


def _worst_first(limits: Sequence[LimitVerdict]) -> Sequence[LimitVerdict]:
    """A few keep the order of the file."""
    if len(limits) <= MOST_ROWS:
        return limits

    def badness(limit: LimitVerdict) -> tuple[int, float]:
        return get_args(GroupVerdict).index(limit.verdict), limit.worst_share / limit.limit_share

    return sorted(limits, key=badness, reverse=True)[:MOST_ROWS]


def _title(limits: Sequence[LimitVerdict]) -> str:
    held = sum(each.verdict == "holds" for each in limits)
    worst_only = f"; these are the {MOST_ROWS} worst" if len(limits) > MOST_ROWS else ""
    return f"Age limits: {held:,} of {len(limits):,} shown to hold{worst_only}"


def _figures(limit: LimitVerdict, setting: Setting) -> tuple[str, ...]:
    if limit.verdict == "no_sources":
        return "-", "-", "-", _WORDS[limit.verdict]
    shares = share_text(limit.share), share_text(limit.worst_share)
    return with_unit(limit.p999_age, setting), *shares, _WORDS[limit.verdict]


def _infeasible(limits: Sequence[LimitVerdict]) -> list[str]:
    """A sentence for each limit that no schedule can hold."""
    infeasible = [each for each in limits if each.infeasible]
    lines = [
        f"The limit of {each.name} is infeasible: with its link and sampling, the best possible share of time above "
        f"it is {share_text(each.least_above_limit)} or more, and {share_text(each.limit_share)} is allowed."
        for each in infeasible[:WORST_SOURCES]
    ]
    if others := infeasible[WORST_SOURCES:]:
        lines.append(f"Also infeasible: {_names(others)}.")
    return lines


def _seconds(microseconds: float | None) -> float | None:
    return microseconds / 1e6 if microseconds else None


def _too_short(limits: Sequence[LimitVerdict]) -> str:
    needed = [each.slots_needed for each in limits if each.slots_needed]
    near = [each for each in limits if not each.slots_needed]
    cures = [f"about --slots {max(needed)} would tell"] if needed else []
    cures += [f"the share of {_names(near)} is so near what is allowed that no run may tell"] if near else []
    return f"too short to tell for {_names(limits)}: {', but '.join(cures)}"


def _names(limits: Sequence[LimitVerdict]) -> str:
    return listed(list(dict.fromkeys(each.name for each in limits)))
