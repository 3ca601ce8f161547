"""The real-time loop. Edges come first, urgent samples second, and other work fits in between."""

import gc
import math
import signal
import traceback
from collections import deque
from collections.abc import Callable

from edge.engine.box import Box
from edge.engine.layout import TICK_S
from edge.engine.pace import STEP_S
from edge.engine.server import Server
from edge.engine.transport import BATCH_S, next_wake_s
from edge.errors import EngineError
from edge.hardware.clock import SPIN_S

BACKGROUND_SPAN_S = 0.008  # so much of a stream that is not urgent makes one step; of an urgent one, a tick
BACKGROUND_MARGIN_S = 0.003  # no background work is begun this near to an edge
REQUEST_STEPS = 12  # at most so many steps of clients' requests are taken in one batch
HANG_S = 1.5
GARBAGE = 20_000  # so many objects must pile up before the collector is worth its pause
CRASHES, CRASH_SPAN_S = 5, 60.0  # after so many faults within this time, a fresh process is the better cure


class Hung(Exception):
    """A timer raises this in the loop, when the loop has stopped making progress."""


class Loop:
    def __init__(
        self, box: Box, read: Callable[[], bytes], server: Server, alive: Callable[[], None]
    ) -> None:
        """`read` returns new samples. `alive` is called twice a second, while samples are being processed."""
        self._box, self._clock, self._read, self._server, self._alive = box, box.clock, read, server, alive
        self._until_s = math.inf
        self._batch_s = 0.0  # when the next batch begins
        self._batches = self._request_steps = 0
        self._behind = False  # the urgent streams have rows queued
        self._background: list[str] = []  # the other streams that may have rows queued
        self._tasks: deque[Callable[[], None]] = deque()  # what else is left to do in this batch
        self._crashes_s: deque[float] = deque(maxlen=CRASHES)

    def stop(self, *_: object) -> None:
        """This is safe to call from a signal handler."""
        self._until_s = -math.inf

    def run(self, until_s: float = math.inf) -> None:
        """Run in the main thread. However the loop ends, the line is left idle."""
        self._until_s = min(self._until_s, until_s)
        previous = signal.signal(signal.SIGALRM, _raise_hung)
        try:
            while self._clock.now() < self._until_s:
                try:
                    signal.setitimer(signal.ITIMER_REAL, HANG_S, HANG_S)
                    self._turn()
                except Exception as error:
                    signal.setitimer(signal.ITIMER_REAL, 0)
                    self._survive(error)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            self._box.pulser.idle()
            signal.signal(signal.SIGALRM, previous)

    def _turn(self) -> None:
        box, clock, pulser, pacer = self._box, self._clock, self._box.pulser, self._box.pacer
        while (now_s := clock.now()) < self._until_s:
            # This runs at every tick, from a cold cache, where even `min` is worth avoiding.
            rise_s = box.next_due_s
            edge_s = rise_s if rise_s < pulser.fall_s else pulser.fall_s
            wake_s = pacer.tick_s if pacer.tick_s < self._batch_s else self._batch_s
            if edge_s < now_s + pacer.margin_s:
                self._make_edge(rise_s)
            elif self._behind:
                self._feed_urgent(now_s, edge_s)
            elif (
                (self._background or self._tasks)
                and now_s < wake_s
                and edge_s > now_s + BACKGROUND_MARGIN_S
                and pacer.tick_s > now_s + STEP_S
            ):
                self._work_in_background(now_s, edge_s)
            elif edge_s < wake_s + pacer.margin_s:
                self._make_edge(rise_s)
            else:
                clock.sleep_until(wake_s)
                if edge_s >= (now_s := clock.now()) + pacer.margin_s:
                    box.inlets.receive(self._read(), now_s)
                    if now_s >= self._batch_s:
                        self._begin_batch(now_s)
                    self._feed_urgent(now_s, edge_s)

    def _make_edge(self, rise_s: float) -> None:
        pulser = self._box.pulser
        self._clock.sleep_until(min(rise_s, pulser.fall_s) - SPIN_S)
        if pulser.fall_s <= rise_s:
            pulser.fall()
        else:
            self._box.release()

    def _feed_urgent(self, now_s: float, edge_s: float) -> None:
        """Process the urgent streams' rows, but stop in time for a pulse that one of them may give."""
        box, pacer = self._box, self._box.pacer
        steps = pacer.steps_within(min(pacer.due_s - now_s, BATCH_S), edge_s - now_s)
        fed_s = box.feed(pacer.urgent, max(2, steps) * TICK_S)  # the ECG's detector takes samples in pairs
        self._behind = box.inlets.queued(pacer.urgent)
        pacer.schedule(now_s, self._behind)
        pacer.note_step((self._clock.now() - now_s) / min(steps, max(1, fed_s / TICK_S)))

    def _begin_batch(self, now_s: float) -> None:
        box = self._box
        self._batch_s = next_wake_s(now_s, BATCH_S)
        self._background = [name for name in box.raw if name not in box.pacer.urgent]
        tasks = [self._serve, self._send_samples, self._send_traces]
        tasks += [box.watch, self._send_status] if self._batches % 4 == 0 else []
        tasks += [self._tidy] if self._batches % 10 == 0 else []
        self._tasks += [task for task in tasks if task not in self._tasks]
        self._batches, self._request_steps = self._batches + 1, 0
        box.pacer.end_batch()

    def _work_in_background(self, now_s: float, edge_s: float) -> None:
        """Process as much of a stream that is not urgent as fits before the next tick, or do one task."""
        box, pacer, steps = self._box, self._box.pacer, 1.0
        if names := self._background[-1:]:
            span_s = min(pacer.tick_s - now_s, BATCH_S / 4)
            steps = pacer.steps_within(span_s, edge_s - BACKGROUND_MARGIN_S - now_s)
            steps = max(1, box.feed(names, steps * BACKGROUND_SPAN_S) / BACKGROUND_SPAN_S)
            if not box.inlets.queued(names):
                self._background.pop()
        else:
            self._tasks.popleft()()
        pacer.note_step((self._clock.now() - now_s) / steps)

    def _survive(self, error: Exception) -> None:
        self._box.pulser.idle()
        self._box.log("".join(traceback.format_exception(error)).rstrip())
        now_s = self._clock.now()
        self._crashes_s.append(now_s)
        if len(self._crashes_s) == CRASHES and now_s - self._crashes_s[0] < CRASH_SPAN_S:
            raise EngineError(f"the loop keeps failing ({error!r}); report this with the log") from None
        self._box.recover("hung" if isinstance(error, Hung) else f"failed ({type(error).__name__})")

    def _serve(self) -> None:
        """Take one step of one request. A change that waits for the streams goes on in the next batch."""
        pacer = self._box.pacer
        pacer.change_waits = False
        served = self._server.serve(self._box.handle)
        self._box.serve_panel()
        self._request_steps += served
        if served and not pacer.change_waits and self._request_steps < REQUEST_STEPS:
            self._tasks.append(self._serve)
        elif not pacer.change_waits:
            pacer.end_catch_up()

    def _send_samples(self) -> None:
        self._box.inlets.store()
        self._box.telemetry.rows("samples", self._box.raw)

    def _send_traces(self) -> None:
        self._box.telemetry.rows("traces", self._box.pipeline.traces)
        self._server.flush()

    def _send_status(self) -> None:
        self._box.telemetry.status(self._box.status)

    def _tidy(self) -> None:
        signal.setitimer(signal.ITIMER_REAL, HANG_S, HANG_S)
        self._alive()
        if gc.get_count()[0] > GARBAGE:
            gc.collect()


def _raise_hung(*_: object) -> None:
    raise Hung
