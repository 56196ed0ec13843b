"""What the scheduler is told of a cell. The settings `learn` and `tell_limits` hide parts of the true definition.

Under `learn` the success probabilities, the sample periods and the groups themselves are hidden. The scheduler then
sees one group for each *service class*: a weight with an age limit, which an operator must state and nobody can learn.
"""

from typing import NamedTuple

import numpy as np

from emulator.scenarios.settings import Radio
from scheduler.jit.kernel import Ints
from scheduler.model.cell import LIMIT_SHARE, Cell, Group


class _ServiceClass(NamedTuple):
    weight: float
    age_limit: float  # 0 for none
    limit_share: float

    def as_group(self, source_ids: list[int]) -> Group:
        """A group whose sources are each learned alone, with a name such as weight-2-limit-24-share-0.001."""
        figures = {"weight": self.weight}
        if self.age_limit:
            figures |= {"limit": self.age_limit, "share": self.limit_share}
        name = "-".join(f"{word}-{value!r}".removesuffix(".0") for word, value in figures.items())
        return Group.model_validate(
            {
                "name": name,
                "weight": self.weight,
                "learn": "source",
                "source_ids": source_ids,
                "age_limit": self.age_limit or None,
                "limit_share": self.limit_share,
            }
        )


class Disclosure:
    """Maps the true cell to the one that the scheduler is told. Each method takes the true cell as it is by then."""

    def __init__(self, cell: Cell, radio: Radio) -> None:
        self._radio = radio
        groups = {group.name: group for group in cell.groups}
        # The classes that events will bring about are listed from the start, so that each keeps its position.
        first_classes = {self._class_of(group) for group in cell.groups}
        later_classes = {self._class_of(groups[event.group], event.weight) for event in radio.events if event.group}
        self._classes = sorted(first_classes | later_classes)

    def declared_cell(self, cell: Cell) -> Cell:
        """The definition that the scheduler gets."""
        if self._radio.learn:
            members: list[list[int]] = [[] for _ in self._classes]
            for position, group in enumerate(cell.groups):
                members[self.declared_group(cell, position)] += group.source_ids
            groups = [each.as_group(source_ids) for each, source_ids in zip(self._classes, members, strict=True)]
            return cell.replace(groups=groups, index_table=None)
        if self._radio.tell_limits:
            return cell
        no_limit = {"age_limit": None, "limit_share": LIMIT_SHARE}
        return cell.replace(groups=[dict(group) | no_limit for group in cell.groups])

    def declared_group(self, cell: Cell, position: int) -> int:
        """The position in the told cell of the group that holds the sources of the true group at `position`."""
        if not self._radio.learn:
            return position
        return self._classes.index(self._class_of(cell.groups[position]))

    def forbidden_links(self, cell: Cell) -> Ints:
        """(true groups, types) 1 where the scheduler is told a success probability of 0 that it must take as fixed."""
        forbidden = np.zeros((len(cell.groups), len(cell.channel_types)), np.int64)
        for position, group in enumerate(cell.groups):
            if group.success and group.learn == "no" and not self._radio.learn:
                forbidden[position] = np.equal(group.success, 0)
        return forbidden

    def _class_of(self, group: Group, new_weight: float | None = None) -> _ServiceClass:
        weight = new_weight or group.weight
        if not self._radio.tell_limits:
            return _ServiceClass(weight, 0, LIMIT_SHARE)
        return _ServiceClass(weight, group.age_limit or 0, group.limit_share)
