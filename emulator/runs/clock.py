"""Plays cells on the clock: each slot happens when it is due, with the scheduler's answer or without.

Time advances in *steps* of one slot duration. At step s a cell sends the report for slot s, and plays slot s − `ahead`,
whose deadline has come. If that slot has no answer yet, it plays the client's fallback. Times are `time.monotonic()`.
"""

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

# The first step is planned this far in the future, so that it does not begin late.
START_DELAY_SECONDS = 0.01
# How long a new cell waits for its stream before the run fails.
_CONNECT_SECONDS = 10.0
# The pause before an update of the cell is sent again, after the scheduler could not be reached.
_UPDATE_RETRY_SECONDS = 0.1


class ClockedCell:
    """One cell's radio and its gateway to the scheduler, with counts of the deadlines that were missed.

    Round trips and deadlines count from when a report should have been sent, even if the emulator sent it later.
    """

    def __init__(self, client: Client, uplink: Uplink, recording: Recording | None = None) -> None:
        radio = uplink.world.radio
        assert radio.slot_duration is not None
        self.uplink = uplink
        self.slot_duration = radio.slot_duration
        self.ahead = radio.ahead
        self.start = 0.0  # the time of step 0, which `play_on_clock` sets

        # These count only measured slots for which a report was sent.
        self.latencies = Latencies()
        self.reported_slots = 0
        self.disconnected_slots = 0
        self.missed_slots = 0
        self.missed_after_late_send = 0

        # For each slot that is reported but not yet played: whether half of its time had gone when its report was sent.
        self._sent_late: dict[int, bool] = {}
        self._unanswered_slots: collections.deque[int] = collections.deque()
        self._update_thread: threading.Thread | None = None
        self._update_error: Exception | None = None
        # The first slot that was reported after the scheduler had accepted the latest update.
        self._first_updated_slot: int | None = None
        self._closed = threading.Event()
        self._recording = recording
        if recording:
            recording.define(uplink.world.told)
        client.create_cell(uplink.world.told)
        self._gateway = Gateway(client, uplink.world.told, on_answer=self._on_answer)
        self._gateway.wait_until_connected(_CONNECT_SECONDS)

    def time_of(self, step: float) -> float:
        return self.start + step * self.slot_duration

    def tick(self, step: int) -> None:
        """Play the slot that is due at `step`, and send the report for slot `step`."""
        if step >= self.ahead:
            self._play(step - self.ahead)
        if step < self.uplink.warmup + self.uplink.slots:
            self._apply_events(step)
            self._send_report(step)

    def close(self) -> None:
        self._closed.set()
        self._gateway.close()
        # A slot that was never answered has waited at least until now.
        self._count_round_trips(self.uplink.warmup + self.uplink.slots, time.monotonic())

    def _apply_events(self, slot: int) -> None:
        """Let the slot's events happen. If they change the cell, another thread sends the update, so no slot waits."""
        world = self.uplink.world
        cell_changed = world.advance(slot)
        if cell_changed:
            arguments = (world.told, self._update_thread)
            self._update_thread = threading.Thread(target=self._send_update, args=arguments, daemon=True)
            self._update_thread.start()
            self._first_updated_slot = None
            if self._recording:
                self._recording.define(world.told)
        elif self._update_thread is not None and not self._update_thread.is_alive():
            if self._update_error is not None:
                raise self._update_error
            self._update_thread = None
            self._first_updated_slot = slot

    def _send_report(self, slot: int) -> None:
        """Send the slot's report, unless the radio has none, as in a downlink slot."""
        report = self.uplink.report(slot)
        if report is None:
            return
        self._unanswered_slots.append(slot)
        self._gateway.submit(report)
        if self._recording:
            self._recording.report(report)
        self._sent_late[slot] = time.monotonic() > self.time_of(slot + self.ahead / 2)

    def _play(self, slot: int) -> None:
        """Transmit the slot's assignment, which is the fallback if no answer came by the deadline, and count it."""
        if slot == self._first_updated_slot:
            # From this slot on, the radio checks assignments against the updated cell.
            self.uplink.world.confirm()
        was_reported = slot in self._sent_late
        if not was_reported:
            self.uplink.transmit(slot, None)
            return
        # The deadline is given, or an emulator that wakes late would use answers that a real radio would not have had.
        assignment = self._gateway.collect(slot, arrived_by=self.time_of(slot + self.ahead))
        sent_late = self._sent_late.pop(slot)
        substitution = self.uplink.transmit(slot, assignment)
        if substitution:
            self._gateway.substitute(substitution)
        if self._recording:
            self._recording.assignment(assignment, substitution)
        if slot < self.uplink.warmup:
            return
        self.reported_slots += 1
        if not self._gateway.connected:
            self.disconnected_slots += 1
        if assignment.fallback:
            self.missed_slots += 1
            if sent_late:
                self.missed_after_late_send += 1

    def _on_answer(self, slot: int) -> None:
        self._count_round_trips(slot, self._gateway.answered_at)

    def _count_round_trips(self, last_slot: int, answered_at: float) -> None:
        """Count every unanswered slot up to `last_slot` as answered at that time.

        An earlier slot that got no answer of its own is included, so that a stall shows in every slot that it touched.
        """
        while self._unanswered_slots and self._unanswered_slots[0] <= last_slot:
            slot = self._unanswered_slots.popleft()
            if slot >= self.uplink.warmup:
                self.latencies.add(answered_at - self.time_of(slot))

    def _send_update(self, cell: Cell, earlier_update: threading.Thread | None) -> None:
        """Send the changed cell after any earlier update, and retry until the scheduler answers or the run ends.

        This runs on its own thread, so a refusal is stored for `_apply_events` to raise.
        """
        if earlier_update is not None:
            earlier_update.join()
        while not self._closed.is_set():
            try:
                self._gateway.update(cell)
                return
            except ServiceError:
                self._closed.wait(_UPDATE_RETRY_SECONDS)
            except InputError as error:
                self._update_error = error
                return


def play_on_clock(cells: Sequence[ClockedCell], start: float, after_step: Callable[[int], bool]) -> None:
    """Play the cells from the time `start`, until they end or `after_step` returns True.

    The cells' steps are staggered evenly over one slot, so that their reports do not all arrive at once.
    """
    for position, cell in enumerate(cells):
        cell.start = start + cell.slot_duration * position / len(cells)
    first = cells[0]
    step_count = first.uplink.warmup + first.uplink.slots + first.ahead
    # A full garbage collection would scan every object that the imports made, which takes as long as many slots.
    gc.freeze()
    try:
        for step in range(step_count):
            for cell in cells:
                wait_seconds = cell.time_of(step) - time.monotonic()
                if wait_seconds > 0:
                    time.sleep(wait_seconds)
                cell.tick(step)
            should_stop = after_step(step)
            if should_stop:
                return
    finally:
        gc.unfreeze()
