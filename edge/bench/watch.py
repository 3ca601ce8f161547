"""A live readout of a generator's plain wave on one input, and of the pulses that it gives."""

import math
from collections.abc import Generator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from edge.bench.rigs import plain_gate, start_afresh
from edge.calibrate.box import BoxUnderTest
from edge.calibrate.capture import Measurement
from edge.calibrate.response import find_wave
from edge.channels import BEAT_SOURCES

WINDOW_S = 10.0  # five cycles of the slowest wave


class Readout(NamedTuple):
    time_s: float
    state: str
    frequency_hz: float | None
    peak_to_peak: float
    unit: str
    pulses_per_cycle: float | None
    jitter_ms: float | None  # the SD of the time from pulse to pulse

    def __str__(self) -> str:
        def shown(value: float | None, digits: int) -> str:
            return f"{'-':>6}" if value is None else f"{value:6.{digits}f}"

        return (
            f"{self.time_s:5.0f} s {shown(self.frequency_hz, 3)} Hz {shown(self.peak_to_peak, 4)} "
            f"{self.unit} p-p {shown(self.pulses_per_cycle, 2)} pulses/cycle  "
            f"jitter {shown(self.jitter_ms, 2)} ms  {self.state}"
        )


def read(capture: Measurement, channel: str, time_s: float, state: str) -> Readout:
    if (trace := capture.traces.get(channel)) is None:
        return Readout(time_s, "stale", None, 0.0, "", None, None)
    wave, edges_s = find_wave(trace), capture.edges_s
    per_cycle = jitter_ms = None
    if wave.frequency_hz and channel in BEAT_SOURCES:
        # The count covers whole cycles, and ends half way between pulses so that jitter cannot change it.
        period_s = 1 / wave.frequency_hz
        stop_s = capture.stop_s - 0.1
        if len(edges_s):
            stop_s -= (stop_s - edges_s[-1] - period_s / 2) % period_s
        cycles = max(1, int((stop_s - capture.start_s) / period_s))
        per_cycle = float(np.sum((edges_s > stop_s - cycles * period_s) & (edges_s <= stop_s))) / cycles
    if len(edges_s) > 2:
        jitter_ms = float(1e3 * np.diff(edges_s).std(ddof=1))
    return Readout(time_s, state, wave.frequency_hz, wave.peak_to_peak, trace.unit, per_cycle, jitter_ms)


def watch(box: BoxUnderTest, channel: str, seconds: float) -> Generator[Readout, None, None]:
    """Yields one readout a second, over the last WINDOW_S. An input that can trigger is armed meanwhile."""
    box.stream(channel)
    triggers = channel in BEAT_SOURCES
    values = plain_gate(channel, generator=True) if triggers else {}
    with box.borrowed(values) if triggers else nullcontext():
        if triggers:
            start_afresh(box, values, armed=True)
        with box.listen(WINDOW_S) as listener:
            start_s, first_s, count = listener.status.time_s, math.inf, 0
            while count < seconds:
                count += 1
                listener.wait(start_s + count - listener.status.time_s)
                capture = listener.capture()
                if not triggers:
                    capture.triggers = []
                elif len(capture.edges_s):  # the cycles of the learning time do not count
                    first_s = min(first_s, capture.edges_s[0])
                    capture.start_s = max(capture.start_s, first_s)
                state = listener.status.sources[channel].state if triggers else "no trigger input"
                yield read(capture, channel, count, state)
