"""Policies side by side over several seeds. With one seed, all of them meet the same channels."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from emulator.results.comparison import comparison_of, pooled
from emulator.results.summaries import Comparison, Distribution
from emulator.runs.run import Length, run_in_process
from emulator.scenarios.scenario import Scenario


def compare_policies(
    scenario: Scenario, policies: Sequence[str], seeds: int, length: Length, advance: Callable[[float], None]
) -> tuple[Comparison, list[Distribution]]:
    """The comparison, and each policy's ages over all seeds."""
    variants = [scenario.with_policy(policy).off_clock() for policy in policies]
    summaries, distributions = [], []
    names = [variant.cell.policy for variant in variants]
    for variant, given, name in zip(variants, policies, names, strict=True):
        runs = [run_in_process(variant, replace(length, seed=length.seed + each), advance) for each in range(seeds)]
        # Functions of one name are told apart by their files.
        summaries.append([replace(run.summary, policy=name if names.count(name) == 1 else given) for run in runs])
        distributions.append(pooled([run.distribution for run in runs]))
    return comparison_of(summaries), distributions
