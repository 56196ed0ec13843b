"""Verdicts on age limits, and doubts that a run has settled, as text for people."""

from collections.abc import Mapping, Sequence

from emulator.results.summaries import Comparison, LimitVerdict, RunSummary, Setting, Sweep, Verdict
from emulator.results.verdicts import worst
from emulator.results.words import MOST_ROWS, listed, percent, with_unit
from scheduler.terminal import print_table, print_text, warn

_WORDS: dict[Verdict, str] = {"holds": "holds", "fails": "fails", "too_short": "too short", "no_sources": "no sources"}
_MORE_SEEDS = "If longer runs do not tell, the seeds differ: give more --seeds."
_COLUMNS = ("99.9% age", "time above", "95% interval", "verdict")


def print_run_limits(run: RunSummary) -> None:
    if not run.limits:
        return
    limits = _worst_first(run.limits)
    rows = (
        (each.name, with_unit(each.age_limit, run), percent(each.limit_share), *_figures(each, run)) for each in limits
    )
    print_table(("group", "limit", "allowed", *_COLUMNS), rows, _title(run.limits))
    if unsure := [each for each in run.limits if each.verdict == "too_short"]:
        print_text(f"The run is {_too_short(unsure)}.")


def print_compared_limits(comparison: Comparison) -> None:
    """A table for each limit. Of many, the first policy's worst are shown."""
    policies = comparison.policies
    for limit in _worst_first(policies[0].limits):
        place = policies[0].limits.index(limit)
        print_table(
            ("policy", *_COLUMNS),
            ((each.policy, *_figures(each.limits[place], comparison)) for each in policies),
            f"{limit.name}: above {with_unit(limit.age_limit, comparison)} "
            f"for at most {percent(limit.limit_share)} of the time",
        )
    doubts = {each.policy: [limit for limit in each.limits if limit.verdict == "too_short"] for each in policies}
    if lines := [f"The runs of {policy} are {_too_short(unsure)}." for policy, unsure in doubts.items() if unsure]:
        print_text(*lines, _MORE_SEEDS)


def in_short(limits: Sequence[LimitVerdict]) -> str:
    """The worst verdict, with the group that is furthest above its share."""
    verdict = worst(limits)
    if verdict is None or verdict == "holds":
        return verdict or "-"
    named = [each for each in limits if each.verdict == verdict]
    most = max(named, key=lambda each: each.share / each.limit_share)
    return f"{_WORDS[verdict]}: {most.name} {percent(most.share)}" + (f" +{len(named) - 1}" if named[1:] else "")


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


def not_shown_to_hold(limits: Sequence[LimitVerdict]) -> str:
    failing, unsure, empty = (
        [each for each in limits if each.verdict == verdict] for verdict in ("fails", "too_short", "no_sources")
    )
    reasons = (
        failing and f"the limit fails for {_names(failing)}",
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
    return sorted(limits, key=lambda each: (each.verdict == "holds", -each.share / each.limit_share))[:MOST_ROWS]


def _title(limits: Sequence[LimitVerdict]) -> str:
    held = sum(each.verdict == "holds" for each in limits)
    worst_only = f"; these are the {MOST_ROWS} worst" if len(limits) > MOST_ROWS else ""
    return f"Age limits: {held:,} of {len(limits):,} shown to hold{worst_only}"


def _figures(limit: LimitVerdict, setting: Setting) -> tuple[str, ...]:
    if limit.verdict == "no_sources":
        return "-", "-", "-", _WORDS[limit.verdict]
    interval = f"{percent(limit.share_low).removesuffix('%')}–{percent(limit.share_high)}"
    return with_unit(limit.p999_age, setting), percent(limit.share), interval, _WORDS[limit.verdict]


def _too_short(limits: Sequence[LimitVerdict]) -> str:
    needed = [each.slots_needed for each in limits if each.slots_needed]
    near = [each for each in limits if not each.slots_needed]
    cures = [f"about --slots {max(needed)} would tell"] if needed else []
    cures += [f"the share of {_names(near)} is so near what is allowed that no run may tell"] if near else []
    return f"too short to tell for {_names(limits)}: {', but '.join(cures)}"


def _names(limits: Sequence[LimitVerdict]) -> str:
    return listed(list(dict.fromkeys(each.name for each in limits)))
