"""Playing cells on the clock: a slot happens when it is due, with the scheduler's answer or without."""

import collections
import gc
import threading
import time
from collections.abc import Callable, Sequence

from emulator.radio.uplink import Uplink
from emulator.runs.recording import Recording
from emulator.statistics.latencies import Latencies
from scheduler.client.calls import Client
from scheduler.client.gateway import Gateway
from scheduler.errors import InputError, ServiceError
from scheduler.model.cell import Cell

_CONNECT_SECONDS = 10.0


class ClockedCell:
    """Slot s is asked for at `start` + s × duration, and is due `ahead` slots later. Times count from those."""

    def __init__(self, client: Client, uplink: Uplink, recording: Recording | None = None) -> None:
        radio = uplink.world.radio
        assert radio.slot_duration is not None
        self.uplink, self.duration, self.ahead = uplink, radio.slot_duration, radio.ahead
        self.start = 0.0
        self.latencies = Latencies()
        self.asked = self.disconnected = self.missed = self.missed_after_late_send = 0
        self._open: dict[int, bool] = {}  # whether the emulator itself used up half of the slot's time
        self._unanswered: collections.deque[int] = collections.deque()
        self._update: threading.Thread | None = None
        self._update_error: Exception | None = None
        self._confirm_at = -1
        self._closed = threading.Event()
        self._recording = recording
        if recording:
            recording.define(uplink.world.told)
        client.create_cell(uplink.world.told)
        self._gateway = Gateway(client, uplink.world.told, on_answer=self._on_answer)
        self._gateway.wait_until_connected(_CONNECT_SECONDS)

    def tick(self, step: int) -> None:
        """Play the slot that is due at `step`, and ask for slot `step`."""
        if step >= self.ahead:
            self._play(step - self.ahead)
        if step < self.uplink.warmup + self.uplink.slots:
            self._ask(step)

    def close(self) -> None:
        self._closed.set()
        self._gateway.close()
        # A slot that was never answered has waited at least until now.
        self._count_answered(self.uplink.warmup + self.uplink.slots, time.monotonic())

    def _ask(self, slot: int) -> None:
        world = self.uplink.world
        if world.advance(slot):
            self._update = threading.Thread(target=self._send_update, args=(world.told, self._update), daemon=True)
            self._update.start()
            self._confirm_at = -1
            if self._recording:
                self._recording.define(world.told)
        elif self._update is not None and not self._update.is_alive():
            if self._update_error is not None:
                raise self._update_error
            self._update, self._confirm_at = None, slot
        if (report := self.uplink.report(slot)) is not None:
            self._unanswered.append(slot)
            self._gateway.submit(report)
            if self._recording:
                self._recording.report(report)
            self._open[slot] = time.monotonic() > self.start + (slot + self.ahead / 2) * self.duration

    def _play(self, slot: int) -> None:
        if slot == self._confirm_at:
            self.uplink.world.confirm()
        if slot not in self._open:
            self.uplink.transmit(slot, None)
            return
        # An emulator that wakes late finds answers that a radio would not have had.
        assignment = self._gateway.collect(slot, arrived_by=self.start + (slot + self.ahead) * self.duration)
        sent_late = self._open.pop(slot)
        if sent := self.uplink.transmit(slot, assignment):
            self._gateway.substitute(sent)
        if self._recording:
            self._recording.assignment(assignment, sent)
        if slot >= self.uplink.warmup:
            self.asked += 1
            self.disconnected += not self._gateway.connected
            self.missed += assignment.fallback
            self.missed_after_late_send += assignment.fallback and sent_late

    def _on_answer(self, slot: int) -> None:
        self._count_answered(slot, self._gateway.answered_at)

    def _count_answered(self, slot: int, now: float) -> None:
        # Slots that got no answer of their own count as answered by this one, so that no stall is hidden.
        while self._unanswered and self._unanswered[0] <= slot:
            asked = self._unanswered.popleft()
            if asked >= self.uplink.warmup:
                self.latencies.add(now - self.start - asked * self.duration)

    def _send_update(self, cell: Cell, earlier: threading.Thread | None) -> None:
        if earlier is not None:
            earlier.join()
        while not self._closed.is_set():
            try:
                return self._gateway.update(cell)
            except ServiceError:
                self._closed.wait(0.1)
            except InputError as error:
                self._update_error = error
                return


def play_on_clock(cells: Sequence[ClockedCell], start: float, after_step: Callable[[int], bool]) -> None:
    """Spread the cells evenly over the slot, and play them from `start` until they end or `after_step` says to stop."""
    first = cells[0]
    for place, cell in enumerate(cells):
        cell.start = start + cell.duration * place / len(cells)
    # A full collection would walk all that was imported, for many slots.
    gc.freeze()
    try:
        for step in range(first.uplink.warmup + first.uplink.slots + first.ahead):
            for cell in cells:
                if (wait := cell.start + step * cell.duration - time.monotonic()) > 0:
                    time.sleep(wait)
                cell.tick(step)
            if after_step(step):
                return
    finally:
        gc.unfreeze()
