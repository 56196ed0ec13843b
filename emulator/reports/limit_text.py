"""The verdicts on age limits as text. The tables are those of `scheduler/cli/limit_table.py`."""

import math
from collections.abc import Sequence

from emulator.reports.formatting import MAX_ROWS, list_text
from emulator.statistics.summaries import (
    Comparison,
    GroupVerdict,
    Holding,
    Judgement,
    LimitVerdict,
    LoadSummary,
    RunSummary,
    Sweep,
)
from emulator.statistics.verdicts import severity
from scheduler.cli.limit_table import WORST_SOURCES, GroupLimit, print_group_limits, print_worst_sources, share_text
from scheduler.cli.terminal import print_text
from scheduler.engine.limits.verdict import Verdict

_VERDICT_TEXTS: dict[GroupVerdict, str] = {
    "holds": "holds",
    "fails": "fails",
    "too_short": "undecided",
    "no_sources": "no sources",
}
_MORE_SEEDS = "If longer runs do not tell, the seeds differ: give more --seeds."


def print_run_limits(run: RunSummary) -> None:
    """Print the groups with limits, the worst sources, and a sentence on infeasible and on undecided limits."""
    judgement = run.measured.judgement
    limits = judgement.limits
    if not limits:
        return
    slot_duration = _to_seconds(run.setting.slot_duration_us)
    title = f"Age limits: {len(_with_verdict(limits, 'holds')):,} of {len(limits):,} shown to hold"
    if len(limits) > MAX_ROWS:
        title += f"; these are the {MAX_ROWS} worst"
    print_group_limits([_table_row(each.name, each) for each in _limits_to_show(limits)], slot_duration, title=title)
    print_worst_sources(judgement.source_limits, slot_duration)
    lines = _infeasible_sentences(limits)
    if undecided := _with_verdict(limits, "too_short"):
        lines.append(f"The run is {_too_short_text(undecided)}.")
    if lines:
        print_text(*lines)


def print_compared_limits(comparison: Comparison) -> None:
    """Print a table of the policies for each limit, and then each policy's worst sources.

    If there are too many limits, those that are worst under the first policy are shown.
    """
    policies = comparison.policies
    reference_limits = policies[0].judgement.limits
    slot_duration = _to_seconds(comparison.setting.slot_duration_us)
    for limit in _limits_to_show(reference_limits):
        position = reference_limits.index(limit)
        rows = [_table_row(each.policy, each.judgement.limits[position]) for each in policies]
        print_group_limits(rows, slot_duration, title=f"The age limit of {limit.name}", name_heading="policy")
    for each in policies:
        print_worst_sources(each.judgement.source_limits, slot_duration, title=f"The worst sources under {each.policy}")
    if infeasible := _infeasible_sentences(reference_limits):
        print_text(*infeasible)
    lines = []
    for each in policies:
        if undecided := _with_verdict(each.judgement.limits, "too_short"):
            lines.append(f"The runs of {each.policy} are {_too_short_text(undecided)}.")
    if lines:
        print_text(*lines, _MORE_SEEDS)


def print_load_limits(load: LoadSummary) -> None:
    if load.verdict is not None:
        print_text(f"The worst verdict on an age limit: {_VERDICT_TEXTS[load.verdict]}.")
        print_worst_sources(load.source_limits, _to_seconds(load.slot_duration_us))


def print_sweep_limits(sweep: Sweep) -> None:
    """Say at which values each policy holds all limits, and at which values a limit is infeasible."""
    lines = []
    for position, holding in enumerate(sweep.holding):
        line = _holding_sentence(holding, sweep.values)
        if holding.too_short_at:
            undecided = []
            for comparison in sweep.comparisons:
                judgement = comparison.policies[position].judgement
                if judgement.verdict == "too_short":
                    undecided += _with_verdict(judgement.limits, "too_short")
            line += f" At {list_text(holding.too_short_at)} the runs are {_too_short_text(undecided)}."
        lines.append(line)
    if any(holding.too_short_at for holding in sweep.holding):
        lines.append(_MORE_SEEDS)
    if lines:
        print_text(*lines)
    for value, comparison in zip(sweep.values, sweep.comparisons, strict=True):
        if infeasible := _infeasible_sentences(comparison.policies[0].judgement.limits):
            print_text(f"At {value}:", *infeasible)


def verdict_in_brief(judgement: Judgement) -> str:
    """The worst verdict for a cell of a table, such as "fails: agv #7 0.33% +2".

    A verdict that fails or is undecided names the worst source of the groups that have it, that source's share of time
    above its limit, and how many more of their sources have the same verdict as that source.
    """
    verdict = judgement.verdict
    if verdict is None:
        return "-"
    if verdict in ("holds", "no_sources"):
        return _VERDICT_TEXTS[verdict]
    group_names = {each.name for each in _with_verdict(judgement.limits, verdict)}
    worst, *others = [each for each in judgement.source_limits if each.group in group_names]
    alike = [each for each in others if each.verdict == worst.verdict]
    text = f"{_VERDICT_TEXTS[verdict]}: {worst.name} {share_text(worst.figures.above_limit)}"
    return f"{text} +{len(alike):,}" if alike else text


def check_failure_message(judgement: Judgement) -> str:
    """Every reason why the limits are not shown to hold, for `run --check`."""
    limits = judgement.limits
    reasons = []
    if _with_verdict(limits, "fails"):
        failing_sources = [each.name for each in judgement.source_limits if each.verdict == Verdict.FAILS]
        reasons.append(f"the limit fails for {list_text(failing_sources, WORST_SOURCES)}")
    if infeasible := [each for each in limits if each.infeasible]:
        reasons.append(f"the limit of {_group_names(infeasible)} is infeasible")
    if undecided := _with_verdict(limits, "too_short"):
        reasons.append(f"the run is {_too_short_text(undecided)}")
    if empty := _with_verdict(limits, "no_sources"):
        reasons.append(f"no source played in {_group_names(empty)}")
    return "; ".join(reasons)


def _with_verdict(limits: Sequence[LimitVerdict], verdict: GroupVerdict) -> list[LimitVerdict]:
    return [each for each in limits if each.verdict == verdict]


def _limits_to_show(limits: Sequence[LimitVerdict]) -> Sequence[LimitVerdict]:
    """All limits in the order of the scenario if they fit a table, and otherwise the worst, with the worst first."""
    if len(limits) <= MAX_ROWS:
        return limits

    def badness(limit: LimitVerdict) -> tuple[int, float]:
        return severity(limit.verdict), limit.worst_share / limit.limit_share

    return sorted(limits, key=badness, reverse=True)[:MAX_ROWS]


def _table_row(name: str, limit: LimitVerdict) -> GroupLimit:
    """The limit as a row with the label `name`. A group without sources has NaN for each figure."""
    return GroupLimit(
        name=name,
        age_limit=limit.age_limit,
        limit_share=limit.limit_share,
        verdict=_VERDICT_TEXTS[limit.verdict],
        p999_age=math.nan if limit.verdict == "no_sources" else limit.p999_age,
        above_limit=limit.share,
        worst_share=limit.worst_share,
    )


def _holding_sentence(holding: Holding, values: list[str]) -> str:
    """Say from which of the sweep's `values` on a policy holds the limits, or at which alone if a greater one fails."""
    if holding.least is None:
        return f"{holding.policy} is shown to hold the limits at none of these values."
    if holding.holds_at == values[values.index(holding.least) :]:
        return f"{holding.policy}: the least value shown to hold every limit is {holding.least}."
    return f"{holding.policy} holds every limit only at {list_text(holding.holds_at)}; the least is {holding.least}."


def _infeasible_sentences(limits: Sequence[LimitVerdict]) -> list[str]:
    """A sentence for each of the first few limits that no schedule can hold, and one that names the rest."""
    infeasible = [each for each in limits if each.infeasible]
    lines = [
        f"The limit of {each.name} is infeasible: with its link and sampling, the best possible share of time above "
        f"it is {share_text(each.least_above_limit)} or more, and {share_text(each.limit_share)} is allowed."
        for each in infeasible[:WORST_SOURCES]
    ]
    if others := infeasible[WORST_SOURCES:]:
        lines.append(f"Also infeasible: {_group_names(others)}.")
    return lines


def _too_short_text(undecided: Sequence[LimitVerdict]) -> str:
    """The end of a sentence "The run is ...", which names the undecided limits and says what length would tell."""
    slots_needed = [each.slots_needed for each in undecided if each.slots_needed]
    too_near = [each for each in undecided if not each.slots_needed]
    advice = []
    if slots_needed:
        advice.append(f"about --slots {max(slots_needed)} would tell")
    if too_near:
        advice.append(f"the share of {_group_names(too_near)} is so near what is allowed that no run may tell")
    return f"too short to tell for {_group_names(undecided)}: {', but '.join(advice)}"


def _group_names(limits: Sequence[LimitVerdict]) -> str:
    """The names of the limits' groups, each once."""
    return list_text(list(dict.fromkeys(each.name for each in limits)))


def _to_seconds(microseconds: float | None) -> float | None:
    return microseconds / 1e6 if microseconds else None
