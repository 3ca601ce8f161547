"""gpiozero's mock pins, and the shared memory through which the virtual inputs hear the trigger pin."""

import mmap
import os
import struct
import threading
from pathlib import Path
from typing import Any, Self

import numpy as np

from edge.dsp.types import Floats
from edge.files import shared_file
from edge.hardware.clock import Clock
from edge.sim.scanner import DELAY_S, Scanner

_COUNT, _EDGE = struct.Struct("<q"), struct.Struct("<dq")
_EDGES, _RECENT = 4096, 16
_BYTES = _COUNT.size + _EDGES * _EDGE.size


class Wire:
    """The trigger pin's last edges, each as its monotonic time and its level."""

    def __init__(self, handle: int) -> None:
        self.handle = handle
        self._memory = mmap.mmap(handle, _BYTES)

    @classmethod
    def create(cls, path: str | None = None) -> Self:
        if path:
            handle = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o644)
            os.ftruncate(handle, _BYTES)
            return cls(handle)
        return cls(shared_file(_BYTES))

    @classmethod
    def read(cls, path: Path) -> list[tuple[float, int]]:
        """The edges in a `line.mock_log` file."""
        with path.open("r+b") as file:
            return cls(file.fileno()).since(0)

    @property
    def count(self) -> int:
        return int(_COUNT.unpack_from(self._memory)[0])

    def append(self, monotonic_s: float, level: int) -> None:
        count = self.count
        _EDGE.pack_into(self._memory, _COUNT.size + count % _EDGES * _EDGE.size, monotonic_s, level)
        _COUNT.pack_into(self._memory, 0, count + 1)

    def since(self, first: int) -> list[tuple[float, int]]:
        count = self.count
        kept = range(max(0, first, count - _EDGES), count)
        return [_EDGE.unpack_from(self._memory, _COUNT.size + n % _EDGES * _EDGE.size) for n in kept]

    def rises_s(self, epoch: float, start_s: float, stop_s: float) -> Floats:
        """The recent rising edges that lie between two times on the engine's clock."""
        times_s = (monotonic_s - epoch for monotonic_s, level in self.since(self.count - _RECENT) if level)
        return np.array([time_s for time_s in times_s if start_s <= time_s < stop_s])


class Probe:
    """Follows the wire as an input would see it, `delay_s` later."""

    def __init__(self, wire: Wire, epoch: float, delay_s: float) -> None:
        self.level = 0
        self._wire = wire
        self._shift_s = delay_s - epoch
        self._next = max(0, wire.count - 1)

    def steps(self, until_s: float) -> list[tuple[float, int]]:
        """The new edges up to `until_s`, each as its time and its change of level."""
        steps = []
        for monotonic_s, level in self._wire.since(self._next):
            if monotonic_s + self._shift_s > until_s:
                break
            steps.append((monotonic_s + self._shift_s, level - self.level))
            self.level = level
            self._next += 1
        return steps


def mock_pins(trigger_pin: int, wire: Wire, clock: Clock) -> Any:
    from gpiozero.pins.mock import MockFactory, MockPin  # the capture processes do without it

    class WiredPin(MockPin):  # type: ignore[misc]
        def _change_state(self, value: bool) -> bool:
            changed = bool(super()._change_state(value))
            if changed and self.info.name == f"GPIO{trigger_pin}":
                wire.append(clock.epoch + clock.now(), value)
            del self.states[:-100]  # the mock's own log would grow for ever
            return changed

    class Pins(MockFactory):  # type: ignore[misc]
        closed = threading.Event()

        def close(self) -> None:
            self.closed.set()
            super().close()

    return Pins(pin_class=WiredPin)


def send_sync(pins: Any, number: int) -> None:
    pins.pin(number).drive_high()
    pins.pin(number).drive_low()


def send_syncs(scanner: Scanner, pins: Any, number: int, clock: Clock) -> None:
    """Runs until the pins are closed. It looks only a little ahead, since a shot depends on its pulse."""
    start_s = clock.now()
    while not pins.closed.wait(max(0.0, start_s - clock.now())):
        for sync_s in scanner.syncs(start_s, start_s := start_s + DELAY_S / 2):
            if not pins.closed.wait(max(0.0, sync_s - clock.now())):
                send_sync(pins, number)
