"""Converts cells, reports, assignments and snapshots to and from protobuf, for the client and the service alike."""

import array
import itertools
from typing import Any

import numpy as np
from pydantic import ValidationError

from scheduler.errors import ReportError, ReportErrorCode, ServiceError
from scheduler.model import size_limits
from scheduler.model.cell import Cell, Group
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
from scheduler.model.validation import check_limit, parse
from scheduler.v1 import scheduler_pb2 as pb

SERVICE_NAME: str = pb.DESCRIPTOR.services_by_name["SchedulerService"].full_name

# Grants. With fewer, it is quicker to copy an assignment's repeated fields through Python lists than through NumPy.
_MIN_GRANTS_FOR_NUMPY_COPY = 64
# Values of a snapshot that are copied in one call. A call holds the GIL, so a longer one would delay the slots.
_SNAPSHOT_CHUNK = 2048
_UINT64 = np.dtype(np.uint64)

_LEARNING_TO_PROTO = {"no": pb.LEARNING_OFF, "group": pb.LEARNING_GROUP, "source": pb.LEARNING_SOURCE}
_LEARNING_FROM_PROTO = {value: key for key, value in _LEARNING_TO_PROTO.items()}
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
    """The cell as a protobuf message. A setting that is None is left unset."""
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
            learning=_LEARNING_TO_PROTO[group.learn],
            sample_period=group.sample_period,
            age_limit=group.age_limit,
            limit_share=None if group.age_limit is None else group.limit_share,
        )
    return message


def cell_from_proto(message: pb.Cell) -> Cell:
    """The validated cell in a protobuf message. Unset fields get their defaults. Raises InputError for a bad cell."""
    # The sizes are checked before any conversion, because Python objects take many times the bytes of the wire.
    check_limit("channel types", len(message.channel_types), size_limits.CHANNEL_TYPES)
    check_limit("groups", len(message.groups), size_limits.GROUPS)
    check_limit("sources", sum(len(group.source_ids) for group in message.groups), size_limits.SOURCES)
    check_limit("values in initial_costs", len(message.initial_costs), size_limits.CHANNEL_TYPES)
    groups: list[Group | dict[str, Any]] = []
    for group in message.groups:
        fields = _group_fields(group)
        try:
            groups.append(Group.model_validate(fields))
        except ValidationError:
            # `parse` below reports this group's error. The later groups are left out, because pydantic would first
            # collect all their errors too, at 2 kB each.
            groups.append(fields)
            break
    definition = {
        "name": message.name,
        "channel_types": [{"name": each.name} | _set_fields(each, "count") for each in message.channel_types],
        "groups": groups,
        "policy": message.policy or "swim",
        "initial_costs": message.initial_costs[:] or None,
        "wait_for_refresh": message.wait_for_refresh,
        "index_table": message.index_table or None,
        "candidates": message.candidates,
    }
    return parse(Cell, definition | _set_fields(message, *_OPTIONAL_SETTINGS))


def _group_fields(group: pb.Group) -> dict[str, Any]:
    """The arguments of `Group` that a protobuf group gives, not yet validated."""
    check_limit("values in a group's success", len(group.success), size_limits.CHANNEL_TYPES)
    fields = {"name": group.name, "source_ids": group.source_ids[:], "success": group.success[:] or None}
    if group.learning != pb.LEARNING_UNSPECIFIED:
        # An unknown number is passed on as text, so that validation refuses it.
        fields["learn"] = _LEARNING_FROM_PROTO.get(group.learning, str(group.learning))
    return fields | _set_fields(group, "weight", "sample_period", "age_limit", "limit_share")


def _set_fields(message: Any, *names: str) -> dict[str, Any]:
    """The values of those of the named optional fields that are set in the message."""
    return {name: getattr(message, name) for name in names if message.HasField(name)}


def write_report(report: Report, message: pb.Report) -> None:
    """Fill an empty protobuf `message` with the report. Raises ReportError for a value that the wire cannot carry."""
    write_columns(to_columns(report, to_list), message)


def write_columns(report: Columns, message: pb.Report) -> None:
    """Fill an empty protobuf `message` with a report whose columns are Python lists.

    Filling it in place saves a copy into the request around it. A number too large for its field raises ReportError.
    """
    message.slot = report.slot
    # `field` always names what is being written, for the error's message.
    try:
        for field in _REPORT_COLUMNS:
            values = getattr(report, field)
            if values:
                getattr(message, field).extend(values)
        for field in OPTIONAL_NUMBERS:
            for number in getattr(report, field):
                setattr(message, field, number)
        if len(report.quality):
            message.quality.extend(report.quality.tolist())
        if report.restricted or report.usable_instances:
            field = "usable_channel_types and usable_instances"
            message.usable.SetInParent()  # Present but empty means that no instance is usable.
            message.usable.channel_types.extend(report.usable_channel_types)
            message.usable.instances.extend(report.usable_instances)
        field = "substitutions"
        source_ids = iter(report.substitute_source_ids)
        channel_types = iter(report.substitute_channel_types)
        for place, slot in enumerate(report.substituted_slots):
            message.substitutions.add(
                slot=slot,
                source_ids=itertools.islice(source_ids, report.substitute_source_counts[place]),
                channel_types=itertools.islice(channel_types, report.substitute_type_counts[place]),
            )
    except (TypeError, ValueError) as error:
        raise ReportError(ReportErrorCode.MALFORMED, f"{field} holds a number that is too large: {error}") from None


def assignment_from_proto(message: pb.Assignment) -> Assignment:
    """The assignment in a protobuf message, as arrays. Raises ServiceError if its parallel lists differ in length."""
    source_ids = message.source_ids
    channel_types = message.channel_types
    instances = message.instances
    count = len(source_ids)
    candidate_count = len(message.candidate_source_ids)
    type_count = message.worths_per_candidate
    if not count == len(channel_types) == len(instances) or candidate_count * type_count != len(message.worths):
        raise ServiceError("INTERNAL", "the lists of the scheduler's assignment differ in length")
    if count >= _MIN_GRANTS_FOR_NUMPY_COPY:
        assignment = Assignment(
            message.slot, np.array(source_ids, _UINT64), np.array(channel_types, _UINT64), np.array(instances, _UINT64)
        )
    else:
        # One array holds the three lists end to end, and the assignment gets views of it.
        grants = np.frombuffer(array.array("Q", source_ids[:] + channel_types[:] + instances[:]), _UINT64)
        assignment = Assignment(message.slot, grants[:count], grants[count : 2 * count], grants[2 * count :])
    if type_count:
        assignment.candidate_source_ids = np.array(message.candidate_source_ids, _UINT64)
        assignment.worths = np.array(message.worths, np.float32).reshape(candidate_count, type_count)
    return assignment


def snapshot_to_proto(snapshot: Snapshot) -> pb.GetSnapshotResponse:
    """The snapshot as a protobuf message, with the rows of each table laid end to end."""
    message = pb.GetSnapshotResponse()
    for name in _SNAPSHOT_COLUMNS:
        values = getattr(snapshot, name).ravel()
        for first in range(0, len(values), _SNAPSHOT_CHUNK):
            getattr(message, name).extend(values[first : first + _SNAPSHOT_CHUNK].tolist())
    return message


def snapshot_from_proto(message: pb.GetSnapshotResponse) -> Snapshot:
    """The snapshot in a protobuf message, with `estimates` and `trials` as tables of one column for each type."""
    columns: dict[str, Any] = {name: np.array(getattr(message, name), kind) for name, kind in _SNAPSHOT_COLUMNS.items()}
    type_count = len(message.dual_costs)
    for name in ("estimates", "trials"):
        columns[name] = columns[name].reshape(-1, type_count)
    return Snapshot(**columns)
