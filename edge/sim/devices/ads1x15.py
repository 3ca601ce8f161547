"""An ADS1115 or ADS1015 at the level of its registers (TI SBAS444E and SBAS473E), on a bus of its own."""

import errno
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

from edge.hardware.ads1x15 import Bus
from edge.hardware.clock import Clock
from edge.hardware.settings import DATA_RATES_HZ, Fault

Signal: TypeAlias = Callable[[float, float], float]  # the mean voltage from one time to another
_CONVERSION, _CONFIG, _LOW, _HIGH = range(4)
_AFTER_RESET = (0x0000, 0x8583, 0x8000, 0x7FFF)
_START, _SETUP, _SINGLE_SHOT, _COMPARATOR_OFF = 0x8000, 0x0FFF, 0x0100, 0x0003
_INPUTS = ("A0-A1", "A0-A3", "A1-A3", "A2-A3", "A0", "A1", "A2", "A3")
_RANGES_V = (6.144, 4.096, 2.048, 1.024, 0.512, 0.256, 0.256, 0.256)
_BITS_A_BYTE = 9  # the ninth bit is the acknowledgement
_NO_ACKNOWLEDGE = 121  # EREMOTEIO, which Python names on Linux alone


class VirtualAds(Bus):
    """`drift` is the share by which its oscillator runs fast. It is its own ready line too."""

    _started_s: float | None  # when it began to convert; None while it is powered down

    def __init__(
        self,
        chip: str,
        address: int,
        signals: Mapping[str, Signal],
        clock: Clock,
        drift: float = 0.0,
        faults: Sequence[Fault] = (),
        bus_hz: float | None = None,
    ) -> None:
        self._chip, self._address, self._signals = chip, address, signals
        self._clock, self._drift, self._bus_hz = clock, drift, bus_hz
        self._faults = [fault for fault in faults if fault.address == address and "sound" not in fault.kind]
        self._troubled = bool(self._faults or bus_hz)  # otherwise a transfer is answered at once
        self._mask = 0xFFFF if chip == "ads1115" else 0xFFF0
        self._reset()

    def write(self, address: int, data: bytes | bytearray) -> None:
        now_s = self._answer(address, 1 + len(data)) if self._troubled or address != self._address else None
        if data:
            self._pointer = data[0] & 3
        if len(data) < 3 or self._pointer == _CONVERSION:
            return
        word = data[1] << 8 | data[2]
        if self._pointer != _CONFIG:
            self._registers[self._pointer] = word
            self._setup = -1
            self._configure(self._registers[_CONFIG])
            return
        now_s = self._clock.now() if now_s is None else now_s
        if self._started_s is not None:
            self._convert(now_s)
        self._configure(word)
        if word & _START or not word & _SINGLE_SHOT:
            self._started_s, self._done, self._announced = now_s, 0, 0

    def read(self, address: int, length: int) -> bytes:
        now_s = self._answer(address, 1) if self._troubled or address != self._address else self._clock.now()
        self._convert(now_s)
        if self._bus_hz:
            self._transfer(length, self._bus_hz)
        word = self._registers[self._pointer]
        if self._pointer == _CONFIG and self._started_s is None:
            word |= _START
        return word.to_bytes(2)[:length]

    def rewire(self, signals: Mapping[str, Signal]) -> None:
        self._signals = signals
        self._signal = signals.get(_INPUTS[self._registers[_CONFIG] >> 12 & 7])

    def newest(self) -> float | None:
        """The ALERT/RDY pin in continuous mode, stamped as the kernel would."""
        if self._started_s is None or not self._pulsing:
            return None
        if (done := int((self._clock.now() - self._started_s) / self._period_s)) == self._announced:
            return None
        self._announced = done
        return self._started_s + done * self._period_s

    def _reset(self) -> None:
        self._registers = list(_AFTER_RESET)
        self._pointer = self._done = self._announced = 0
        self._started_s, self._setup = None, -1
        self._configure(_AFTER_RESET[_CONFIG])

    def _configure(self, word: int) -> None:
        self._registers[_CONFIG] = word & ~_START
        self._signal = self._signals.get(_INPUTS[word >> 12 & 7])
        if word & _SETUP == self._setup:  # only the input has changed
            return
        self._setup = word & _SETUP
        thresholds = self._registers[_HIGH] & ~self._registers[_LOW] & 0x8000
        self._pulsing = bool(thresholds) and word & _COMPARATOR_OFF != _COMPARATOR_OFF
        rates = DATA_RATES_HZ[self._chip]
        self._period_s = 1 / (rates[min(word >> 5 & 7, len(rates) - 1)] * (1 + self._drift))
        self._counts_per_v = 32768 / _RANGES_V[word >> 9 & 7]

    def _transfer(self, length: int, bus_hz: float) -> None:
        self._clock.sleep_until(self._clock.now() + length * _BITS_A_BYTE / bus_hz)

    def _answer(self, address: int, length: int) -> float:
        if self._bus_hz:
            self._transfer(length, self._bus_hz)
        now_s = self._clock.now()
        while self._faults and now_s >= (fault := self._faults[0]).at_s:
            if fault.kind != "i2c-errors":
                self._reset()
            if fault.kind != "chip-reset" and now_s < fault.at_s + fault.for_s:
                code = errno.EIO if fault.kind == "i2c-errors" else _NO_ACKNOWLEDGE
                raise OSError(code, os.strerror(code))
            del self._faults[0]
        if address != self._address:
            raise OSError(_NO_ACKNOWLEDGE, os.strerror(_NO_ACKNOWLEDGE))
        return now_s

    def _convert(self, now_s: float) -> None:
        """Bring the conversion register up to `now_s`."""
        if self._started_s is None or (done := int((now_s - self._started_s) / self._period_s)) == self._done:
            return
        single = self._registers[_CONFIG] & _SINGLE_SHOT
        self._done = 1 if single else done
        ended_s = self._started_s + self._done * self._period_s
        volts = self._signal(ended_s - self._period_s, ended_s) if self._signal else 0.0
        if not -32768 <= (counts := round(volts * self._counts_per_v)) <= 32767:
            counts = 32767 if counts > 0 else -32768
        self._registers[_CONVERSION] = counts & self._mask
        if single:
            self._started_s = None
