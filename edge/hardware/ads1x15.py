"""An ADS1115 or ADS1015 on an I2C bus, through Adafruit's driver and around that driver's faults.

The bus is our own, because Blinka's needs its board detection, which can stop to ask questions on a terminal.
"""

import fcntl
import os
from pathlib import Path
from typing import Any

from edge.errors import HardwareError
from edge.hardware.clock import Clock
from edge.hardware.settings import CLOCK_TOLERANCE, AdcSettings

_I2C_SLAVE = 0x0703  # <linux/i2c-dev.h>
# The fields of the config register are from TI's data sheet SBAS444E.
MUX = {"A0-A1": 0, "A0-A3": 1, "A1-A3": 2, "A2-A3": 3, "A0": 4, "A1": 5, "A2": 6, "A3": 7}
GAINS = {6144: 2 / 3, 4096: 1, 2048: 2, 1024: 4, 512: 8, 256: 16}
_CONVERSION, _CONFIG = b"\x00", b"\x01"
_SETUP_BITS = 0x0FFF  # all but the busy flag and the input
_IDLE = 0x8000  # when written, it starts a conversion
_CONTINUOUS = 0x0000  # the mode bit, as the driver takes it
_POLLS = 8


class Bus:
    """The methods that Adafruit's driver calls. The kernel keeps transfers apart, so nothing is locked."""

    def try_lock(self) -> bool:
        return True

    def unlock(self) -> None:
        pass

    def close(self) -> None:
        pass

    def write(self, address: int, data: bytes | bytearray) -> None:
        raise NotImplementedError

    def read(self, address: int, length: int) -> bytes:
        raise NotImplementedError

    def writeto(self, address: int, buffer: bytes, *, start: int = 0, end: int | None = None) -> None:
        self.write(address, buffer[start:end])

    def readfrom_into(
        self, address: int, buffer: bytearray, *, start: int = 0, end: int | None = None
    ) -> None:
        end = len(buffer) if end is None else end
        buffer[start:end] = self.read(address, end - start)

    def writeto_then_readfrom(self, address: int, sent: bytes, answer: bytearray, **spans: int) -> None:
        """The ADS1x15 keeps its register pointer across a stop, so two separate transfers will do."""
        self.writeto(address, sent, start=spans.get("out_start", 0), end=spans.get("out_end"))
        self.readfrom_into(address, answer, start=spans.get("in_start", 0), end=spans.get("in_end"))


class LinuxBus(Bus):
    def __init__(self, number: int, root: Path = Path("/")) -> None:
        path = root / f"dev/i2c-{number}"
        try:
            self._handle = os.open(path, os.O_RDWR)
        except PermissionError:
            raise HardwareError(f"no right to use {path}; add this user to the group i2c") from None
        except OSError:
            raise HardwareError(
                f"{path} is missing; put dtparam=i2c_arm=on in config.txt, load i2c-dev and reboot"
            ) from None
        self._address = -1

    def close(self) -> None:
        os.close(self._handle)

    def write(self, address: int, data: bytes | bytearray) -> None:
        self._select(address)
        os.write(self._handle, data)

    def read(self, address: int, length: int) -> bytes:
        self._select(address)
        return os.read(self._handle, length)

    def _select(self, address: int) -> None:
        if address != self._address:
            fcntl.ioctl(self._handle, _I2C_SLAVE, address)
            self._address = address


class Chip:
    """Any call may raise OSError when the bus fails, or HardwareError."""

    def __init__(self, bus: Bus, settings: AdcSettings, clock: Clock) -> None:
        from adafruit_ads1x15 import ads1015, ads1115  # only the capture process needs the driver

        self._settings, self._bus, self._address = settings, bus, settings.address
        self._clock = clock
        self._volts = settings.range_mv / 1e3 / 32768
        self._last_raw = -1
        try:
            driver: Any = (ads1115.ADS1115 if settings.chip == "ads1115" else ads1015.ADS1015)(
                bus,
                gain=GAINS[settings.range_mv],
                data_rate=settings.rate_hz,
                address=settings.address,
                # These make ALERT/RDY pulse after each conversion. They also set the config
                # register apart from that of a chip fresh from reset.
                comparator_queue_length=1,
                comparator_low_threshold=0,
                comparator_high_threshold=-32768,
            )
        except ValueError:
            raise HardwareError(settings.absent) from None
        self._driver: Any = driver
        # The driver polls for the end of a conversion without pause or limit.
        self._finished = driver._conversion_complete
        driver._conversion_complete = self._wait_for_conversion
        self._setup = self._read_setup()

    def start(self, pins: str) -> None:
        """Begin one conversion of an input such as A0. The driver's own `read` would wait for it."""
        self._bus.write(self._address, _CONFIG + (_IDLE | MUX[pins] << 12 | self._setup).to_bytes(2))

    def result(self) -> float | None:
        """The conversion in volts, or None while it runs. `start` left the pointer on the config."""
        word = int.from_bytes(self._bus.read(self._address, 2))
        if word & _SETUP_BITS != self._setup:
            self.verify()
        if not word & _IDLE:
            return None
        self._bus.write(self._address, _CONVERSION)
        return self.latest()

    def run_continuously(self, pins: str) -> None:
        # In continuous mode driver 3.0.5 keeps the input that is selected; a single shot selects it.
        self._driver.read(MUX[pins])
        self._driver.mode = _CONTINUOUS
        self._setup = self._read_setup()

    def latest(self) -> float:
        """The newest conversion in volts. The register pointer must be on the conversion register."""
        raw = int.from_bytes(self._bus.read(self._address, 2), signed=True)
        # A chip that has reset reads zero. That step must not reach a detector.
        if raw == 0 and (self._last_raw or len(self._settings.inputs) > 1):
            self.verify()
        self._last_raw = raw
        return raw * self._volts

    def verify(self) -> None:
        if self._read_setup() != self._setup:
            raise HardwareError(f"{self._settings.label} reset itself; check its power and its decoupling")

    def _read_setup(self) -> int:
        word = bytearray(2)
        with self._driver.i2c_device as device:
            device.write_then_readinto(_CONFIG, word)
            device.write(_CONVERSION)  # or the next quick read would give the config as a sample
        return int.from_bytes(word) & _SETUP_BITS

    def _wait_for_conversion(self) -> bool:
        wait_s = (1 + CLOCK_TOLERANCE) / self._settings.rate_hz
        for _ in range(_POLLS):
            self._clock.sleep_until(self._clock.now() + wait_s)
            if self._finished():
                return True
            wait_s /= 2
        raise HardwareError(self._settings.stuck)
