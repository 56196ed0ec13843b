"""Policies side by side over several seeds. With one seed, all of them meet the same channels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from emulator.runs.run import Length, run_in_process
from emulator.scenarios.scenario import Scenario
from emulator.statistics.comparison import comparison_of, pooled
from emulator.statistics.summaries import Comparison, Distribution


def variants_of(scenario: Scenario, policies: Sequence[str]) -> dict[str, Scenario]:
    """The scenario under each policy, by the name that results give it. A policy that is named twice counts once."""
    variants = [scenario.with_policy(policy).off_clock() for policy in policies]
    distinct = {each.own_policy or each.cell.policy: each for each in variants}
    names = [each.cell.policy for each in distinct.values()]
    # Functions of one name are told apart by their files.
    return {
        name if names.count(name) == 1 else given: distinct[given] for given, name in zip(distinct, names, strict=True)
    }


def compare_policies(
    variants: Mapping[str, Scenario], seeds: int, length: Length, advance: Callable[[float], None]
) -> tuple[Comparison, list[Distribution]]:
    """The comparison, and each policy's ages over all seeds."""
    results = []
    for name, variant in variants.items():
        runs = [run_in_process(variant, replace(length, seed=length.seed + each), advance) for each in range(seeds)]
        results.append([run._replace(summary=replace(run.summary, policy=name)) for run in runs])
    cell = next(iter(variants.values())).cell
    return comparison_of(cell, results), [pooled([run.distribution for run in runs]) for runs in results]
