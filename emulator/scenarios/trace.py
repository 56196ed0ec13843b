"""A K7 trace, read as the links from every source to one gateway. docs/traces.md gives the rules.

A *transaction* is one source sending a batch of frames on one channel. Each node that heard it leaves a row, so the
rows of other receivers show when the gateway heard nothing. A *filler* is a row of total loss that a tool added
afterwards, at a time when the source was not sending on that channel.
"""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emulator.scenarios.k7 import COUNT_ONLY, K7, MEASURED, NO_CHANNEL, NOTHING, read_k7
from emulator.scenarios.k7 import looks_like_trace as looks_like_trace
from scheduler.errors import InputError, LimitError
from scheduler.files.complaints import FilePath, naming
from scheduler.model import size_limits
from scheduler.model.cell import check_limit

_log = logging.getLogger(__name__)

_TRANSACTION_GAP_US = 30_000_000
_HOPPING_CHANNELS = 16  # of IEEE 802.15.4 at 2.4 GHz

_Rows = NDArray[np.void]


@dataclass(frozen=True, eq=False)
class Trace:
    """Its arrays have a column for each channel, or a single one if the file names no channel."""

    source_ids: list[int]  # ascending
    channels: list[int]  # empty if the file names none
    instances: int  # of each column's channel type
    never_heard: list[int]  # sources that are left out
    average: NDArray[np.float64]  # (sources, columns) the mean over transactions
    first: NDArray[np.float64]  # (sources, columns) in force at the start
    first_rssi: NDArray[np.float64]  # (sources, columns) dBm, NaN where it was not measured
    change_at: NDArray[np.float64]  # (changes,) rising, as a fraction of the trace's span
    change_sources: NDArray[np.int64]  # (changes,) positions in source_ids
    change_channels: NDArray[np.int64]  # (changes,) columns
    change_success: NDArray[np.float64]  # (changes,)
    change_rssi: NDArray[np.float64]  # (changes,)


def read_trace(path: FilePath, gateway: int | None, channels: Sequence[int] | None) -> Trace:
    """The links to `gateway` on `channels`, in that order, or on all of the file's if None."""
    with naming(path):
        if channels is not None and (len(channels) == 0 or len(set(channels)) < len(channels)):
            raise InputError("choose at least one channel, and each only once")
        k7 = read_k7(path)
        named = k7.rows["channel"] != NO_CHANNEL
        # Beside rows that name a channel, those that name none only sum them up.
        listed = k7.rows[named] if named.any() else k7.rows
        chosen = _choose(sorted(k7.channels), channels) if named.any() else []
        measured = _without_fillers(listed, path)
        rows = _on_channels(measured, k7.channels, chosen)
        if gateway is None or gateway not in [k7.nodes[each] for each in np.unique(listed["receiver"])]:
            cause = "name the receiving node" if gateway is None else f"no row has {gateway} as its dst; name another"
            raise InputError(f"{cause} with --gateway ID. {_best_receivers(rows, k7.nodes)}")
        instances = 1 if chosen else len(channels or ()) or k7.declared_channels or _HOPPING_CHANNELS
        trace = _trace(k7, rows, k7.nodes.index(gateway), chosen, instances, measured["time"])
    if not chosen:
        _log.warning(
            "%s: names no channel, so it is one type of %d instances; --channels sets how many", path, instances
        )
    if (best := listed["ratio"].max()) <= 0.02:
        _log.warning("%s: no pdr is above %g, so it looks 100 times too small; if so, multiply the column", path, best)
    return trace


def _choose(present: list[int], channels: Sequence[int] | None) -> list[int]:
    if channels is None and len(present) > size_limits.CHANNEL_TYPES:
        raise LimitError(f"has more channels than the limit of {size_limits.CHANNEL_TYPES}; choose with --channels")
    check_limit("chosen channels", len(channels or ()), size_limits.CHANNEL_TYPES)
    for channel in channels or ():
        if channel not in present:
            raise InputError(f"no row has the channel {channel}; choose from {_listed(present)}")
    return list(channels or present)


def _on_channels(rows: _Rows, channels: list[int], chosen: list[int]) -> _Rows:
    """The rows of the chosen channels, each with its column as its channel."""
    column_of = {channel: column for column, channel in enumerate(chosen)}
    # NO_CHANNEL reads the last entry.
    columns = np.array([*(column_of.get(channel, -1) for channel in channels), 0], np.int32)[rows["channel"]]
    kept: _Rows = rows[columns >= 0]
    kept["channel"] = columns[columns >= 0]
    return kept


def _in_transactions(rows: _Rows) -> tuple[_Rows, NDArray[np.intp]]:
    """The rows by source, channel and time, and the number of each one's transaction."""
    rows = rows[np.lexsort((rows["time"], rows["channel"], rows["source"]))]
    begins = _begins_link(rows)
    begins[1:] |= np.diff(rows["time"]) > _TRANSACTION_GAP_US
    return rows, np.cumsum(begins) - 1


def _begins_link(rows: _Rows) -> NDArray[np.bool_]:
    begins = np.ones(len(rows), bool)
    begins[1:] = (np.diff(rows["source"]) != 0) | (np.diff(rows["channel"]) != 0)
    return begins


def _without_fillers(rows: _Rows, path: FilePath) -> _Rows:
    rows = np.compress(rows["evidence"] != NOTHING, rows)
    doubtful = rows["evidence"] == COUNT_ONLY
    if not doubtful.any() or not _losses_are_fillers(*_in_transactions(rows)):
        return rows
    _log.warning("%s: skipped %d rows of total loss, which were filled in and not measured", path, doubtful.sum())
    measured: _Rows = rows[~doubtful]
    return measured


def _losses_are_fillers(rows: _Rows, transactions: NDArray[np.intp]) -> bool:
    """Whether most rows that have only a count lie where nobody heard the source, and real losses would not."""
    doubtful, measured = rows["evidence"] == COUNT_ONLY, rows[rows["evidence"] == MEASURED]
    heard = np.bincount(transactions, ~doubtful) > 0
    if heard[transactions[doubtful]].mean() >= 0.5:
        return False
    # A file that records real losses has a row for each of a source's receivers in each transaction.
    receivers = np.bincount(_distinct(rows["source"], rows["receiver"])[:, 0])
    present = np.bincount(_distinct(transactions, rows["receiver"])[:, 0])
    incomplete = np.unique(transactions[present[transactions] < receivers[rows["source"]]])
    if len(incomplete) > (heard & (np.bincount(transactions, doubtful) > 0)).sum():
        return True
    return _on_two_channels_at_once(rows) and not _on_two_channels_at_once(measured)


def _on_two_channels_at_once(rows: _Rows) -> bool:
    return len(_distinct(rows["source"], rows["time"], rows["channel"])) > len(_distinct(rows["source"], rows["time"]))


def _distinct(*columns: NDArray[np.integer]) -> NDArray[np.int64]:
    return np.unique(np.column_stack(columns).astype(np.int64), axis=0)


def _best_receivers(rows: _Rows, nodes: list[int]) -> str:
    heard = rows[(rows["ratio"] > 0) & (rows["source"] != rows["receiver"])]
    counts = np.bincount(_distinct(heard["receiver"], heard["source"])[:, 0]).tolist()
    best = sorted((-count, node) for count, node in zip(counts, nodes, strict=False) if count)[:8]
    listed = ", ".join(f"{node} hears {-count}" for count, node in best)
    return f"Those that hear most sources: {listed}" if best else "No node hears a source on these channels"


def _mean(groups: NDArray[np.intp], values: NDArray[np.floating], counted: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Of each group's counted values, or NaN."""
    counts = np.bincount(groups, counted)
    totals = np.bincount(groups, np.where(counted, values, 0.0))
    means: NDArray[np.float64] = np.divide(totals, counts, out=np.full(len(counts), np.nan), where=counts > 0)
    return means


def _floored(success: NDArray[np.float64]) -> NDArray[np.float64]:
    """A cell takes no probability between 0 and the smallest."""
    return np.where(success >= size_limits.SMALLEST_SUCCESS, success, 0.0)


def _trace(k7: K7, rows: _Rows, gateway: int, channels: list[int], instances: int, times: NDArray[np.int64]) -> Trace:
    """`gateway` is a position in the file's nodes, and `times` are those of all its measurements."""
    rows = rows[rows["source"] != gateway]
    rows, transactions = _in_transactions(rows[rows["receiver"] == gateway] if k7.links_in_use else rows)
    ours = rows["receiver"] == gateway
    success = _floored(_mean(transactions, rows["ratio"], ours))
    rssi = _mean(transactions, rows["rssi"], ours & (rows["ratio"] > 0) & ~np.isnan(rows["rssi"]))

    # From here on, an entry is a transaction.
    starts = rows[np.diff(transactions, prepend=-1) > 0]
    opens = _begins_link(starts)
    means = _floored(_mean(np.cumsum(opens) - 1, success, np.ones(len(success), bool)))
    heard = sorted(np.unique(starts["source"][opens][means > 0]).tolist(), key=k7.nodes.__getitem__)
    if not heard:
        where = f" on channels {_listed(channels)}" if channels else ""
        raise InputError(f"gateway {k7.nodes[gateway]} hears no source{where}; choose another, or other channels")
    row_of = np.full(len(k7.nodes), -1)
    row_of[heard] = np.arange(len(heard))
    sources, columns = row_of[starts["source"]], starts["channel"].astype(np.int64)

    def by_link(values: NDArray[np.float64], absent: float) -> NDArray[np.float64]:
        # Sources that are left out fill a last row, which is dropped.
        table = np.full((len(heard) + 1, max(len(channels), 1)), absent)
        table[sources[opens], columns[opens]] = values
        return table[:-1]

    moved = (np.diff(success, prepend=0.0) != 0) | (np.diff(np.nan_to_num(rssi, nan=1e9), prepend=0.0) != 0)
    changes = np.flatnonzero((sources >= 0) & ~opens & moved)
    changes = changes[np.lexsort((columns[changes], sources[changes], starts["time"][changes]))]
    return Trace(
        source_ids=[k7.nodes[each] for each in heard],
        channels=channels,
        instances=instances,
        never_heard=sorted(k7.nodes[each] for each in set(np.unique(k7.rows["source"]).tolist()) - {gateway, *heard}),
        average=by_link(means, 0.0),
        first=by_link(success[opens], 0.0),
        first_rssi=by_link(rssi[opens], np.nan),
        change_at=(starts["time"][changes] - times.min()) / max(times.max() - times.min(), 1),
        change_sources=sources[changes],
        change_channels=columns[changes],
        change_success=success[changes],
        change_rssi=rssi[changes],
    )


def _listed(numbers: Collection[int]) -> str:
    """Numbers with their runs joined, as in "0-49, 52"."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and number == runs[-1][-1] + 1:
            runs[-1][1:] = [number]
        else:
            runs.append([number])
    shown = ", ".join("-".join(map(str, run)) for run in runs[:40])
    return shown + (", …" if len(runs) > 40 else "")
