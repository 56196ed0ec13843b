"""Limiting the rate of the server's log, and writing it on a thread of its own.

A thread that decides slots thus never waits for the log's output, even in a flood of faults or if the log's reader
stalls. Two lines are of the same *kind* if they have the same format string and the same first argument, which by
convention is the name of the cell (the base station) that the line is about.
"""

import contextlib
import logging
import os
import queue
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence

# The limits below apply to each period of this length.
_PERIOD_SECONDS = 60.0
# This many lines show what a repeated fault is, and leave room for other cells' lines.
_MAX_LINES_PER_KIND = 10
# The limit on lines of all kinds, against a flood from many cells. Errors are subject only to the limit above.
_MAX_LINES = 2000
# Lines that may wait for a stalled output. Further ones are suppressed, so that memory stays bounded.
_QUEUE_LENGTH = 2 * _MAX_LINES
# How long a stopping server waits for the reader of its log.
_FINISH_SECONDS = 2.0

Kind = tuple[str, str]  # the format string and the first argument


class RateLimitedHandler(logging.Handler):
    """Passes lines on to the handlers `outputs`, up to the limits. `period` is in seconds.

    At the end of each period it logs the last suppressed line of each kind, with the number of the others.
    """

    def __init__(self, outputs: Sequence[logging.Handler], period: float = _PERIOD_SECONDS) -> None:
        """Start the thread that writes to `outputs`, so that the threads which log only have to queue their lines."""
        super().__init__()
        self._outputs = outputs
        self._period = period
        self._queue: queue.Queue[logging.LogRecord | None] = queue.Queue(_QUEUE_LENGTH)  # None stops the writer
        # The lock guards the three counts below, which cover the present period.
        self._counts_lock = threading.Lock()
        self._accepted: Counter[Kind] = Counter()
        self._accepted_total = 0
        self._suppressed: dict[Kind, tuple[int, logging.LogRecord]] = {}  # how many lines, and the last of them
        self._writer = threading.Thread(target=self._write_lines, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        """Queue the line for the writing thread, or count it as suppressed. This never waits for the output."""
        template, subject = _kind_of(record)
        kind = template, subject
        with self._counts_lock:
            if self._accepted_total >= _MAX_LINES and record.levelno < logging.ERROR:
                # All cells are counted together, or the period's summary would itself have a line for each cell.
                self._suppress((template, ""), record)
            elif self._accepted[kind] >= _MAX_LINES_PER_KIND or self._queue.full():
                self._suppress(kind, record)
            else:
                self._accepted[kind] += 1
                self._accepted_total += 1
                self._queue.put_nowait(record)

    def finish(self) -> bool:
        """Have the writing thread write what is left and end. Returns False if the output is stalled."""
        with contextlib.suppress(queue.Full):
            self._queue.put_nowait(None)
        self._writer.join(_FINISH_SECONDS)
        return not self._writer.is_alive()

    def _suppress(self, kind: Kind, record: logging.LogRecord) -> None:
        """Count a line that is not logged, and keep it as the last of its kind for the period's summary."""
        count, _ = self._suppressed.get(kind, (0, None))
        self._suppressed[kind] = count + 1, record

    def _write_lines(self) -> None:
        """The writing thread's loop: pass queued lines to the outputs, and end each period on time, until `finish`."""
        period_end = time.monotonic() + self._period
        while True:
            with contextlib.suppress(queue.Empty):
                record = self._queue.get(timeout=max(0.0, period_end - time.monotonic()))
                if record is None:
                    self._end_period()
                    return
                self._write(record)
            if time.monotonic() >= period_end:
                self._end_period()
                period_end = time.monotonic() + self._period

    def _end_period(self) -> None:
        """Reset the counts, and log the last suppressed line of each kind with the number of those before it."""
        with self._counts_lock:
            suppressed = self._suppressed
            self._suppressed = {}
            self._accepted = Counter()
            self._accepted_total = 0
        for count, record in suppressed.values():
            if count > 1:
                record.msg = f"{record.getMessage()} (and {count - 1:,} like it before, not logged)"
                record.args = None
            self._write(record)

    def _write(self, record: logging.LogRecord) -> None:
        """Pass one line to the real handlers. They may block, so only the writing thread calls this."""
        for output in self._outputs:
            output.handle(record)


def _kind_of(record: logging.LogRecord) -> Kind:
    """The line's format string and its first argument, or "" if it has none. Lines are limited by this pair."""
    if isinstance(record.args, tuple) and record.args:
        return str(record.msg), str(record.args[0])
    return str(record.msg), ""


@contextlib.contextmanager
def rate_limited_log() -> Iterator[None]:
    """Send the whole process's log through a RateLimitedHandler during the block.

    If the log's output is stalled when the block ends, the process exits at once, with status 1 if the block raised.
    """
    root = logging.getLogger()
    outputs = root.handlers
    handler = RateLimitedHandler(outputs)
    root.handlers = [handler]
    exit_status = 1
    try:
        yield
        exit_status = 0
    finally:
        if not handler.finish():
            # The writing thread holds the output's lock, and a normal exit would wait for that lock.
            os._exit(exit_status)
        root.handlers = outputs
