"""An I2C bus with the methods that Adafruit's drivers call.

Blinka's own bus needs its board detection, which can stop to ask questions on a terminal.
"""

import fcntl
import os
from pathlib import Path

from edge.errors import HardwareError

_I2C_SLAVE = 0x0703  # <linux/i2c-dev.h>


class Bus:
    """One chip's handle on a bus. The kernel keeps transfers apart, so there is nothing to lock."""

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

    def writeto_then_readfrom(
        self,
        address: int,
        out_buffer: bytes,
        in_buffer: bytearray,
        *,
        out_start: int = 0,
        out_end: int | None = None,
        in_start: int = 0,
        in_end: int | None = None,
    ) -> None:
        # The ADS1x15 keeps its register pointer across a stop, so two transfers do.
        self.write(address, out_buffer[out_start:out_end])
        self.readfrom_into(address, in_buffer, start=in_start, end=in_end)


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
