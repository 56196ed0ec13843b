"""Turns the rows of a K7 trace into the links from every source to one gateway. docs/traces.md gives the rules.

A *transaction* is one source sending a batch of frames on one channel. Each node that heard it leaves a row, so the
rows of other receivers show when the gateway heard nothing. A *filler* is a row of total loss that a tool added
afterwards, at a time when the source was not sending on that channel. A *column* is a chosen channel's position.

`rows` are ROW records of `k7.py`. Their sources and receivers are positions in `K7.nodes`, and not ids.
"""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emulator.scenarios.k7 import COUNT_ONLY, K7, MEASURED, NO_CHANNEL, NO_EVIDENCE, read_k7
from scheduler.errors import InputError, LimitError
from scheduler.files.error_context import FilePath, naming
from scheduler.model import size_limits
from scheduler.model.validation import check_limit

_log = logging.getLogger(__name__)

# Rows of one source and channel that are at most 30 s apart belong to one transaction.
_TRANSACTION_GAP_US = 30_000_000
# A trace that names no channel is taken to hop over all the channels of IEEE 802.15.4 at 2.4 GHz.
_HOPPING_CHANNELS = 16
# If no ratio is above this, the file's ratios were probably divided by 100 once too often.
_SUSPICIOUS_BEST_RATIO = 0.02
# Losses with only a count are real if at least this share of them lie in transactions that some node heard.
_REAL_LOSS_HEARD_SHARE = 0.5
# This stands in for a missing RSSI where values are compared, because NaN is not equal to itself.
_MISSING_RSSI = 1e9
# An error message lists at most so many receivers, and so many runs of channels, to stay on one line.
_MAX_LISTED_RECEIVERS = 8
_MAX_LISTED_RUNS = 40

_Rows = NDArray[np.void]


@dataclass(frozen=True, eq=False)
class Trace:
    """Each link's delivery ratio and RSSI at the start, and their later changes as parallel arrays, by time.

    The tables have a column for each channel, or a single column if the file names no channel.
    """

    source_ids: list[int]  # ascending
    channels: list[int]  # empty if the file names none
    instances: int  # of each column's channel type
    never_heard: list[int]  # sources that are left out, because the gateway never heard them
    average: NDArray[np.float64]  # (sources, columns) the mean over transactions
    first: NDArray[np.float64]  # (sources, columns) in force at the start
    first_rssi: NDArray[np.float64]  # (sources, columns) dBm, NaN where it was not measured
    change_at: NDArray[np.float64]  # (changes,) rising, as a fraction of the trace's span
    change_sources: NDArray[np.int64]  # (changes,) positions in source_ids
    change_channels: NDArray[np.int64]  # (changes,) columns
    change_success: NDArray[np.float64]  # (changes,)
    change_rssi: NDArray[np.float64]  # (changes,)


def read_trace(path: FilePath, gateway: int | None, channels: Sequence[int] | None) -> Trace:
    """Read the links to the node `gateway` on `channels`, in that order, or on all of the file's channels if None.

    Without a valid gateway it raises an InputError that lists the best receivers.
    """
    with naming(path):
        if channels is not None and (len(channels) == 0 or len(set(channels)) < len(channels)):
            raise InputError("choose at least one channel, and each only once")
        k7 = read_k7(path)
        has_channel = k7.rows["channel"] != NO_CHANNEL
        if has_channel.any():
            # Beside rows that name a channel, those that name none are only summaries.
            link_rows = k7.rows[has_channel]
            chosen = _choose_channels(sorted(k7.channels), channels)
            instances = 1
        else:
            link_rows = k7.rows
            chosen = []
            instances = len(channels or ()) or k7.declared_channels or _HOPPING_CHANNELS
        measured = _without_fillers(link_rows, path)
        rows = _on_channels(measured, k7.channels, chosen)
        receivers = [k7.nodes[each] for each in np.unique(link_rows["receiver"])]
        if gateway is None or gateway not in receivers:
            cause = "name the receiving node" if gateway is None else f"no row has {gateway} as its dst; name another"
            raise InputError(f"{cause} with --gateway ID. {_best_receivers(rows, k7.nodes)}")
        trace = _build_trace(k7, rows, k7.nodes.index(gateway), chosen, instances, measured["time"])
    if not chosen:
        _log.warning(
            "%s: names no channel, so it is one type of %d instances; --channels sets how many", path, instances
        )
    best = link_rows["ratio"].max()
    if best <= _SUSPICIOUS_BEST_RATIO:
        _log.warning("%s: no pdr is above %g, so it looks 100 times too small; if so, multiply the column", path, best)
    return trace


def _choose_channels(present: list[int], channels: Sequence[int] | None) -> list[int]:
    """The user's `channels`, after checking that the file has them; or else all that are `present`."""
    if channels is None and len(present) > size_limits.CHANNEL_TYPES:
        raise LimitError(f"has more channels than the limit of {size_limits.CHANNEL_TYPES}; choose with --channels")
    check_limit("chosen channels", len(channels or ()), size_limits.CHANNEL_TYPES)
    for channel in channels or ():
        if channel not in present:
            raise InputError(f"no row has the channel {channel}; choose from {_as_ranges(present)}")
    return list(channels or present)


def _on_channels(rows: _Rows, channels: list[int], chosen: list[int]) -> _Rows:
    """The rows of the chosen channels, with their field `channel` changed from a position in `channels` to a column."""
    column_of = {channel: column for column, channel in enumerate(chosen)}
    # NO_CHANNEL is −1, so it reads the added last entry and gets column 0.
    lookup = np.array([*(column_of.get(channel, -1) for channel in channels), 0], np.int32)
    columns = lookup[rows["channel"]]
    kept: _Rows = rows[columns >= 0]
    kept["channel"] = columns[columns >= 0]
    return kept


def _in_transactions(rows: _Rows) -> tuple[_Rows, NDArray[np.intp]]:
    """The rows sorted by source, channel and time, and the number of each one's transaction."""
    rows = rows[np.lexsort((rows["time"], rows["channel"], rows["source"]))]
    begins = _begins_link(rows)
    begins[1:] |= np.diff(rows["time"]) > _TRANSACTION_GAP_US
    return rows, np.cumsum(begins) - 1


def _begins_link(rows: _Rows) -> NDArray[np.bool_]:
    """Whether each of the sorted rows is the first of its source and channel."""
    begins = np.ones(len(rows), bool)
    begins[1:] = (np.diff(rows["source"]) != 0) | (np.diff(rows["channel"]) != 0)
    return begins


def _without_fillers(rows: _Rows, path: FilePath) -> _Rows:
    """Drop the losses that have no evidence. Those with only a count go too, with a warning, if they are fillers."""
    rows = np.compress(rows["evidence"] != NO_EVIDENCE, rows)
    count_only = rows["evidence"] == COUNT_ONLY
    if not count_only.any() or not _losses_are_fillers(*_in_transactions(rows)):
        return rows
    _log.warning("%s: skipped %d rows of total loss, which were filled in and not measured", path, count_only.sum())
    measured: _Rows = rows[~count_only]
    return measured


def _losses_are_fillers(rows: _Rows, transactions: NDArray[np.intp]) -> bool:
    """A heuristic for whether the file's losses with only a count are fillers. `transactions` has each row's number.

    They are if most lie where no node heard the source, and if the file also shows that they are no real losses: either
    it usually leaves out the receivers that heard nothing, or only these rows put a source on two channels at once.
    """
    count_only = rows["evidence"] == COUNT_ONLY
    was_heard = np.bincount(transactions, ~count_only) > 0  # by transaction
    if was_heard[transactions[count_only]].mean() >= _REAL_LOSS_HEARD_SHARE:
        return False
    # A file that records real losses has a row for each of a source's receivers in each transaction.
    receivers_of_source = np.bincount(_distinct(rows["source"], rows["receiver"])[:, 0])
    receivers_of_transaction = np.bincount(_distinct(transactions, rows["receiver"])[:, 0])
    lacks_receiver = receivers_of_transaction[transactions] < receivers_of_source[rows["source"]]
    incomplete_transactions = len(np.unique(transactions[lacks_receiver]))
    has_loss = np.bincount(transactions, count_only) > 0
    if incomplete_transactions > (was_heard & has_loss).sum():
        return True
    return _on_two_channels_at_once(rows) and not _on_two_channels_at_once(rows[rows["evidence"] == MEASURED])


def _on_two_channels_at_once(rows: _Rows) -> bool:
    """Whether some source has rows for two channels at the same time."""
    return len(_distinct(rows["source"], rows["time"], rows["channel"])) > len(_distinct(rows["source"], rows["time"]))


def _distinct(*arrays: NDArray[np.integer]) -> NDArray[np.int64]:
    """The distinct combinations of the parallel arrays' values, as (combinations, arrays)."""
    return np.unique(np.column_stack(arrays).astype(np.int64), axis=0)


def _best_receivers(rows: _Rows, nodes: list[int]) -> str:
    """A sentence for an error message, which names the nodes that hear the most sources."""
    heard = rows[(rows["ratio"] > 0) & (rows["source"] != rows["receiver"])]
    source_counts = np.bincount(_distinct(heard["receiver"], heard["source"])[:, 0]).tolist()
    counts = {node: count for node, count in zip(nodes, source_counts, strict=False) if count}
    best = sorted(counts, key=lambda node: (-counts[node], node))[:_MAX_LISTED_RECEIVERS]
    listed = ", ".join(f"{node} hears {counts[node]}" for node in best)
    return f"Those that hear most sources: {listed}" if best else "No node hears a source on these channels"


def _means(labels: NDArray[np.intp], values: NDArray[np.floating], counted: NDArray[np.bool_]) -> NDArray[np.float64]:
    """For each label, the mean of its values that are `counted`, or NaN if none is. The three arrays are parallel."""
    counts = np.bincount(labels, counted)
    totals = np.bincount(labels, np.where(counted, values, 0.0))
    means: NDArray[np.float64] = np.divide(totals, counts, out=np.full(len(counts), np.nan), where=counts > 0)
    return means


def _tiny_as_zero(success: NDArray[np.float64]) -> NDArray[np.float64]:
    """Replace NaN, and each probability below the smallest positive one that a cell accepts, by 0."""
    return np.where(success >= size_limits.SMALLEST_SUCCESS, success, 0.0)


def _transactions_at(k7: K7, rows: _Rows, gateway: int) -> tuple[_Rows, NDArray[np.float64], NDArray[np.float64]]:
    """What the gateway received of each transaction, sorted by source, channel and time.

    Returns each transaction's first row, its delivery ratio (0 if the gateway has no row), and its RSSI (or NaN).
    """
    rows = rows[rows["source"] != gateway]
    if k7.links_in_use:
        # In such a file, another receiver's row does not show that the gateway heard nothing.
        rows = rows[rows["receiver"] == gateway]
    rows, transactions = _in_transactions(rows)
    at_gateway = rows["receiver"] == gateway
    success = _tiny_as_zero(_means(transactions, rows["ratio"], at_gateway))
    rssi = _means(transactions, rows["rssi"], at_gateway & (rows["ratio"] > 0) & ~np.isnan(rows["rssi"]))
    return rows[np.diff(transactions, prepend=-1) > 0], success, rssi


def _build_trace(
    k7: K7, rows: _Rows, gateway: int, channels: list[int], instances: int, times: NDArray[np.int64]
) -> Trace:
    """Make the tables and the list of changes from the rows of the chosen `channels`.

    `gateway` is a position in the file's nodes. `times` are those of all its measurements, and give the trace's span.
    """
    transactions, success, rssi = _transactions_at(k7, rows, gateway)
    begins_link = _begins_link(transactions)
    link_means = _tiny_as_zero(_means(np.cumsum(begins_link) - 1, success, np.ones(len(success), bool)))
    heard_nodes = np.unique(transactions["source"][begins_link][link_means > 0]).tolist()
    heard_nodes.sort(key=lambda node: k7.nodes[node])
    if not heard_nodes:
        where = f" on channels {_as_ranges(channels)}" if channels else ""
        raise InputError(f"gateway {k7.nodes[gateway]} hears no source{where}; choose another, or other channels")
    unheard_nodes = set(np.unique(k7.rows["source"]).tolist()) - {gateway, *heard_nodes}

    # Each transaction's place in the tables. A source that is left out gets the row −1.
    table_row_of = np.full(len(k7.nodes), -1)
    table_row_of[heard_nodes] = np.arange(len(heard_nodes))
    sources = table_row_of[transactions["source"]]
    columns = transactions["channel"].astype(np.int64)

    def as_table(link_values: NDArray[np.float64], absent: float) -> NDArray[np.float64]:
        # The sources that are left out fill an extra last row, which is dropped.
        table = np.full((len(heard_nodes) + 1, max(len(channels), 1)), absent)
        table[sources[begins_link], columns[begins_link]] = link_values
        return table[:-1]

    success_changes = np.diff(success, prepend=0.0) != 0
    rssi_changes = np.diff(np.nan_to_num(rssi, nan=_MISSING_RSSI), prepend=0.0) != 0
    changes = np.flatnonzero((sources >= 0) & ~begins_link & (success_changes | rssi_changes))
    changes = changes[np.lexsort((columns[changes], sources[changes], transactions["time"][changes]))]
    return Trace(
        source_ids=[k7.nodes[node] for node in heard_nodes],
        channels=channels,
        instances=instances,
        never_heard=sorted(k7.nodes[node] for node in unheard_nodes),
        average=as_table(link_means, 0.0),
        first=as_table(success[begins_link], 0.0),
        first_rssi=as_table(rssi[begins_link], np.nan),
        change_at=(transactions["time"][changes] - times.min()) / max(times.max() - times.min(), 1),
        change_sources=sources[changes],
        change_channels=columns[changes],
        change_success=success[changes],
        change_rssi=rssi[changes],
    )


def _as_ranges(numbers: Collection[int]) -> str:
    """The numbers as text, with consecutive ones joined, as in "0-49, 52"."""
    runs: list[list[int]] = []  # each holds its first number, and its last if that is another
    for number in sorted(numbers):
        if runs and number == runs[-1][-1] + 1:
            runs[-1] = [runs[-1][0], number]
        else:
            runs.append([number])
    shown = ", ".join("-".join(map(str, run)) for run in runs[:_MAX_LISTED_RUNS])
    return shown + (", …" if len(runs) > _MAX_LISTED_RUNS else "")
