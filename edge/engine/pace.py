"""Decides when the loop wakes, and how much work fits before the next edge.

Waking a process costs more than the arithmetic does, so samples are normally processed in batches. A stream
is urgent when it can give the next pulse, or bears on it. Urgent streams are processed at every tick of the
grid, but only from the earliest moment at which their detectors say that a pulse can be due.
"""

import math
from collections import deque

from edge.channels import CHANNELS
from edge.engine.layout import TICK_PHASE_S, TICK_S, WORK_S
from edge.engine.pulser import RECENT
from edge.engine.transport import BATCH_S, Demand, next_wake_s
from edge.gate.phase import ECG
from edge.pipeline import Pipeline

STEP_S = 0.0007  # what one indivisible step of work should take
MOST_MARGIN_S = 0.005  # on a slow machine the margin before an edge is twice the longest step, up to this
RETRY_S = 0.0004  # a fast ADC's row that has not come is looked for again after this time, twice
FRESH_S = 0.008  # for this long before a pulse, the urgent streams are processed at every tick
LAG_MARGIN_S = 0.1  # a measured lag may grow by this much with the next beat
SLEPT_SHARE = 0.7  # of the spare time before a pulse; the rest is left for the work, and for stalls


class Pacer:
    def __init__(self, pipeline: Pipeline, demand: Demand) -> None:
        self.tick_s = 0.0  # when the loop next looks for rows of the urgent streams
        self.due_s = 0.0  # no row that is still to come can give a pulse before this time
        self.margin_s = STEP_S  # no step is begun this near to an edge
        self.steps_us: deque[float] = deque(maxlen=RECENT)  # the longest step of each recent batch
        self.change_waits = False  # a change of settings is waiting for the streams to catch up
        self._longest_s = 0.0  # of this batch's steps
        self._catch_up_s = math.inf  # since when every stream has been urgent, for the sake of a change
        self._demand = demand
        self._owners = {CHANNELS.index(it): name for name, s in pipeline.streams.items() for it in s.channels}
        self._asked: tuple[str, ...] | None = None  # the streams that the capture processes know as urgent
        self._asked_s = math.inf  # and the time from which they send those row by row
        self.plan(pipeline)

    @property
    def urgent(self) -> tuple[str, ...]:
        return self._urgent if self._catch_up_s == math.inf else tuple(self._pipeline.streams)

    def plan(self, pipeline: Pipeline) -> None:
        """Find the urgent streams, and the least time from a beat of each to its pulse."""
        self._pipeline, settings, phase = pipeline, pipeline.gate.settings, pipeline.gate.phase
        breath = pipeline.breath_stream(settings) if settings.mode != "cardiac" else None
        source, delay_s, urgent = settings.source, settings.delay_ms / 1e3, [breath.name] if breath else []
        waits_s: dict[str, float] = {}
        if settings.mode == "respiratory":
            waits_s = dict.fromkeys(urgent, delay_s)
        elif source != "auto" and not settings.counts_from_r and phase.anchor in (None, source):
            waits_s[source] = max(0.0, delay_s - (phase.lag_s(source) or 0.0))
        else:
            for name in pipeline.sources if source == "auto" else [source]:
                lag_s = phase.lag_s(name)
                waits_s[name] = 0.0 if lag_s is None else max(0.0, delay_s - max(0.0, lag_s) - LAG_MARGIN_S)
            if source != ECG:  # its lag is measured against the other sources' beats
                urgent += pipeline.sources
        self._urgent = tuple(name for name in pipeline.streams if name in (*urgent, *waits_s))
        self._waits_s = waits_s if settings.armed else {}

    def replan(self, pipeline: Pipeline) -> None:
        """The pipeline has been changed or replaced, so the loop must look at it again at once."""
        self.plan(pipeline)
        self.tick_s = self.due_s = 0.0

    def schedule(self, now_s: float, behind: bool) -> None:
        """Set `due_s` and, unless urgent rows are still queued, the times at which the processes wake."""
        pipeline, cardiac = self._pipeline, self._pipeline.gate.settings.mode != "respiratory"
        self.due_s = retry_s = from_s = math.inf
        for name, wait_s in self._waits_s.items():
            stream = pipeline.streams[name]
            row_s = pipeline.rows[name] / stream.rate_hz
            due_s = row_s + stream.latency_s + wait_s + (pipeline.sources[name].quiet_s if cardiac else 0.0)
            self.due_s = min(self.due_s, due_s)
            # Whatever happens before a waiting pulse is due may still withhold it.
            from_s = min(from_s, _latest_tick_s(row_s, due_s), pipeline.gate.next_due_s - FRESH_S)
            if now_s > row_s + TICK_PHASE_S - 1e-6 and now_s + RETRY_S < due_s < now_s + TICK_S:
                retry_s = now_s + RETRY_S  # the row is overdue, and the next tick would be too late for it
        if behind:
            return
        urgent, from_s = self.urgent, from_s if self._catch_up_s == math.inf else 0.0
        self.tick_s = retry_s if retry_s < math.inf else max(from_s, next_wake_s(now_s, TICK_S))
        # While the capture processes already send every row at once, they need no new time.
        if from_s > now_s + 1.5 * TICK_S or self._asked_s > now_s or urgent != self._asked:
            self._asked, self._asked_s = urgent, from_s
            for number, name in self._owners.items():
                self._demand.from_s[number] = from_s if name in urgent else math.inf

    def caught_up(self, now_s: float) -> bool:
        """Make every stream urgent, and say whether all the capture processes have heard of that.

        A change can let any stream give a pulse at once, and a pulse from an old row would be late.
        """
        self._catch_up_s = min(self._catch_up_s, now_s)
        self.change_waits = now_s < self._catch_up_s + BATCH_S / 2  # changes are served once a batch
        if self.change_waits:
            self.tick_s = min(self.tick_s, next_wake_s(now_s, TICK_S))
        return not self.change_waits

    def end_catch_up(self) -> None:
        self._catch_up_s = math.inf

    def steps_within(self, span_s: float, to_edge_s: float) -> float:
        """How many steps to take at once. They should fit in `span_s`, and must end before the edge."""
        return int(max(1, min(span_s / STEP_S, to_edge_s / self.margin_s)))

    def note_step(self, took_s: float) -> None:
        if took_s > self._longest_s:
            self._longest_s = took_s

    def end_batch(self) -> None:
        self.steps_us.append(round(1e6 * self._longest_s))
        self.margin_s, self._longest_s = min(MOST_MARGIN_S, max(STEP_S, 2e-6 * max(self.steps_us))), 0.0


def _latest_tick_s(row_s: float, due_s: float) -> float:
    """The tick by which the row of `row_s` must be processed, if no pulse can be due before `due_s`."""
    spare_s = due_s - row_s - WORK_S - TICK_PHASE_S
    ticks = (row_s + 1e-6 + max(0.0, SLEPT_SHARE * spare_s, min(spare_s, TICK_S))) // TICK_S
    return ticks * TICK_S + TICK_PHASE_S
