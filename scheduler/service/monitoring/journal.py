"""The server's log: limited in rate, and written by a thread of its own, so that neither a flood of faults nor a
stalled terminal holds up a slot.

Lines are *alike* if they have the same format and the same first argument, which by custom is the cell's name.
"""

import contextlib
import logging
import os
import queue
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence

# In each period; errors do not count towards the total.
_MOST_ALIKE, _MOST_LINES = 10, 2000
_PERIOD_SECONDS = 60.0
_LAST_SECONDS = 2.0  # that a stopping server waits for the reader of its log

Kind = tuple[str, str]


class Journal(logging.Handler):
    """Passes lines on to `outputs`. At the end of each period, it tells how many of each kind it left out."""

    def __init__(self, outputs: Sequence[logging.Handler], period: float = _PERIOD_SECONDS) -> None:
        super().__init__()
        self._outputs, self._period = outputs, period
        self._lines: queue.Queue[logging.LogRecord | None] = queue.Queue(2 * _MOST_LINES)
        self._counting = threading.Lock()
        self._written: Counter[Kind] = Counter()
        self._total = 0
        self._left_out: dict[Kind, tuple[int, logging.LogRecord]] = {}
        self._writer = threading.Thread(target=self._write, name="journal", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        kind = str(record.msg), str(record.args[0]) if isinstance(record.args, tuple) and record.args else ""
        with self._counting:
            if self._total >= _MOST_LINES and record.levelno < logging.ERROR:
                kind = kind[0], ""
            elif self._written[kind] < _MOST_ALIKE and not self._lines.full():
                self._written[kind] += 1
                self._total += 1
                self._lines.put_nowait(record)
                return
            self._left_out[kind] = self._left_out.get(kind, (0,))[0] + 1, record

    def finish(self) -> bool:
        """Write what is left. Returns False if the output is stalled."""
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(None)
        self._writer.join(_LAST_SECONDS)
        return not self._writer.is_alive()

    def _write(self) -> None:
        period_end = time.monotonic() + self._period
        while True:
            with contextlib.suppress(queue.Empty):
                record = self._lines.get(timeout=max(0.0, period_end - time.monotonic()))
                if record is None:
                    return self._end_period()
                self._pass_on(record)
            if time.monotonic() >= period_end:
                self._end_period()
                period_end = time.monotonic() + self._period

    def _end_period(self) -> None:
        with self._counting:
            left_out, self._left_out, self._written, self._total = self._left_out, {}, Counter(), 0
        for count, record in left_out.values():
            if count > 1:
                record.msg, record.args = f"{record.getMessage()} (and {count - 1:,} like it before, not logged)", None
            self._pass_on(record)

    def _pass_on(self, record: logging.LogRecord) -> None:
        for output in self._outputs:
            output.handle(record)


@contextlib.contextmanager
def journal() -> Iterator[None]:
    """Put a Journal in front of the process's log. If its output is stalled at the end, the process exits."""
    root = logging.getLogger()
    outputs, handler = root.handlers, Journal(root.handlers)
    root.handlers = [handler]
    status = 1
    try:
        yield
        status = 0
    finally:
        if not handler.finish():
            # The writer holds the output's lock, and a usual exit would wait for that.
            os._exit(status)
        root.handlers = outputs
