"""Reads one ADC chip onto the sample grid. The reader never waits, so one thread serves a whole bus.

The chip's clock may be 10% off, so its samples are never counted: each carries the time at which
its conversion ended.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Protocol

from edge.errors import HardwareError
from edge.hardware.ads1x15 import Chip
from edge.hardware.clock import Clock
from edge.hardware.gpio import ReadyLine
from edge.hardware.settings import CLOCK_TOLERANCE, AdcSettings

VERIFY_EVERY_S = 0.5
MAX_BRIDGE_S = 0.025  # a hole this short, beside a QRS, is interpolated; a longer one stays a gap
TIMEOUT_S = 0.05  # the longest wait for a ready pulse, or for the end of a single conversion
CYCLE_READS = 40  # the chip's clock is measured over this many reads after each check
STAMP_S = 20e-6  # the kernel has stamped a ready pulse this long after it
SHARED_WAKE_S = 0.0024  # a fast chip wakes the thread at least this often, and a slow one can share that
MARGIN_S = 0.001  # a sweep that shares wakes still ends this long before the next
ENOUGH = 0.85  # the least share of the grid's rate that must be read; the chip may run a tenth slow
SHORT_CHECKS = 4  # a shortfall in so many checks in a row is more than a passing stall
FULL_SCALE = 0x7FF0 / 0x8000  # the ADS1015's largest value, which is left-aligned
LOW_MARGIN, HIGH_MARGIN = 0.01, 0.03  # shares of the swing, for amplifier headroom and supply tolerance
BEYOND_V = 0.3  # no input passes its supply by more (TI SBAS444E, absolute maximum ratings)
LEAP_V, STILL = 0.25, 0.1  # a logic edge is at least so high, and the level before it moves by this share
LOGIC_S = 2.5  # the longest level of a generator or a loopback cable


class Saturation:
    """Marks the samples that lie at a rail as infinite, which is how the pipeline learns of clipping.

    A single-ended input saturates at its amplifier's supply, far inside the chip's range. A logic signal
    also lies at the rails, but is not clipped. It jumps to a rail, whereas a wave slides there.
    """

    def __init__(self, adc: AdcSettings, pins: str) -> None:
        self._full_v = FULL_SCALE * adc.range_mv / 1e3
        self._low_v, self._high_v, self._beyond_v = -self._full_v, self._full_v, math.inf
        if "-" not in pins:
            swing_v = min(adc.rail_high_v, self._full_v) - adc.rail_low_v
            self._low_v = adc.rail_low_v + LOW_MARGIN * swing_v
            self._high_v = min(self._full_v, adc.rail_high_v - HIGH_MARGIN * swing_v)
            self._beyond_v = adc.rail_high_v + BEYOND_V
        self._past_v = (math.nan,) * 3  # the newest may lie half-way up an edge
        self._rail = self._clipped_from_s = 0.0

    def mark(self, time_s: float, volts: float) -> float:
        oldest_v, older_v, last_v = self._past_v
        self._past_v = older_v, last_v, volts
        if self._low_v < volts < self._high_v:
            self._rail = 0.0
            return volts
        if abs(volts) >= self._full_v:
            return math.copysign(math.inf, volts)
        if volts > self._beyond_v:  # the supply is higher than the profile says
            self._high_v = self._full_v
            return volts
        rail = math.inf if volts >= self._high_v else -math.inf
        if rail != self._rail:
            edge_v = abs(volts - older_v)
            slid = edge_v < LEAP_V or abs(older_v - oldest_v) > STILL * edge_v
            self._rail, self._clipped_from_s = rail, time_s if slid else time_s + LOGIC_S
        return rail if time_s >= self._clipped_from_s else volts


class RowOutlet(Protocol):
    """Gathers rows for the engine's loop, and says when the loop needs them."""

    rate_hz: float

    @property
    def urgent_s(self) -> float:
        """From this time on, a pulse may wait for each row."""

    @property
    def wanted_s(self) -> float:
        """Flush with the first row that comes at this time or later."""

    def put(self, row: int, values: Sequence[float]) -> None: ...

    def flush(self, now_s: float) -> None: ...


class _Input:
    """Interpolates one input's samples onto the grid, where row `n` lies at `n / rate_hz`."""

    def __init__(self, adc: AdcSettings, pins: str, outlet: RowOutlet) -> None:
        self.pins, self.outlet = pins, outlet
        self._saturation = Saturation(adc, pins)
        self._rate_hz, self._row_s = outlet.rate_hz, 1 / outlet.rate_hz
        self._samples: list[tuple[float, float]] = []
        self._last = -math.inf, 0.0  # the time and value of the last sample that was interpolated

    def add(self, ended_s: float, volts: float) -> None:
        """Samples wait until the loop wants them, because converting many at once costs less."""
        self._samples.append((ended_s, volts))
        if ended_s + self._row_s > self.outlet.wanted_s:
            for time_s, value in self._samples:
                self._interpolate(time_s, self._saturation.mark(time_s, value))
            self._samples.clear()
            self.outlet.flush(ended_s + self._row_s)

    def _interpolate(self, time_s: float, value: float) -> None:
        last_s, last_value = self._last
        if time_s <= last_s:
            return
        if time_s - last_s <= MAX_BRIDGE_S:
            slope = (value - last_value) / (time_s - last_s)
            for row in range(int(last_s * self._rate_hz) + 1, int(time_s * self._rate_hz) + 1):
                if math.isfinite(slope):
                    self.outlet.put(row, (value - slope * (time_s - row / self._rate_hz),))
                else:
                    self.outlet.put(row, (value if math.isinf(value) else last_value,))
        self._last = time_s, value


class AdcReader:
    """Call `step` between `due_s` and `wake_s`. That span lets one wake-up serve several chips."""

    def __init__(
        self,
        chip: Chip,
        settings: AdcSettings,
        clock: Clock,
        ready: ReadyLine | None,
        outlets: Mapping[str, RowOutlet],
    ) -> None:
        self.problem = ""  # has a text while the chip is read too seldom
        self._chip, self._settings, self._clock = chip, settings, clock
        self._period_s = self._cycle_s = 1 / settings.rate_hz  # a conversion's nominal and measured time
        self._fresh_s = self._period_s / (1 + CLOCK_TOLERANCE)  # the register holds a conversion this long
        self._sweep_s = 1 / settings.grid_rate_hz
        self._inputs = [_Input(settings, pins, outlets[name]) for name, pins in settings.inputs.items()]
        self._slow = settings.slow
        self.ready = ready if len(self._inputs) == 1 else None
        self.step = self._follow if self.ready else self._poll if len(self._inputs) == 1 else self._sweep
        if len(self._inputs) == 1:
            chip.run_continuously(self._inputs[0].pins)
        self.due_s = self.wake_s = self._row_s = self._ended_s = clock.now()
        self._converting = -1  # the index of the input that is being converted
        self._verify_s = clock.now() + VERIFY_EVERY_S
        self._reads = 0  # how often each input was read since the last check
        self._rates_hz: deque[float] = deque(maxlen=SHORT_CHECKS)

    def _follow(self, now_s: float) -> None:
        """Read the first conversion that ends after each row. The ready line tells when that will be."""
        assert self.ready
        if (ended_s := self.ready.newest()) is None:
            self.due_s = self.wake_s = now_s + self._period_s / 4
            if now_s > self._ended_s + TIMEOUT_S:
                self._chip.verify()
                self.ready, self.step = None, self._poll  # the chip works, so the ready wire is at fault
            return
        if ended_s >= self._row_s:
            volts = self._chip.latest()
            # A late read is dropped, because the register may already hold the next conversion.
            if self._clock.now() - ended_s < self._fresh_s:
                self._inputs[0].add(ended_s, volts)
                self._row_s = (ended_s // self._sweep_s + 1) * self._sweep_s
                self._reads += 1
        span_s, self._ended_s, cycle_s = ended_s - self._ended_s, ended_s, self._cycle_s
        if self._reads < CYCLE_READS and self._fresh_s < span_s < 2 * self._sweep_s:
            measured_s = span_s / (round(span_s / cycle_s) or 1)
            if abs(measured_s / self._period_s - 1) < 1.5 * CLOCK_TOLERANCE:
                self._cycle_s = cycle_s = cycle_s + (measured_s - cycle_s) / 8
        cycles = (self._row_s - ended_s) // cycle_s + 1 if self._row_s > ended_s else 1
        self.due_s = self.wake_s = ended_s + cycles * cycle_s + STAMP_S
        if now_s > self._verify_s:
            self._verify(now_s)

    def _poll(self, _: float) -> None:
        age_s = self._period_s / 2  # the mean age of the register's value
        now_s = self._clock.now()
        self._inputs[0].add(now_s - age_s, self._chip.latest())
        self._end_sweep(now_s - age_s)
        self._plan(self._row_s + age_s, 0)

    def _sweep(self, now_s: float) -> None:
        """Take one input's conversion, and start the next one's."""
        chip, inputs = self._chip, self._inputs
        if self._converting >= 0:
            if (volts := chip.result()) is None:
                if now_s > self._ended_s + TIMEOUT_S:
                    raise HardwareError(self._settings.stuck)
                self.due_s = self.wake_s = now_s + self._period_s / 4
                return
            inputs[self._converting].add(self._ended_s, volts)
        self._converting += 1
        if left := len(inputs) - self._converting:
            self._ended_s = self._clock.now() + self._period_s
            chip.start(inputs[self._converting].pins)
            self._plan(self._clock.now() + (1 + CLOCK_TOLERANCE) * self._period_s, left - 1)
        else:
            self._converting = -1
            self._end_sweep(self._clock.now())
            self._plan(self._row_s, len(inputs))

    def _end_sweep(self, now_s: float) -> None:
        self._row_s = (now_s // self._sweep_s + 1) * self._sweep_s + 1e-6
        self._reads += 1
        if now_s > self._verify_s:
            self._verify(now_s)

    def _plan(self, due_s: float, steps_after: int) -> None:
        """Set the next step. A slow signal that no pulse waits for may be read as late as the next row."""
        self.due_s = self.wake_s = due_s
        if self._slow:
            end_s = self._row_s + self._sweep_s
            for it in self._inputs:
                if it.outlet.urgent_s < end_s + self._sweep_s:
                    return
            self.wake_s = max(due_s, end_s - MARGIN_S - steps_after * SHARED_WAKE_S)

    def _verify(self, now_s: float) -> None:
        """Check the chip's set-up and the rate of reads. Interpolation would hide too low a rate."""
        self._chip.verify()
        self._rates_hz.append(self._reads / (now_s - self._verify_s + VERIFY_EVERY_S))
        self._verify_s, self._reads = now_s + VERIFY_EVERY_S, 0
        best_hz, needed_hz = max(self._rates_hz), self._settings.grid_rate_hz
        short = len(self._rates_hz) == SHORT_CHECKS and best_hz < ENOUGH * needed_hz
        self.problem = short * (
            f"{self._settings.label} gives {best_hz:.0f} samples a second of the {needed_hz:.0f} needed; "
            "put core_freq_min=500 and dtparam=i2c_arm_baudrate=400000 in config.txt"
        )
