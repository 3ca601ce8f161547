"""Stands in for the devices that a profile says are not real: the line, or the inputs, or both."""

import sys
import threading
import time
from functools import partial
from typing import TYPE_CHECKING, Any

from edge.errors import HardwareError
from edge.hardware.ads1x15 import Bus
from edge.hardware.cards import Card
from edge.hardware.clock import Clock
from edge.hardware.devices import Devices
from edge.hardware.gpio import ReadyLine
from edge.hardware.settings import AdcSettings, LineSettings, SoundSettings, VirtualSettings
from edge.sim.devices.wire import Wire, mock_pins, send_syncs
from edge.sim.scanner import scanner_of

if TYPE_CHECKING:
    from edge.sim.devices.ads1x15 import VirtualAds
    from edge.sim.devices.board import VirtualBoard


def devices_for(line: LineSettings, virtual: VirtualSettings | None) -> Devices:
    if sys.platform != "linux" and not virtual:
        raise HardwareError("real devices need Linux; on this system, try `padgate demo` or a recording")
    if virtual:
        return VirtualDevices(line, virtual)
    return MockLine(line) if line.backend == "mock" else Devices()


class MockLine(Devices):
    def __init__(self, line: LineSettings) -> None:
        self.handles = (Wire.create(line.mock_log).handle,)

    def hear_line(self, level: bool) -> None:
        Wire(self.handles[0]).append(time.monotonic(), level)

    def pins(self, line: LineSettings, clock: Clock) -> Any:
        if line.backend != "mock":
            return super().pins(line, clock)
        return mock_pins(line.pin, Wire(self.handles[0]), clock)


class VirtualDevices(MockLine):
    """The patient is loaded by the capture processes alone. The engine's own process only sends the syncs."""

    def __init__(self, line: LineSettings, virtual: VirtualSettings) -> None:
        super().__init__(line)
        self._virtual = virtual
        self._boards: list[VirtualBoard] = []
        self._chips: dict[str, VirtualAds] = {}  # a chip keeps its faults when it is opened again

    def rewire(self, virtual: VirtualSettings | None) -> None:
        self._virtual = virtual or self._virtual
        for board in self._boards:
            board.rewire(self._virtual)

    def pins(self, line: LineSettings, clock: Clock) -> Any:
        pins = super().pins(line, clock)
        scanner = scanner_of(self._virtual, partial(Wire(self.handles[0]).rises_s, clock.epoch))
        if scanner and line.backend == "mock" and line.sync_pin is not None:
            threading.Thread(
                target=send_syncs, args=(scanner, pins, line.sync_pin, clock), daemon=True
            ).start()
        return pins

    def sound(self, sound: SoundSettings, clock: Clock) -> tuple[Any, list[Card]]:
        library = self._board(clock).portaudio(sound)
        return library, library.cards()

    def bus(self, adc: AdcSettings, clock: Clock) -> Bus:
        return self._chip(adc, clock)

    def ready_line(self, adc: AdcSettings, line: LineSettings, clock: Clock) -> ReadyLine:
        return self._chip(adc, clock)

    def _chip(self, adc: AdcSettings, clock: Clock) -> "VirtualAds":
        if adc.label not in self._chips:
            self._chips[adc.label] = self._board(clock).chip(adc)
        return self._chips[adc.label]

    def _board(self, clock: Clock) -> "VirtualBoard":
        from edge.sim.devices.board import VirtualBoard

        self._boards.append(VirtualBoard(self._virtual, clock, Wire(self.handles[0])))
        return self._boards[-1]
