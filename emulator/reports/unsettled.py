"""The warning that runs had not reached their steady state. `statistics/settling.py` decides whether they had."""

from emulator.reports.formatting import list_text
from emulator.statistics.summaries import Comparison, RunSummary, Setting, Sweep
from scheduler.cli.terminal import warn


def warn_if_run_unsettled(run: RunSummary) -> None:
    if not run.measured.judgement.settled:
        _warn("the run", run.setting)


def warn_if_policies_unsettled(result: Comparison | Sweep) -> None:
    """Give one warning that names every policy, and in a sweep every value, whose runs had not settled."""
    if isinstance(result, Sweep):
        suffixes = [f" at {value}" for value in result.values]
        comparisons = result.comparisons
    else:
        suffixes = [""]
        comparisons = [result]
    unsettled: dict[str, Setting] = {}
    for suffix, comparison in zip(suffixes, comparisons, strict=True):
        for each in comparison.policies:
            if not each.judgement.settled:
                unsettled[each.policy + suffix] = comparison.setting
    if unsettled:
        longest = max(unsettled.values(), key=lambda setting: setting.warmup)
        _warn(f"the runs of {list_text(list(unsettled))}", longest)


def _warn(subject: str, setting: Setting) -> None:
    # The ages were still changing in the measured slots, so the next warm-up should go well past their end.
    longer_warmup = 2 * (setting.warmup + setting.slots)
    warn(
        f"{subject} had not settled after a warm-up of {setting.warmup:,} slots, so the figures may mislead. "
        f"Try --warmup {longer_warmup}; an age that grows for good never settles"
    )
