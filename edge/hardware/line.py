"""The trigger line, and the optional LED, arm button and scanner-sync input, through gpiozero."""

from collections import deque
from typing import Any

from gpiozero import DigitalInputDevice, InputDevice, OutputDevice

from edge.errors import HardwareError
from edge.hardware.clock import Clock
from edge.hardware.settings import LineSettings

BOUNCE_S = 0.05
# The LED's period in seconds, and the share of it that is lit, for each colour of the verdict.
BLINKS = {
    "green": (1.0, 1.0),
    "grey": (2.0, 0.1),
    "blue": (1.0, 0.5),
    "yellow": (0.4, 0.5),
    "red": (0.2, 0.5),
}


def _claim(kind: Any, pin: int, pins: Any, **options: Any) -> Any:
    try:
        return kind(pin, pin_factory=pins, **options)
    except Exception as error:  # lgpio's errors are not gpiozero's
        raise HardwareError(f"cannot claim GPIO{pin} ({error}); stop the program that holds it") from None


class TriggerLine:
    """The engine switches both edges itself, since gpiozero's `blink` and lgpio's pulses start late."""

    problem, armed = "", False  # only a serial line uses these, since a claimed pin cannot fail

    def __init__(self, settings: LineSettings, polarity: str, pins: Any) -> None:
        self._output = _claim(OutputDevice, settings.pin, pins, active_high=polarity == "high")
        self._on, self.off = self._output.on, self._output.off

    def on(self, within_s: float = 0.0) -> bool:
        self._on()
        return True

    def set_polarity(self, polarity: str) -> None:
        self._output.active_high = polarity == "high"
        self.off()

    def close(self) -> None:
        self.off()
        self._output.close()


class Panel:
    """The inputs' callbacks run on gpiozero's thread, and only queue what they saw."""

    def __init__(self, settings: LineSettings, pins: Any, clock: Clock) -> None:
        self.presses: deque[float] = deque(maxlen=1)
        self.syncs_s: deque[float] = deque(maxlen=1000)
        self._clock = clock
        self._led = self._button = self._sync = None
        if settings.led_pin is not None:
            self._led = _claim(OutputDevice, settings.led_pin, pins)
        if settings.button_pin is not None:
            self._button = _claim(
                DigitalInputDevice, settings.button_pin, pins, pull_up=True, bounce_time=BOUNCE_S
            )
            self._button.when_activated = self._pressed
        if settings.sync_pin is not None:
            self._sync = _claim(InputDevice, settings.sync_pin, pins, pull_up=False)
            self._sync.pin.edges = settings.sync_edge
            self._sync.pin.when_changed = self._synced

    def show(self, colour: str) -> None:
        if self._led:
            period_s, lit = BLINKS[colour]
            self._led.value = self._clock.now() % period_s < lit * period_s

    def close(self) -> None:
        for device in filter(None, (self._led, self._button, self._sync)):
            device.close()

    def _pressed(self) -> None:
        self.presses.append(self._clock.now())

    def _synced(self, ticks: float, _level: int) -> None:
        # The kernel's stamp is the better time, unless an old kernel took it from the wall clock.
        stamp_s, now_s = ticks - self._clock.epoch, self._clock.now()
        self.syncs_s.append(stamp_s if abs(now_s - stamp_s) < 1 else now_s)
