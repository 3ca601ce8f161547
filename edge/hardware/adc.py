"""Reads one ADC chip onto the grid.

The chip's clock may be 10% off, so its samples are never counted: each carries the time at which
its conversion ended.
"""

from collections.abc import Mapping
from typing import Protocol

from edge.hardware.ads1x15 import Chip
from edge.hardware.clock import Clock
from edge.hardware.grid import Interpolator
from edge.hardware.settings import SINGLE_SHOT_WIRE_S, AdcSettings

VERIFY_EVERY_S = 0.5
READY_TIMEOUT_S = 0.05


class ReadyLine(Protocol):
    def wait(self, timeout_s: float) -> float | None:
        """When the newest conversion ended, once there is a new one."""


class AdcReader:
    def __init__(
        self,
        chip: Chip,
        settings: AdcSettings,
        clock: Clock,
        ready: ReadyLine | None,
        grids: Mapping[str, Interpolator],
    ) -> None:
        self._chip = chip
        self._clock = clock
        self._period_s = 1 / settings.rate_hz
        self._sweep_s = 1 / settings.grid_rate_hz
        self._inputs = [(pins, grids[name]) for name, pins in settings.inputs.items()]
        self._verify_s = clock.now() + VERIFY_EVERY_S
        self.ready = ready if len(self._inputs) == 1 else None
        if len(self._inputs) == 1:
            chip.run_continuously(self._inputs[0][0])

    def step(self) -> None:
        """Wait for the next sample of each input, and pass it on."""
        if len(self._inputs) > 1:
            self._sweep()
        elif self.ready:
            self._follow(self.ready)
        else:
            self._poll()
        if (now_s := self._clock.now()) > self._verify_s:
            self._chip.verify()
            self._verify_s = now_s + VERIFY_EVERY_S

    def _follow(self, ready: ReadyLine) -> None:
        ended_s = ready.wait(READY_TIMEOUT_S)
        if ended_s is None:
            self._chip.verify()
            self.ready = None  # the chip is well, so it is the wire
            return
        volts = self._chip.latest()
        # Read much later, the register holds another conversion than the edge announced.
        if self._clock.now() - ended_s < 1.5 * self._period_s + SINGLE_SHOT_WIRE_S:
            self._inputs[0][1].add(ended_s, volts)

    def _poll(self) -> None:
        age_s = self._period_s / 2  # of the register's value, on average
        self._clock.sleep_until(self._next_row_s(age_s) + age_s)
        self._inputs[0][1].add(self._clock.now() - age_s, self._chip.latest())

    def _sweep(self) -> None:
        self._clock.sleep_until(self._next_row_s(0.0))
        for pins, grid in self._inputs:
            grid.add(self._clock.now() + self._period_s, self._chip.convert(pins))

    def _next_row_s(self, age_s: float) -> float:
        return ((self._clock.now() - age_s) // self._sweep_s + 1) * self._sweep_s + 1e-6
