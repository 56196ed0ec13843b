"""A scenario for the emulator that resembles a recording, and what the recording could not tell."""

import collections
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scheduler.files.cell_file import VERSION
from scheduler.model import size_limits
from scheduler.model.cell import Cell, Group
from scheduler.recording.analysis.block import (
    ACK,
    DROPPED,
    NACK,
    NONE,
    RETRANSMISSION,
    SUBSTITUTE,
    Block,
    Records,
    grown,
)
from scheduler.recording.analysis.frame import Frame
from scheduler.recording.analysis.sampling import Looks, Sampling

_FEW_TRIES = 10  # a declared probability counts as so many, and fewer say little
_SILENT_TRIES = 20  # all in vain, for a source to count as dead
_SAME_PERIOD = 1.15  # the ratio within which a group's sources share one
_RATE_ERRORS = 6  # standard errors by which random ones may differ besides: three on either side
_NOTABLE = 0.002  # a share of the grants
_MOST_NAMED = 5
_MISSED = 4  # after the outcomes: grants without one, though a sample was waiting


class _Source:
    def __init__(self) -> None:
        self.outcomes, self.looks = np.zeros((0, _MISSED + 1), np.int64), Looks()  # by type, then by outcome


class Fit:
    def __init__(self) -> None:
        self._frame = Frame()
        self._sources: dict[int, _Source] = collections.defaultdict(_Source)
        self._groups: dict[int, int] = {}  # of each source that is present
        self._outcomes = np.zeros(4, np.int64)
        self._origins = np.zeros(4, np.int64)
        self._most_issued = self._changes = 0
        self._block: Block | None = None

    def add(self, block: Block) -> None:
        self._frame.add(block)
        chosen = block.grants[~np.isin(block.grants["time"], block.late)]
        self._origins += np.bincount(chosen["origin"], minlength=4)
        grants = block.grants[(block.grants["origin"] != DROPPED) & (block.grant_spans != NONE)]
        self._outcomes += np.bincount(grants["outcome"], minlength=4)
        self._most_issued = max(self._most_issued, int(np.unique(grants["time"], return_counts=True)[1].max(initial=0)))
        grants = grants[np.argsort(grants["source"], kind="stable")]
        source_ids, starts = np.unique(grants["source"], return_index=True)
        for source_id, theirs in zip(source_ids.tolist(), np.split(grants, starts[1:]), strict=False):
            source = self._sources[source_id]
            source.outcomes = grown(source.outcomes, len(block.names.types))
            np.add.at(source.outcomes, (theirs["type"], theirs["outcome"]), 1)
            source.looks.add(theirs, only_acks=not self._outcomes[NACK])
            if not self._outcomes[NACK] and not theirs["outcome"].all():
                np.add.at(source.outcomes[:, _MISSED], _missed(theirs, source.looks.sampling(None))["type"], 1)
        present = block.spans[block.spans["end"] == block.end]
        groups = dict(zip(present["source"].tolist(), block.names.group_of[present["version"]].tolist(), strict=True))
        earlier = self._groups.keys() | set(block.spans["source"].tolist())
        self._changes += len(earlier - groups.keys())
        for source_id in earlier - groups.keys():
            self._sources.pop(source_id, None)
        self._groups, self._block = groups, block

    def scenario(self) -> tuple[str, list[str]]:
        """Its text, and the notes that it begins with."""
        assert self._block is not None
        cell, names = self._block.cell, self._block.names
        self._types = [names.types[each.name] for each in cell.channel_types]
        notes: dict[str, list[str]] = collections.defaultdict(list)
        members = collections.defaultdict(list)
        for source_id, g in self._groups.items():
            members[g].append(source_id)
        parts = [
            part for group in cell.groups for part in self._parts(cell, group, members[names.groups[group.name]], notes)
        ]
        radio = self._frame.settings() | self._radio()
        lines = [*self._notes(), *(f"{text}: {_some(which)}." for text, which in notes.items())]
        tables: list[tuple[str, dict[str, Any]]] = [("", _cell_keys(cell))]
        tables += (("[[channel_types]]", dict(each)) for each in cell.channel_types)
        taken: set[str] = set()
        for keys, _ in parts:
            keys["name"] = _unique(keys["name"], taken)
        tables += (("[[groups]]", keys) for keys, _ in parts)
        tables.append(("[emulator]", radio))
        tables += ((f"[emulator.groups.{_value(keys['name'])}]", own) for keys, own in parts if own)
        if dead := [source_id for source_id in self._groups if self._is_dead(source_id)]:
            tables.append(("[[emulator.events]]", {"slot": 0, "action": "die", "source_ids": dead}))
        text = "".join(f"# {line}\n" for line in ["Fitted to a recording.", *lines])
        for header, keys in tables:
            text += f"\n{header}\n" * bool(header)
            text += "".join(f"{key} = {_value(value)}\n" for key, value in keys.items() if value is not None)
        return text, lines

    def _counts(self, source_id: int) -> NDArray[np.int64]:
        """Its deliveries and its tries on each type. Without NACKs, silence is a failure if a sample was there."""
        outcomes = grown(self._sources[source_id].outcomes, max(self._types) + 1)[self._types]
        looks = self._sources[source_id].looks
        failures = outcomes[:, NACK if self._outcomes[NACK] else _MISSED if looks.stamped and not looks.is_fresh else 0]
        return np.array([outcomes[:, ACK], outcomes[:, ACK] + failures])

    def _is_dead(self, source_id: int) -> bool:
        acks, tries = self._counts(source_id).sum(axis=1)
        return bool(acks == 0 and tries >= _SILENT_TRIES)

    def _parts(
        self, cell: Cell, group: Group, source_ids: list[int], notes: dict[str, list[str]]
    ) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """The group, split by link and by sampling: the keys of each part, and its keys for the emulator."""
        found = {each: self._sources[each].looks.sampling(group.sample_period) for each in source_ids}
        # One source's samples may only happen to wait for its turn, or for an uplink slot.
        latency = min((sampling.latency for sampling in found.values() if sampling), default=0)
        alone = group.learn == "source" and source_ids
        for linked in [[each] for each in source_ids] if alone else [source_ids]:
            name = f"{group.name[:170]}-{linked[0]}" if alone else group.name
            success = self._success(cell, group, name, linked, notes)
            kinds = self._by_sampling(group, name, {each: found[each] for each in linked}, notes)
            for place, (sampling, theirs) in enumerate(kinds, 1):
                keys = dict(group) | {"name": f"{name[:195]}-{place}" if len(kinds) > 1 else name}
                keys |= {
                    "source_ids": theirs,
                    "success": success,
                    "learn": None if group.learn == "no" else group.learn,
                }
                keys["limit_share"] = group.age_limit and group.limit_share
                yield keys, _sampling_keys(sampling, group) | ({"sample_latency": latency} if latency else {})

    def _success(
        self, cell: Cell, group: Group, name: str, source_ids: list[int], notes: dict[str, list[str]]
    ) -> list[float]:
        living = (self._counts(each) for each in source_ids if not self._is_dead(each))
        acks, tries = sum(living, np.zeros((2, len(self._types))))
        guess = np.array(group.success or np.full(len(tries), (acks.sum() + 1) / (tries.sum() + 2)))
        cure = "the cell's own success is used" if group.success else "its success on the other types is used"
        for each, count, usable in zip(cell.channel_types, tries, guess > 0, strict=True):
            if count < _FEW_TRIES and usable and each.count and source_ids:
                notes[f"Links that were never or hardly tried, for which {cure}"].append(f"{name!r} on {each.name!r}")
        # A guess soon gives way where nothing but the link's few tries speaks for it.
        weight = _FEW_TRIES if group.success else 1
        success: list[float] = ((acks + weight * guess) / (tries + weight)).round(4).tolist()
        return success if any(success) else [size_limits.SMALLEST_SUCCESS] * len(success)

    def _by_sampling(
        self, group: Group, name: str, found: dict[int, Sampling | None], notes: dict[str, list[str]]
    ) -> list[tuple[Sampling, list[int]]]:
        known = {source_id: sampling for source_id, sampling in found.items() if sampling}
        kinds: list[list[int]] = []
        for source_id, sampling in sorted(known.items(), key=lambda each: each[1]):
            first = known[kinds[-1][0]] if kinds else None
            error = self._sources[source_id].looks.news ** -0.5 if sampling.kind == "random" else 0
            ratio = _SAME_PERIOD * np.exp(_RATE_ERRORS * error)
            if first is None or first.kind != sampling.kind or sampling.period > ratio * first.period:
                kinds.append([])
            kinds[-1].append(source_id)
        usual = Sampling("periodic", group.sample_period) if group.sample_period else Sampling()
        parts = [(_typical([known[each] for each in kind]), kind) for kind in kinds] or [(usual, [])]
        if unknown := found.keys() - known.keys():
            max(parts, key=lambda part: len(part[1]))[1].extend(unknown)
            notes["Groups with sources that delivered too seldom to show how they sample"].append(repr(name))
        return [(sampling, sorted(kind)) for sampling, kind in parts]

    def _radio(self) -> dict[str, Any]:
        looks, grants = [source.looks for source in self._sources.values()], max(self._outcomes.sum(), 1)
        fresh = [each for each in looks if each.is_fresh and each.sampling(None) == Sampling()]
        unsent = sum(each.empty for each in fresh) / max(sum(each.count for each in fresh), 1)
        lost = self._outcomes[0] / grants if self._outcomes[NACK] else 0
        only_acks = self._outcomes[0] > _NOTABLE * grants and not self._outcomes[NACK]
        return {
            "reports": "acks" if only_acks else None,
            "sample_ages": None if any(each.stamped for each in looks) else False,
            "lost_outcomes": lost if lost > _NOTABLE else None,
            "unsent_grants": unsent if unsent > _NOTABLE else None,
            "mac_grants": self._most_issued if self._has_mac else None,
        }

    @property
    def _has_mac(self) -> bool:
        return bool(self._origins[[DROPPED, SUBSTITUTE]].sum() > _NOTABLE * self._origins.sum() and self._most_issued)

    def _notes(self) -> Iterator[str]:
        assert self._block is not None
        yield "Links are taken to be steady, at the share that their grants delivered. Outages and bursts are left out."
        if self._block.measured:
            yield "Channel measurements are left out, so a policy that picked good moments makes its links look better."
        if not any(source.looks.stamped for source in self._sources.values()):
            yield "No outcome had a sample age, so samples count as fresh unless grants found nothing."
        if self._outcomes[0] and not self._outcomes[NACK]:
            yield "No failure was reported, so a lost sample is hard to tell from none, and links are less sure."
        if self._origins[RETRANSMISSION]:
            yield "Retransmissions count as grants like any other."
        if self._has_mac:
            yield "The MAC changed assignments. Only the most grants that it issued in a slot are kept of that."
        if self._changes:
            yield f"The sources are those at the end. {self._changes:,} had left by then."
        if self._block.cell.index_table or self._block.cell.policy.startswith("own:"):
            yield "The index table or the own policy is left out; give it with --table or --policy."


def _missed(grants: Records, sampling: Sampling | None) -> Records:
    """Of one source's grants without an outcome, those after its next sample was made, or was due by its period."""
    acks, unheard = (grants[grants["outcome"] == outcome] for outcome in (ACK, 0))
    births, places = acks["time"] - acks["sample_age"], acks["time"].searchsorted(unheard["time"])
    period = sampling.period + sampling.jitter if sampling and sampling.kind != "random" else np.inf
    waiting = np.minimum(np.append(births, np.inf)[places], np.append(np.inf, births + period)[places])
    return np.asarray(unheard[waiting <= unheard["time"]])


def _typical(samplings: list[Sampling]) -> Sampling:
    kind, *numbers = zip(*samplings, strict=True)
    period, jitter, queue, _ = (float(np.median(each)) for each in numbers)
    return Sampling(kind[0], period, jitter, int(queue))


def _sampling_keys(sampling: Sampling, group: Group) -> dict[str, Any]:
    if sampling[:2] == Sampling()[:2] and group.sample_period is None:
        return {}
    return {
        "sampling": sampling.kind,
        "sample_period": sampling.period,
        "sample_jitter": sampling.jitter or None,
        "queue": sampling.queue if sampling.queue > 1 and sampling.kind != "polled" else None,
    }


def _cell_keys(cell: Cell) -> dict[str, Any]:
    left_out = {"channel_types", "groups", "index_table", "wait_for_refresh"}
    keys = {"version": VERSION} | cell.model_dump(exclude_defaults=True, exclude=left_out)
    keys["policy"] = None if cell.policy.startswith("own:") else keys.get("policy")
    return keys | {"slot_duration": cell.slot_duration and f"{1e6 * cell.slot_duration:.3f}us".replace(".000", "")}


def _unique(name: str, taken: set[str]) -> str:
    """The emulator tells groups apart without regard to case."""
    unique = name if name.lower() not in taken else f"{name[:190]}-{len(taken)}"
    taken.add(unique.lower())
    return unique


def _value(value: Any) -> str:
    """JSON's texts, lists and truth values are TOML's too."""
    return json.dumps(float(f"{value:.6g}") if isinstance(value, float) else value, ensure_ascii=False)


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
