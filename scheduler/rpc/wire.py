"""Cells and messages to and from their protobuf forms, for the client and the service alike."""

import array
import itertools
from typing import Any

import numpy as np
from pydantic import ValidationError

from scheduler.errors import ReportError, ReportErrorCode, ServiceError
from scheduler.model import size_limits
from scheduler.model.cell import Cell, Group, check_limit, parse
from scheduler.model.messages import (
    OPTIONAL_NUMBERS,
    PLAIN_LISTS,
    Assignment,
    Columns,
    Report,
    Snapshot,
    to_columns,
    to_list,
)
from scheduler.v1 import scheduler_pb2 as pb

SERVICE_NAME: str = pb.DESCRIPTOR.services_by_name["SchedulerService"].full_name

# Below this length, a Python list is a quicker way out of a repeated field than a bulk copy.
_SHORT = 64
_UINT64 = np.dtype(np.uint64)

_LEARNING = {"no": pb.LEARNING_OFF, "group": pb.LEARNING_GROUP, "source": pb.LEARNING_SOURCE}
_LEARN = {value: key for key, value in _LEARNING.items()}
_OPTIONAL_SETTINGS = ("epoch_slots", "cost_step", "grant_expiry_slots", "slot_duration", "max_grants")
_REPORT_COLUMNS = tuple(name for name in PLAIN_LISTS if name in pb.Report.DESCRIPTOR.fields_by_name)
_SNAPSHOT_COLUMNS = {
    "dual_costs": np.float64,
    "source_ids": np.uint64,
    "groups": np.int64,
    "ages": np.int64,
    "dead": np.bool_,
    "estimates": np.float32,
    "trials": np.float32,
}


def cell_to_proto(cell: Cell) -> pb.Cell:
    message = pb.Cell(
        name=cell.name,
        channel_types=[pb.ChannelType(name=each.name, count=each.count) for each in cell.channel_types],
        policy=cell.policy,
        initial_costs=cell.initial_costs,
        wait_for_refresh=cell.wait_for_refresh,
        index_table=cell.index_table or "",
        candidates=cell.candidates,
        **{name: getattr(cell, name) for name in _OPTIONAL_SETTINGS},
    )
    for group in cell.groups:
        message.groups.add(
            name=group.name,
            source_ids=group.source_ids,
            success=group.success,
            weight=group.weight,
            learning=_LEARNING[group.learn],
            sample_period=group.sample_period,
            age_limit=group.age_limit,
            limit_share=group.age_limit and group.limit_share,
        )
    return message


def cell_from_proto(message: pb.Cell) -> Cell:
    # Python objects take many times the bytes of the wire, so the limits come first.
    check_limit("channel types", len(message.channel_types), size_limits.CHANNEL_TYPES)
    check_limit("groups", len(message.groups), size_limits.GROUPS)
    check_limit("sources", sum(len(group.source_ids) for group in message.groups), size_limits.SOURCES)
    check_limit("values in initial_costs", len(message.initial_costs), size_limits.CHANNEL_TYPES)
    groups: list[Group | dict[str, Any]] = []
    for group in message.groups:
        check_limit("values in a group's success", len(group.success), size_limits.CHANNEL_TYPES)
        fields = {"name": group.name, "source_ids": group.source_ids[:], "success": group.success[:] or None}
        if group.learning != pb.LEARNING_UNSPECIFIED:
            fields["learn"] = _LEARN.get(group.learning, str(group.learning))
        fields |= _present(group, "weight", "sample_period", "age_limit", "limit_share")
        try:
            groups.append(Group.model_validate(fields))
        except ValidationError:
            # `parse` will name this fault. Given the rest, it would first collect all of theirs, at 2 kB each.
            groups.append(fields)
            break
    definition = {
        "name": message.name,
        "channel_types": [{"name": each.name} | _present(each, "count") for each in message.channel_types],
        "groups": groups,
        "policy": message.policy or "swim",
        "initial_costs": message.initial_costs[:] or None,
        "wait_for_refresh": message.wait_for_refresh,
        "index_table": message.index_table or None,
        "candidates": message.candidates,
    }
    return parse(Cell, definition | _present(message, *_OPTIONAL_SETTINGS))


def _present(message: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(message, name) for name in names if message.HasField(name)}


def write_report(report: Report, message: pb.Report) -> None:
    write_columns(to_columns(report, to_list), message)


def write_columns(report: Columns, message: pb.Report) -> None:
    """Fill `message` in place, which saves a copy into the request around it. The columns hold Python lists."""
    message.slot = report.slot
    try:
        for field in _REPORT_COLUMNS:
            if values := getattr(report, field):
                getattr(message, field).extend(values)
        for field in OPTIONAL_NUMBERS:
            for number in getattr(report, field):
                setattr(message, field, number)
        if len(report.quality):
            message.quality.extend(report.quality.tolist())
        if report.restricted or report.usable_instances:
            field = "usable_channel_types and usable_instances"
            message.usable.SetInParent()
            message.usable.channel_types.extend(report.usable_channel_types)
            message.usable.instances.extend(report.usable_instances)
        field = "substitutions"
        source_ids, channel_types = iter(report.substitute_source_ids), iter(report.substitute_channel_types)
        for place, slot in enumerate(report.substituted_slots):
            message.substitutions.add(
                slot=slot,
                source_ids=itertools.islice(source_ids, report.substitute_source_counts[place]),
                channel_types=itertools.islice(channel_types, report.substitute_type_counts[place]),
            )
    except (TypeError, ValueError) as error:
        raise ReportError(ReportErrorCode.MALFORMED, f"{field} holds a number that is too large: {error}") from None


def assignment_from_proto(message: pb.Assignment) -> Assignment:
    lists: Any = message.source_ids, message.channel_types, message.instances
    count, shape = len(lists[0]), (len(message.candidate_source_ids), message.worths_per_candidate)
    if not count == len(lists[1]) == len(lists[2]) or shape[0] * shape[1] != len(message.worths):
        raise ServiceError("INTERNAL", "the lists of the scheduler's assignment differ in length")
    if count >= _SHORT:
        assignment = Assignment(message.slot, *(np.array(each, _UINT64) for each in lists))  # type: ignore[arg-type]
    else:
        grants = np.frombuffer(array.array("Q", lists[0][:] + lists[1][:] + lists[2][:]), _UINT64)
        assignment = Assignment(message.slot, grants[:count], grants[count : 2 * count], grants[2 * count :])
    if shape[1]:
        assignment.candidate_source_ids = np.array(message.candidate_source_ids, _UINT64)
        assignment.worths = np.array(message.worths, np.float32).reshape(shape)
    return assignment


def snapshot_to_proto(snapshot: Snapshot) -> pb.GetSnapshotResponse:
    message = pb.GetSnapshotResponse()
    for name in _SNAPSHOT_COLUMNS:
        values = getattr(snapshot, name).ravel()
        # In pieces, since each call keeps the interpreter's lock from the slots.
        for first in range(0, len(values), 2048):
            getattr(message, name).extend(values[first : first + 2048].tolist())
    return message


def snapshot_from_proto(message: pb.GetSnapshotResponse) -> Snapshot:
    columns: dict[str, Any] = {name: np.array(getattr(message, name), kind) for name, kind in _SNAPSHOT_COLUMNS.items()}
    for name in ("estimates", "trials"):
        columns[name] = columns[name].reshape(-1, len(message.dual_costs))
    return Snapshot(**columns)
