"""gpiozero's mock pins. The trigger's edges go on a wire, and the virtual scanner's syncs come in."""

import threading
from typing import Any

from gpiozero.pins.mock import MockFactory, MockPin

from edge.hardware.clock import Clock
from edge.sim.devices.wire import Wire
from edge.sim.scanner import DELAY_S, Scanner


def mock_pins(trigger_pin: int, wire: Wire, clock: Clock) -> Any:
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
    """Until the pins are closed. A shot's sync is known from its pulse on, so it looks no further ahead."""
    start_s = clock.now()
    while not pins.closed.wait(max(0.0, start_s - clock.now())):
        for sync_s in scanner.syncs(start_s, start_s := start_s + DELAY_S / 2):
            if not pins.closed.wait(max(0.0, sync_s - clock.now())):
                send_sync(pins, number)
