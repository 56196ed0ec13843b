"""Writing one recording."""

import contextlib
import os
import urllib.parse
from pathlib import Path

from google.protobuf import descriptor_pb2
from mcap.writer import Writer

from scheduler.recording.format import FORMAT, MESSAGES, VERSION, Kind
from scheduler.v1 import scheduler_pb2 as pb

_SCHEMA = descriptor_pb2.FileDescriptorSet(
    file=[descriptor_pb2.FileDescriptorProto.FromString(pb.DESCRIPTOR.serialized_pb)]
).SerializeToString()
# What the summary at the end takes at most for a chunk's index, and for a channel beside its names.
_CHUNK_INDEX_BYTES, _INDEXED_CHANNEL_BYTES, _CHANNEL_BYTES = 100, 10, 100


class RecordingFile:
    """All up to the last `flush` can be read, even if `close` never comes. After an OSError, call `abandon`."""

    def __init__(self, path: Path, mode: str = "xb") -> None:
        self.path, self.size, self.summary_size = path, 0, len(MESSAGES) * len(_SCHEMA)
        self._file = path.open(mode)
        self._writer = Writer(self._file)
        self._writer.start(library="swim-scheduler")
        self._writer.add_metadata(FORMAT, {"version": str(VERSION)})
        self._schemas: dict[str, int] = {}
        self.channels: dict[tuple[str, Kind], int] = {}

    def add(self, cell: str, kind: Kind, nanoseconds: int, message: bytes) -> None:
        channel = self.channels.get((cell, kind)) or self._new_channel(cell, kind)
        self._writer.add_message(channel, nanoseconds, message, nanoseconds)

    def flush(self) -> None:
        self._writer.flush()  # type: ignore[no-untyped-call]
        self.size = self._file.tell()
        self.summary_size += _CHUNK_INDEX_BYTES + _INDEXED_CHANNEL_BYTES * len(self.channels)

    def close(self) -> None:
        self._writer.finish()  # type: ignore[no-untyped-call]
        self._file.close()

    def abandon(self) -> None:
        """Keep what was flushed, or else nothing."""
        with contextlib.suppress(OSError):
            self._file.close()
        with contextlib.suppress(OSError):
            if self.size:
                os.truncate(self.path, self.size)
            else:
                self.path.unlink()

    def _new_channel(self, cell: str, kind: Kind) -> int:
        name, topic = MESSAGES[kind].DESCRIPTOR.full_name, f"/{urllib.parse.quote(cell, safe='')}/{kind.name.lower()}"
        if name not in self._schemas:
            self._schemas[name] = self._writer.register_schema(name, "protobuf", _SCHEMA)
        metadata = {"cell": cell, "kind": kind.name.lower()}
        self.channels[cell, kind] = self._writer.register_channel(topic, "protobuf", self._schemas[name], metadata)
        self.summary_size += _CHANNEL_BYTES + 2 * len(topic)
        return self.channels[cell, kind]
