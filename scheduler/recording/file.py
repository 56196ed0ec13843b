"""Writes one recording, as an MCAP file of protobuf messages.

An MCAP *channel* is a stream of messages, here those of one cell and kind. Messages are written in compressed *chunks*,
and closing the file appends a *summary* that indexes the chunks and channels.
"""

import contextlib
import os
import urllib.parse
from pathlib import Path

from google.protobuf import descriptor_pb2
from mcap.writer import Writer

from scheduler.recording.format import FORMAT, MESSAGES, VERSION, Kind
from scheduler.v1 import scheduler_pb2 as pb

# The proto file's descriptor is stored in each recording, so that MCAP's own tools can decode the messages.
_SCHEMA = descriptor_pb2.FileDescriptorSet(
    file=[descriptor_pb2.FileDescriptorProto.FromString(pb.DESCRIPTOR.serialized_pb)]
).SerializeToString()
# These are upper bounds on what the summary takes for each chunk, for each channel in a chunk's index, and for each
# channel apart from its names.
_CHUNK_INDEX_BYTES = 100
_INDEXED_CHANNEL_BYTES = 10
_CHANNEL_BYTES = 100


class RecordingFile:
    """An open recording. All that was added before the last `flush` can be read, even if `close` is never called.

    After an OSError, call `abandon` instead of `close`.
    """

    def __init__(self, path: Path, mode: str = "xb") -> None:
        self.path = path
        self.size = 0  # the file's bytes at the last flush
        self.summary_size = len(MESSAGES) * len(_SCHEMA)  # an upper bound on the bytes that `close` will add
        self._file = path.open(mode)
        self._writer = Writer(self._file)
        self._writer.start(library="swim-scheduler")
        self._writer.add_metadata(FORMAT, {"version": str(VERSION)})
        self._schemas: dict[str, int] = {}  # each schema's id, by the name of its message
        self.channels: dict[tuple[str, Kind], int] = {}  # each channel's id, by cell and kind

    def add(self, cell: str, kind: Kind, nanoseconds: int, message: bytes) -> None:
        """Append a serialized message of the cell, with its time on the wall clock."""
        channel = self.channels.get((cell, kind)) or self._register_channel(cell, kind)
        self._writer.add_message(channel, nanoseconds, message, nanoseconds)

    def flush(self) -> None:
        """End the current chunk and write it to the file."""
        self._writer.flush()  # type: ignore[no-untyped-call]
        self.size = self._file.tell()
        self.summary_size += _CHUNK_INDEX_BYTES + _INDEXED_CHANNEL_BYTES * len(self.channels)

    def close(self) -> None:
        self._writer.finish()  # type: ignore[no-untyped-call]
        self._file.close()

    def abandon(self) -> None:
        """Close the file after a failed write. It is cut back to the last flush, or deleted if there was none."""
        with contextlib.suppress(OSError):
            self._file.close()
        with contextlib.suppress(OSError):
            if self.size:
                os.truncate(self.path, self.size)
            else:
                self.path.unlink()

    def _register_channel(self, cell: str, kind: Kind) -> int:
        """Register the channel for the cell's messages of this kind, and its schema if that is new. Returns its id."""
        name = MESSAGES[kind].DESCRIPTOR.full_name
        topic = f"/{urllib.parse.quote(cell, safe='')}/{kind.name.lower()}"
        if name not in self._schemas:
            self._schemas[name] = self._writer.register_schema(name, "protobuf", _SCHEMA)
        metadata = {"cell": cell, "kind": kind.name.lower()}
        self.channels[cell, kind] = self._writer.register_channel(topic, "protobuf", self._schemas[name], metadata)
        # The cell's name is stored twice: in the topic and in the metadata.
        self.summary_size += _CHANNEL_BYTES + 2 * len(topic)
        return self.channels[cell, kind]
