"""Runs several policies in process, each with the same seeds. With one seed, all of them meet the same channels."""

import collections
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from emulator.runs.run import RunPlan, run_in_process
from emulator.scenarios.scenario import Scenario
from emulator.statistics.comparison import comparison_of
from emulator.statistics.distribution import Distribution, pooled
from emulator.statistics.summaries import Comparison


def scenarios_by_policy(scenario: Scenario, policies: Sequence[str]) -> dict[str, Scenario]:
    """The scenario in lock step under each policy, by the name that the results give the policy.

    A policy that is listed twice counts once. Users' functions of the same name are told apart by their files.
    """
    by_full_name = {}
    for policy in policies:
        variant = scenario.with_policy(policy).off_clock()
        by_full_name[variant.own_policy or variant.cell.policy] = variant
    short_name_counts = collections.Counter(variant.cell.policy for variant in by_full_name.values())
    scenarios = {}
    for full_name, variant in by_full_name.items():
        short_name = variant.cell.policy
        name = short_name if short_name_counts[short_name] == 1 else full_name
        scenarios[name] = variant
    return scenarios


def compare_policies(
    scenarios: Mapping[str, Scenario], seed_count: int, plan: RunPlan, advance: Callable[[float], None]
) -> tuple[Comparison, list[Distribution]]:
    """Run each of `scenarios_by_policy` with `seed_count` consecutive seeds, starting at that of the `plan`.

    Returns the comparison, and each policy's distribution of ages over all seeds.
    """
    results = []
    for name, scenario in scenarios.items():
        by_seed = []
        for seed in range(plan.seed, plan.seed + seed_count):
            result = run_in_process(scenario, replace(plan, seed=seed), advance)
            by_seed.append(result._replace(summary=replace(result.summary, policy=name)))
        results.append(by_seed)
    cell = next(iter(scenarios.values())).cell
    distributions = [pooled([result.distribution for result in by_seed]) for by_seed in results]
    return comparison_of(cell, results), distributions
