"""Fits a scenario to one cell of a recording, and notes what the recording could not tell.

The scenario has the cell's last definition and the sources that it had at the end. A link's success probability is the
mean of a Beta posterior over its *tries*, which are the transmissions that are known to have delivered or failed:

    success = (deliveries + prior tries × prior success) / (tries + prior tries)

A group is split into several if its sources are learned alone, or if their traffic models differ. `frame.py` estimates
the frame and the feedback, and `sampling.py` each source's traffic model. The blocks come from
`scheduler/recording/analysis/block.py`.
"""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.scenarios.fitting.frame import FrameEstimator
from emulator.scenarios.fitting.sampling import Sampling
from emulator.scenarios.fitting.sources import SourceHistory
from emulator.scenarios.fitting.toml_text import Table, toml_text, toml_value
from scheduler.files.cell_file import VERSION
from scheduler.model import size_limits
from scheduler.model.cell import Cell, Group
from scheduler.recording.analysis.block import (
    DROPPED,
    NACK,
    NONE,
    ORIGINS,
    OUTCOME_COUNT,
    RETRANSMISSION,
    SUBSTITUTE,
    UNREPORTED,
    Block,
)

# A success probability that the cell declares counts as so many tries. It is tuned: more would trust the cell longer.
_DECLARED_PRIOR_TRIES = 10
# Without one, the prior is the success on all types together. It counts as so many tries, and soon gives way.
_POOLED_PRIOR_TRIES = 1
# A link with fewer tries is named in the notes, because its estimate is mostly the prior.
_FEW_TRIES = 10
# A source counts as dead after so many tries without any delivery. A link of 0.2 does that once in a hundred.
_TRIES_OF_DEAD_SOURCE = 20
_SUCCESS_DECIMALS = 4
# Sources stay in one group if their periods are within this ratio. It is tuned, and trades accuracy for fewer groups.
_SAME_PERIOD_RATIO = 1.15
# The periods of random sources may also differ by so many standard errors: three on either side of their mean.
_PERIOD_STANDARD_ERRORS = 6
# An effect on a smaller share of the grants is left out of the scenario, which keeps that simple.
_NEGLIGIBLE_SHARE = 0.002
# A note names at most so many links or groups.
_MAX_NAMED = 5
# A name is cut to these lengths before a suffix is added, so that it stays within `size_limits.NAME_LENGTH`.
_NAME_BEFORE_SOURCE_ID = 170
_NAME_BEFORE_PART_NUMBER = 195
_NAME_BEFORE_UNIQUE_NUMBER = 190

# Each note's text, and the links or groups that it concerns.
_Notes = dict[str, list[str]]


class _FittedGroup(NamedTuple):
    keys: dict[str, Any]  # of its table `[[groups]]`
    device_keys: dict[str, Any]  # of its table `[emulator.groups.NAME]`


class ScenarioFit:
    """Takes one cell's blocks in order. After at least one block, `scenario` gives the result."""

    def __init__(self) -> None:
        self._frame = FrameEstimator()
        self._sources: dict[int, SourceHistory] = collections.defaultdict(SourceHistory)
        self._group_of: dict[int, int] = {}  # the number of each present source's group
        self._outcome_counts = np.zeros(OUTCOME_COUNT, np.int64)
        self._origin_counts = np.zeros(len(ORIGINS), np.int64)  # of the grants in slots that were answered in time
        self._most_grants = 0  # that went out in one slot
        self._departures = 0
        self._last_block: Block | None = None

    def add(self, block: Block) -> None:
        self._frame.add(block)
        self._add_grants(block)
        self._update_members(block)
        self._last_block = block

    def _add_grants(self, block: Block) -> None:
        """Count the grants for the whole cell, and hand those that went out to their sources' histories."""
        # In a late slot the fallback replaced the assignment, which says nothing about the MAC.
        in_time = block.grants[~np.isin(block.grants["time"], block.late)]
        self._origin_counts += np.bincount(in_time["origin"], minlength=len(ORIGINS))
        issued = block.grants[(block.grants["origin"] != DROPPED) & (block.grant_spans != NONE)]
        self._outcome_counts += np.bincount(issued["outcome"], minlength=OUTCOME_COUNT)
        _, grants_per_slot = np.unique(issued["time"], return_counts=True)
        self._most_grants = max(self._most_grants, int(grants_per_slot.max(initial=0)))
        by_source = issued[np.argsort(issued["source"], kind="stable")]
        source_ids, starts = np.unique(by_source["source"], return_index=True)
        for source_id, grants in zip(source_ids.tolist(), np.split(by_source, starts[1:]), strict=False):
            self._sources[source_id].add(grants, len(block.names.types), self._has_nacks)

    def _update_members(self, block: Block) -> None:
        """Note the group of each source that is present at the block's end, and forget the sources that have left."""
        last_spans = block.spans[block.spans["end"] == block.end]
        groups = block.names.group_of[last_spans["version"]]
        group_of = dict(zip(last_spans["source"].tolist(), groups.tolist(), strict=True))
        seen = self._group_of.keys() | set(block.spans["source"].tolist())
        for source_id in seen - group_of.keys():
            self._departures += 1
            self._sources.pop(source_id, None)
        self._group_of = group_of

    def scenario(self) -> tuple[str, list[str]]:
        """The text of the scenario file, and the notes with which it begins as comments."""
        cell = self._block.cell
        members = collections.defaultdict(list)
        for source_id, group_number in self._group_of.items():
            members[group_number].append(source_id)
        group_notes: _Notes = collections.defaultdict(list)
        groups: list[_FittedGroup] = []
        for group in cell.groups:
            groups += self._fit_group(group, members[self._block.names.groups[group.name]], group_notes)
        _make_names_unique(groups)

        tables = [Table("", _cell_keys(cell))]
        tables += [Table("[[channel_types]]", dict(each)) for each in cell.channel_types]
        tables += [Table("[[groups]]", each.keys) for each in groups]
        tables.append(Table("[emulator]", self._frame.settings() | self._radio_settings()))
        for each in groups:
            if each.device_keys:
                tables.append(Table(f"[emulator.groups.{toml_value(each.keys['name'])}]", each.device_keys))
        dead = [source_id for source_id in self._group_of if self._is_dead(source_id)]
        if dead:
            tables.append(Table("[[emulator.events]]", {"slot": 0, "action": "die", "source_ids": dead}))
        notes = list(self._cell_notes())
        notes += [f"{text}: {_first_few(names)}." for text, names in group_notes.items()]
        return toml_text(["Fitted to a recording.", *notes], tables), notes

    @property
    def _block(self) -> Block:
        assert self._last_block is not None
        return self._last_block

    @property
    def _has_nacks(self) -> bool:
        return bool(self._outcome_counts[NACK])

    @property
    def _has_sample_ages(self) -> bool:
        return any(source.sampling.acks_with_age for source in self._sources.values())

    @property
    def _has_mac(self) -> bool:
        """Whether a MAC changed more than a negligible share of the grants."""
        changed = self._origin_counts[DROPPED] + self._origin_counts[SUBSTITUTE]
        return bool(changed > _NEGLIGIBLE_SHARE * self._origin_counts.sum() and self._most_grants)

    def _acks_and_tries(self, source_id: int) -> NDArray[np.int64]:
        """The source's deliveries and its tries on each channel type of the last definition, as (2, types)."""
        types = [self._block.names.types[each.name] for each in self._block.cell.channel_types]
        return self._sources[source_id].acks_and_tries(types, self._has_nacks)

    def _is_dead(self, source_id: int) -> bool:
        acks, tries = self._acks_and_tries(source_id).sum(axis=1)
        return bool(acks == 0 and tries >= _TRIES_OF_DEAD_SOURCE)

    def _fit_group(self, group: Group, source_ids: list[int], notes: _Notes) -> Iterator[_FittedGroup]:
        """The scenario's groups for one recorded group, whose sources are split by link and by traffic model."""
        samplings = {each: self._sources[each].sampling.estimate(group.sample_period) for each in source_ids}
        # The group takes the least latency, because one source's samples may always have waited for a grant.
        latency = min((sampling.latency for sampling in samplings.values() if sampling), default=0)
        for name, linked_ids in _split_by_link(group, source_ids):
            success = self._fit_success(group, name, linked_ids, notes)
            parts = self._split_by_sampling(group, name, {each: samplings[each] for each in linked_ids}, notes)
            for number, (sampling, part_ids) in enumerate(parts, 1):
                keys = dict(group) | {
                    "name": f"{name[:_NAME_BEFORE_PART_NUMBER]}-{number}" if len(parts) > 1 else name,
                    "source_ids": part_ids,
                    "success": success,
                    "learn": None if group.learn == "no" else group.learn,
                    "limit_share": None if group.age_limit is None else group.limit_share,
                }
                device_keys = _sampling_keys(sampling, group)
                if latency:
                    device_keys["sample_latency"] = latency
                yield _FittedGroup(keys, device_keys)

    def _fit_success(self, group: Group, name: str, source_ids: list[int], notes: _Notes) -> list[float]:
        """The success probability on each channel type, over the tries of those sources that are not dead.

        The links that had few tries are added to the notes, under `name`.
        """
        channel_types = self._block.cell.channel_types
        living = (self._acks_and_tries(each) for each in source_ids if not self._is_dead(each))
        acks, tries = sum(living, np.zeros((2, len(channel_types))))
        if group.success:
            prior = np.array(group.success)
            prior_tries = _DECLARED_PRIOR_TRIES
            note = "Links that were never or hardly tried, for which the cell's own success is used"
        else:
            # This is Laplace's rule of succession, over all types together.
            prior = np.full(len(tries), (acks.sum() + 1) / (tries.sum() + 2))
            prior_tries = _POOLED_PRIOR_TRIES
            note = "Links that were never or hardly tried, for which its success on the other types is used"
        for m, channel_type in enumerate(channel_types):
            could_be_tried = prior[m] > 0 and channel_type.count and source_ids
            if could_be_tried and tries[m] < _FEW_TRIES:
                notes[note].append(f"{name!r} on {channel_type.name!r}")
        posterior_mean = (acks + prior_tries * prior) / (tries + prior_tries)
        success: list[float] = posterior_mean.round(_SUCCESS_DECIMALS).tolist()
        # A cell refuses a group whose links are fixed and all 0.
        return success if any(success) else [size_limits.SMALLEST_SUCCESS] * len(success)

    def _split_by_sampling(
        self, group: Group, name: str, samplings: dict[int, Sampling | None], notes: _Notes
    ) -> list[tuple[Sampling, list[int]]]:
        """Cluster the sources by their traffic models. Returns each cluster's typical model and its rising source ids.

        Sources without an estimate join the largest cluster, and `name` is then added to the notes.
        """
        known = {source_id: sampling for source_id, sampling in samplings.items() if sampling}
        clusters: list[list[int]] = []
        for source_id in sorted(known, key=lambda each: known[each]):
            if clusters and self._is_similar(source_id, known[source_id], known[clusters[-1][0]]):
                clusters[-1].append(source_id)
            else:
                clusters.append([source_id])
        models = [_median_sampling([known[each] for each in cluster]) for cluster in clusters]
        if not clusters:
            clusters = [[]]
            models = [Sampling("periodic", group.sample_period) if group.sample_period else Sampling()]
        unknown = samplings.keys() - known.keys()
        if unknown:
            max(clusters, key=len).extend(unknown)
            notes["Groups with sources that delivered too seldom to show how they sample"].append(repr(name))
        return [(model, sorted(cluster)) for model, cluster in zip(models, clusters, strict=True)]

    def _is_similar(self, source_id: int, sampling: Sampling, shortest: Sampling) -> bool:
        """Whether the source's `sampling` fits into the cluster whose model with the shortest period is `shortest`."""
        # A random source's period is estimated from a count of n samples, so its relative standard error is 1 / √n.
        error = self._sources[source_id].sampling.new_samples ** -0.5 if sampling.kind == "random" else 0
        greatest_ratio = _SAME_PERIOD_RATIO * np.exp(_PERIOD_STANDARD_ERRORS * error)
        return bool(sampling.kind == shortest.kind and sampling.period <= greatest_ratio * shortest.period)

    def _radio_settings(self) -> dict[str, Any]:
        """The keys of `[emulator]` for what the gateway reports and for the MAC. None means that the default fits."""
        # A source that samples when granted always has a sample, so the MAC must have dropped its unused grants.
        estimators = [source.sampling for source in self._sources.values()]
        always_ready = [each for each in estimators if each.is_always_fresh and each.estimate(None) == Sampling()]
        unsent_grants = sum(each.empty_grants for each in always_ready)
        unsent_share = unsent_grants / max(sum(each.observations for each in always_ready), 1)
        # Grants without an outcome mean lost outcomes if NACKs are reported, and otherwise that only ACKs are.
        grants = max(self._outcome_counts.sum(), 1)
        unreported = self._outcome_counts[UNREPORTED]
        lost_share = unreported / grants if self._has_nacks else 0
        reports_only_acks = unreported > _NEGLIGIBLE_SHARE * grants and not self._has_nacks
        return {
            "reports": "acks" if reports_only_acks else None,
            "sample_ages": None if self._has_sample_ages else False,
            "lost_outcomes": lost_share if lost_share > _NEGLIGIBLE_SHARE else None,
            "unsent_grants": unsent_share if unsent_share > _NEGLIGIBLE_SHARE else None,
            "mac_grants": self._most_grants if self._has_mac else None,
        }

    def _cell_notes(self) -> Iterator[str]:
        """A sentence for each way in which the scenario may differ from the recorded cell as a whole."""
        yield "Links are taken to be steady, at the share that their grants delivered. Outages and bursts are left out."
        if self._block.has_measurements:
            yield "Channel measurements are left out, so a policy that picked good moments makes its links look better."
        if not self._has_sample_ages:
            yield "No outcome had a sample age, so samples count as fresh unless grants found nothing."
        if self._outcome_counts[UNREPORTED] and not self._has_nacks:
            yield "No failure was reported, so a lost sample is hard to tell from none, and links are less sure."
        if self._origin_counts[RETRANSMISSION]:
            yield "Retransmissions count as grants like any other."
        if self._has_mac:
            yield "The MAC changed assignments. Only the most grants that it issued in a slot are kept of that."
        if self._departures:
            yield f"The sources are those at the end. {self._departures:,} had left by then."
        if self._block.cell.index_table or self._block.cell.policy.startswith("own:"):
            yield "The index table or the own policy is left out; give it with --table or --policy."


def _split_by_link(group: Group, source_ids: list[int]) -> list[tuple[str, list[int]]]:
    """The name and the ids of each set of sources that share their links: the group, or each source learned alone."""
    if group.learn == "source" and source_ids:
        return [(f"{group.name[:_NAME_BEFORE_SOURCE_ID]}-{source_id}", [source_id]) for source_id in source_ids]
    return [(group.name, source_ids)]


def _median_sampling(samplings: list[Sampling]) -> Sampling:
    """The median period, jitter and queue of traffic models of one kind."""
    return Sampling(
        kind=samplings[0].kind,
        period=float(np.median([each.period for each in samplings])),
        jitter=float(np.median([each.jitter for each in samplings])),
        queue=int(np.median([each.queue for each in samplings])),
    )


def _sampling_keys(sampling: Sampling, group: Group) -> dict[str, Any]:
    """The group's own keys for the emulator. There are none if the emulator would play this model by default."""
    samples_when_granted = sampling.kind == "polled" and sampling.period == 1.0
    if samples_when_granted and group.sample_period is None:
        return {}
    return {
        "sampling": sampling.kind,
        "sample_period": sampling.period,
        "sample_jitter": sampling.jitter or None,
        "queue": sampling.queue if sampling.queue > 1 and sampling.kind != "polled" else None,
    }


def _cell_keys(cell: Cell) -> dict[str, Any]:
    """The keys at the top of the file: the cell's settings that differ from the defaults and need no other file."""
    left_out = {"channel_types", "groups", "index_table", "wait_for_refresh"}
    keys: dict[str, Any] = {"version": VERSION} | cell.model_dump(exclude_defaults=True, exclude=left_out)
    if cell.policy.startswith("own:"):
        keys["policy"] = None
    if cell.slot_duration:
        keys["slot_duration"] = f"{1e6 * cell.slot_duration:.3f}us".replace(".000", "")
    return keys


def _make_names_unique(groups: list[_FittedGroup]) -> None:
    """Add a number to each name that repeats an earlier one. The emulator compares names without regard to case."""
    taken: set[str] = set()
    for group in groups:
        name = group.keys["name"]
        if name.lower() in taken:
            name = f"{name[:_NAME_BEFORE_UNIQUE_NUMBER]}-{len(taken)}"
        taken.add(name.lower())
        group.keys["name"] = name


def _first_few(names: list[str]) -> str:
    """The first names joined by commas, with the number of those that are left out."""
    more = f" and {len(names) - _MAX_NAMED:,} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(names[:_MAX_NAMED]) + more
