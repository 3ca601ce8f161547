"""gpiozero's mock pins, with the trigger pin's edges put on a wire."""

from typing import Any

from gpiozero.pins.mock import MockFactory, MockPin

from edge.hardware.clock import Clock
from edge.sim.devices.wire import Wire


def mock_pins(trigger_pin: int, wire: Wire, clock: Clock) -> Any:
    class WiredPin(MockPin):  # type: ignore[misc]
        def _change_state(self, value: bool) -> bool:
            changed = bool(super()._change_state(value))
            if changed and self.info.name == f"GPIO{trigger_pin}":
                wire.append(clock.epoch + clock.now(), value)
            del self.states[:-100]  # the mock's own log would grow for ever
            return changed

    return MockFactory(pin_class=WiredPin)
