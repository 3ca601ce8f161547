"""The Pi's GPIO chip: finding it, gpiozero's pins on it, and the ADC's ready line."""

import os
import struct
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any, Protocol

from edge.errors import HardwareError
from edge.hardware.clock import Clock

HEADER_LABELS = ("pinctrl-rp1", "pinctrl-bcm2711", "pinctrl-bcm2835")  # Pi 5, Pi 4, older
_EVENT = struct.Struct("Q40x")  # gpio_v2_line_event of <linux/gpio.h>, which begins with its time
_QUEUED_EVENTS = 16  # the kernel keeps the newest so many of a line


def find_chip(label: str | None, root: Path = Path("/")) -> Path:
    """The device of the header's pins. Its number moves between kernels; its label does not."""
    paths = [path for path in sorted(root.glob("dev/gpiochip*")) if not path.is_symlink()]
    labels = []
    for path in paths:
        import gpiod

        try:
            with gpiod.Chip(str(path)) as chip:
                labels.append(chip.get_info().label)
        except PermissionError:
            raise HardwareError(f"no right to use {path}; add this user to the group gpio") from None
        except OSError:
            continue
        if labels[-1] in ((label,) if label else HEADER_LABELS):
            return path
    raise HardwareError(
        f"no GPIO chip {label or 'of a Raspberry Pi'} (found: {', '.join(labels) or 'none'}); "
        "check line.chip, or try `padgate demo`, which needs no hardware"
    )


def import_lgpio() -> Any:
    """lgpio makes a pipe in the working folder as it is imported, and leaves it there."""
    try:
        with tempfile.TemporaryDirectory(prefix="padgate-") as folder, chdir(folder):
            import lgpio
    except ImportError as error:
        raise HardwareError(f"lgpio cannot be loaded ({error}); run the installer, which builds it") from None
    except Exception as error:  # lgpio has a class of its own
        raise HardwareError(f"lgpio cannot make its pipe ({error}); check that /tmp can be written") from None
    return lgpio


def lgpio_pins(label: str | None) -> Any:
    """Make gpiozero's pin factory here, since gpiozero's own choice silently falls back to other drivers."""
    path = find_chip(label)
    number, lgpio = int(path.name.removeprefix("gpiochip")), import_lgpio()
    upgrade = "install gpiozero 2.0.1.post3 or later, and lgpio 0.2 or later"
    try:
        from gpiozero.pins.lgpio import LGPIOFactory, LGPIOPin

        factory = LGPIOFactory(chip=number)
    except Exception as error:
        raise HardwareError(f"gpiozero cannot open {path} ({error}); {upgrade}") from None
    if factory.chip != number:
        factory.close()
        raise HardwareError(f"gpiozero opened gpiochip{factory.chip} in place of {path}; {upgrade}")

    class QuietPin(LGPIOPin):  # type: ignore[misc]
        def output_with_state(self, state: bool) -> None:
            # gpiozero would claim the pin low and then set it, which is a pulse on an active-low line.
            lgpio.gpio_claim_output(self.factory._handle, self._number, int(state))

    factory.pin_class = QuietPin
    return factory


class ReadyLine(Protocol):
    def newest(self) -> float | None:
        """When the newest conversion ended, if one has since the last call."""


class ReadyPin:
    """Reads the ALERT/RDY pin through kernel edge events, because its pulse of 8 µs is too short to poll."""

    def __init__(self, label: str | None, pin: int, clock: Clock) -> None:
        import gpiod
        from gpiod.line import Bias, Edge

        self._epoch = clock.epoch
        wanted = gpiod.LineSettings(edge_detection=Edge.FALLING, bias=Bias.PULL_UP)
        self._request = gpiod.request_lines(str(find_chip(label)), {pin: wanted}, consumer="padgate")
        # gpiod's own reader makes an object of each event, at several times the cost of the system calls.
        self._handle = self._request.fd
        os.set_blocking(self._handle, False)

    def newest(self) -> float | None:
        try:
            events = os.read(self._handle, _QUEUED_EVENTS * _EVENT.size)
        except BlockingIOError:
            return None
        stamp_ns: int = _EVENT.unpack_from(events, -_EVENT.size)[0]
        return stamp_ns / 1e9 - self._epoch
