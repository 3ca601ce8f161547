"""The real-time loop. Edges come first, samples second, and the rest fits in between."""

import gc
import math
import signal
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from types import FrameType

from edge import messages as m
from edge.channels import CHANNELS
from edge.engine.box import Box
from edge.engine.layout import TICK_PHASE_S, TICK_S
from edge.engine.pace import BATCH_S, Demand, look_s, next_batch_s, next_tick_s
from edge.engine.server import Connection, Server
from edge.errors import EngineError
from edge.hardware.clock import SPIN_S, Clock
from edge.hardware.line import Panel

ROOM_S = 0.0007  # what a step should take: none is begun this near an edge
MOST_ROOM_S = 0.005  # where steps have lately taken longer, the room is twice the longest, up to this
WAITING_SPAN_S = 0.008  # the rows of a stream that can wait which make one step; of any other, a tick's
ERRAND_ROOM_S = 0.003  # and no errand, and no row that can wait, is begun this near
RETRY_S = 0.0004  # a fast ADC's row that has not come is looked for again this soon, twice
FRESH_S = 0.008  # before a pulse, the steering streams are taken up at every tick for this long
REQUESTS = 12  # in a batch, at most; each piece of one counts
HANG_S = 1.5
DISK_S = 3.0  # for a disarm to reach the disk; a client waits five seconds for its answer
GARBAGE = 20_000  # objects that must pile up before the collector is worth its pause
CRASHES, CRASH_SPAN_S = 5, 60.0  # more than this, and a fresh process is the better cure


class Hung(Exception):
    """Raised into the loop by a timer, when it has stopped making progress."""


class Loop:
    def __init__(
        self,
        box: Box,
        clock: Clock,
        read: Callable[[], bytes],
        demand: Demand,
        server: Server,
        panel: Panel,
        alive: Callable[[], None],
        log: Callable[[str], None],
    ) -> None:
        """`alive` is called twice a second, for as long as samples are being taken up."""
        self._box, self._clock, self._read, self._demand, self._server = box, clock, read, demand, server
        self._panel, self._alive, self._log = panel, alive, log
        self._streams = {stream.name: stream for stream in box.inlets.streams}
        self._names = tuple(self._streams)
        self._until_s = math.inf
        self._tick_s = self._batch_s = 0.0  # when to look for the steering streams' rows, and for all
        self._steering: tuple[str, ...] = ()
        self._due_s = 0.0  # no row still to come gives a pulse before this
        self._hurried: tuple[str, ...] | None = None  # the streams that are asked for between batches
        self._channels: list[str] = []  # and theirs
        self._from_s = math.inf  # from when
        self._behind = False  # the steering streams have rows queued
        self._others: list[str] = []  # streams that have, and can wait
        self._hurried_s = math.inf  # since when a change has waited for every stream to be up to date
        self._waits = False  # it still does
        self._room_s = ROOM_S
        self._longest_s = 0.0  # of this batch's steps; several taken at once count by their mean
        self._crashes_s: deque[float] = deque(maxlen=CRASHES)
        # Each errand with the batches from one run to the next.
        self._errands: list[tuple[Callable[[], None], int]] = [
            (self._serve, 1),
            (self._send_samples, 1),
            (self._send_traces, 1),
            (box.watch, 4),
            (self._send_status, 4),
            (self._tidy, 10),
        ]
        self._batches = self._requests = 0
        self._to_do: deque[Callable[[], None]] = deque()

    def stop(self, *_: object) -> None:
        """Safe in a signal handler."""
        self._until_s = -math.inf

    def run(self, until_s: float = math.inf) -> None:
        """Runs in the main thread. However it ends, the line is left idle."""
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
        box, clock, pulser = self._box, self._clock, self._box.pulser
        while (now_s := clock.now()) < self._until_s:
            # This runs at every tick, from a cold cache, where even `min` is worth avoiding.
            rise_s = box.next_due_s
            edge_s = rise_s if rise_s < pulser.fall_s else pulser.fall_s
            wake_s = self._tick_s if self._tick_s < self._batch_s else self._batch_s
            if edge_s < now_s + self._room_s:
                self._switch(rise_s)
            elif self._behind:
                self._steer(now_s, edge_s)
            elif (
                (self._others or self._to_do)
                and now_s < wake_s
                and edge_s > now_s + ERRAND_ROOM_S
                and self._tick_s > now_s + ROOM_S
            ):
                self._fill(now_s, edge_s)
            elif edge_s < wake_s + self._room_s:
                self._switch(rise_s)
            else:
                clock.sleep_until(wake_s)
                if edge_s >= (now_s := clock.now()) + self._room_s:
                    box.inlets.receive(self._read(), now_s)
                    self._steering = box.pipeline.steering if self._hurried_s == math.inf else self._names
                    if now_s >= self._batch_s:
                        self._begin_batch(now_s)
                    self._steer(now_s, edge_s)

    def _switch(self, rise_s: float) -> None:
        pulser = self._box.pulser
        self._clock.sleep_until(min(rise_s, pulser.fall_s) - SPIN_S)
        if pulser.fall_s <= rise_s:
            pulser.fall()
        else:
            self._box.release()

    def _begin_batch(self, now_s: float) -> None:
        self._batch_s = next_batch_s(now_s)
        self._others = [name for name in self._streams if name not in self._steering]
        self._to_do += [
            it for it, every in self._errands if not self._batches % every and it not in self._to_do
        ]
        self._batches, self._requests = self._batches + 1, 0
        self._box.steps_us.append(round(1e6 * self._longest_s))
        self._room_s = min(MOST_ROOM_S, max(ROOM_S, 2e-6 * max(self._box.steps_us)))
        self._longest_s = 0.0

    def _steps(self, span_s: float, to_edge_s: float) -> float:
        """How many to take at once: they should fit `span_s`, and must end before the edge."""
        return int(max(1, min(span_s / ROOM_S, to_edge_s / self._room_s)))

    def _steer(self, now_s: float, edge_s: float) -> None:
        """Take up the steering streams' rows, and stop for a pulse that one of them may give."""
        box, steering = self._box, self._steering
        steps = self._steps(min(self._due_s - now_s, BATCH_S), edge_s - now_s)
        fed_s = box.feed(steering, max(2, steps) * TICK_S)  # the ECG's detector takes its samples in pairs
        steps = min(steps, max(1, fed_s / TICK_S))
        self._behind = box.inlets.queued(steering)
        self._due_s = tick_s = from_s = math.inf
        for row_s, due_s in box.pipeline.outlook():
            self._due_s = min(self._due_s, due_s)
            # What happens until a waiting pulse is due may still withhold it.
            from_s = min(from_s, look_s(row_s, due_s), box.pipeline.next_due_s - FRESH_S)
            if now_s > row_s + TICK_PHASE_S - 1e-6 and now_s + RETRY_S < due_s < now_s + TICK_S:
                tick_s = now_s + RETRY_S  # the next tick would be too late for it
        if not self._behind:
            if self._hurried_s < math.inf:
                from_s = 0.0
            self._tick_s = tick_s if tick_s < math.inf else max(from_s, next_tick_s(now_s))
            # Nothing changes for the capture processes while every row is wanted at once.
            if from_s > now_s + 1.5 * TICK_S or self._from_s > now_s or steering != self._hurried:
                self._ask_for(steering, from_s)
        if (took_s := (self._clock.now() - now_s) / steps) > self._longest_s:
            self._longest_s = took_s

    def _ask_for(self, names: tuple[str, ...], from_s: float) -> None:
        if names != self._hurried:
            self._hurried = names
            self._channels = [channel for name in names for channel in self._streams[name].channels]
            self._demand.hurry(set(CHANNELS) - set(self._channels), math.inf)
        self._from_s = from_s
        self._demand.hurry(self._channels, from_s)

    def _fill(self, now_s: float, edge_s: float) -> None:
        """One errand, or as many steps of a stream that can wait as are done by the next tick or edge."""
        steps = 1.0
        if names := self._others[-1:]:
            steps = self._steps(min(self._tick_s - now_s, BATCH_S / 4), edge_s - ERRAND_ROOM_S - now_s)
            steps = max(1, self._box.feed(names, steps * WAITING_SPAN_S) / WAITING_SPAN_S)
            if not self._box.inlets.queued(names):
                self._others.pop()
        else:
            self._to_do.popleft()()
        self._longest_s = max(self._longest_s, (self._clock.now() - now_s) / steps)

    def _survive(self, error: Exception) -> None:
        self._box.pulser.idle()
        self._log("".join(traceback.format_exception(error)).rstrip())
        now_s = self._clock.now()
        self._crashes_s.append(now_s)
        if len(self._crashes_s) == CRASHES and now_s - self._crashes_s[0] < CRASH_SPAN_S:
            raise EngineError(f"the loop keeps failing ({error!r}); report this with the log") from None
        self._tick_s = self._due_s = 0.0
        self._box.recover("hung" if isinstance(error, Hung) else f"failed ({type(error).__name__})")

    def _serve(self) -> None:
        box, panel = self._box, self._panel
        self._waits = False
        served = self._server.serve(self._handle)
        if panel.presses and (box.settings.gate.armed or self._up_to_date()):
            panel.presses.clear()
            box.change({"gate.armed": not box.settings.gate.armed})
            self._tick_s = self._due_s = 0.0
        self._requests += served
        if served and not self._waits and self._requests < REQUESTS:
            self._to_do.append(self._serve)
        elif not self._waits:
            self._hurried_s = math.inf
        while panel.syncs_s:
            box.telemetry.event(m.Event(panel.syncs_s.popleft(), "sync"), self._clock.now())
        panel.show(box.verdict.colour)

    def _handle(self, request: m.Request, connection: Connection) -> Iterator[m.Reply | None]:
        """A change is too long for one step."""
        box, disarms = self._box, self._box.disarms
        yield from box.prepare(request)
        while isinstance(request, m.Set | m.Arm) and not self._up_to_date():
            yield None
        if box.disarms != disarms and box.arms(request):
            raise EngineError("someone disarmed the box meanwhile, and that stands; arm again if it is safe")
        old, before = box.pipeline.sources, box.disarms
        box.apply(request, connection)
        if isinstance(request, m.Set | m.Arm | m.Disarm | m.NewPatient | m.Relearn):
            self._tick_s = self._due_s = 0.0
            yield None
        while old:
            if old.pop() not in box.pipeline.sources:  # freeing all that it learned is a step too
                yield None
        if box.disarms != before:
            yield from self._await_disk()
        yield box.reply()

    def _await_disk(self) -> Iterator[None]:
        """The pulses have stopped. But a disarm is acknowledged only when no restart can undo it."""
        until_s = self._clock.now() + DISK_S
        while not self._box.store.disarm_held:
            if self._clock.now() > until_s:
                raise EngineError(
                    "the pulses have stopped, but the disk does not take the disarm, so a restart might "
                    "arm the box again; unplug the trigger cable, and check the disk"
                )
            yield None

    def _up_to_date(self) -> bool:
        """A change can let any stream give a pulse at once, and one from an old row would be late."""
        now_s = self._clock.now()
        self._hurried_s = min(self._hurried_s, now_s)
        # By the next batch, every capture process has heard.
        self._waits = now_s < self._hurried_s + BATCH_S / 2
        if self._waits:
            self._tick_s = min(self._tick_s, next_tick_s(now_s))
        return not self._waits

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


def _raise_hung(_number: int, _frame: FrameType | None) -> None:
    raise Hung
