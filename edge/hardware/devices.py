"""The devices that the engine is handed: the machine's own, unless a subclass stands in for them."""

from typing import Any

from edge.hardware.ads1x15 import Bus, LinuxBus
from edge.hardware.cards import Card, list_cards
from edge.hardware.clock import Clock
from edge.hardware.gpio import ReadyLine, ReadyPin, lgpio_pins
from edge.hardware.settings import AdcSettings, LineSettings, SoundSettings, VirtualSettings
from edge.hardware.sound import portaudio


class Devices:
    """Each capture process gets a pickled copy, and inherits the open files in `handles`."""

    handles: tuple[int, ...] = ()

    def rewire(self, virtual: VirtualSettings | None) -> None:
        """Follow a change of the [virtual] table, which real devices do not have."""

    def hear_line(self, level: bool) -> None:
        """A serial line has sent this level. Real inputs hear it through a cable, if at all."""

    def pins(self, line: LineSettings, clock: Clock) -> Any:
        """gpiozero's pin factory."""
        return lgpio_pins(line.chip)

    def sound(self, sound: SoundSettings, clock: Clock) -> tuple[Any, list[Card]]:
        """The sounddevice module, and the kernel's list of cards."""
        return portaudio(sound), list_cards()

    def bus(self, adc: AdcSettings, clock: Clock) -> Bus:
        return LinuxBus(adc.bus)

    def ready_line(self, adc: AdcSettings, line: LineSettings, clock: Clock) -> ReadyLine:
        assert adc.ready_pin is not None
        return ReadyPin(line.chip, adc.ready_pin, clock)
