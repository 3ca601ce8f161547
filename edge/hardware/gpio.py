"""The Pi's GPIO chip: finding it, gpiozero's pins on it, and the ADC's ready line."""

from pathlib import Path
from typing import Any

from edge.errors import HardwareError
from edge.hardware.clock import Clock

HEADER_LABELS = ("pinctrl-rp1", "pinctrl-bcm2711", "pinctrl-bcm2835")  # Pi 5, Pi 4, older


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


def lgpio_pins(label: str | None) -> Any:
    """gpiozero's pin factory. Left to itself, gpiozero falls back to other back ends unasked."""
    number = int(find_chip(label).name.removeprefix("gpiochip"))
    try:
        from gpiozero.pins.lgpio import LGPIOFactory

        return LGPIOFactory(chip=number)
    except Exception as error:  # lgpio has a class of its own, and fails in several ways on import
        raise HardwareError(
            f"lgpio cannot drive the pins ({error}); install python3-lgpio, use an environment made with "
            "--system-site-packages, and start in a folder that can be written"
        ) from None


class ReadyPin:
    """ALERT/RDY as kernel edge events. Its pulse lasts 8 µs, too short to poll."""

    def __init__(self, label: str | None, pin: int, clock: Clock) -> None:
        import gpiod
        from gpiod.line import Bias, Edge

        self._epoch = clock.epoch
        wanted = gpiod.LineSettings(edge_detection=Edge.FALLING, bias=Bias.PULL_UP)
        self._request = gpiod.request_lines(str(find_chip(label)), {pin: wanted}, consumer="padgate")

    def wait(self, timeout_s: float) -> float | None:
        if not self._request.wait_edge_events(timeout_s):
            return None
        return self._request.read_edge_events()[-1].timestamp_ns / 1e9 - self._epoch
