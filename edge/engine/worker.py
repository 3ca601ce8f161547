"""A capture process: the sound card, or all the ADC chips.

A driver can hang for good, and its thread would compete with the loop for the interpreter. So the drivers run
in processes of their own, which the engine can end and start again.

The process reads a pickled Job on standard input, and a new one whenever a virtual board is rewired. It ends
when that input closes. It writes samples to the engine's pipe, and a DeviceReport for each device to
standard output a few times a second.
"""

import gc
import os
import pickle
import select
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import msgspec

from edge.engine import layout
from edge.engine.settings import Settings
from edge.engine.transport import Demand, Outlet
from edge.errors import HardwareError, PadgateError
from edge.hardware import realtime
from edge.hardware.clock import Clock
from edge.hardware.devices import Devices
from edge.hardware.settings import GRID_RATE_HZ, AdcSettings, SoundSettings

if TYPE_CHECKING:
    from edge.hardware.adc import AdcReader
    from edge.hardware.ads1x15 import Bus
    from edge.hardware.gpio import ReadyLine

REPORT_EVERY_S = 0.2
IDLE_S = 0.02  # while no chip on a bus works, its thread looks for one this often
REOPEN_AFTER_S = 0.5


class Job(msgspec.Struct, frozen=True):
    sound: bool
    settings: Settings
    epoch: float
    samples_handle: int
    demand_handle: int
    devices: Devices

    @property
    def device_names(self) -> list[str]:
        return [name for name in layout.devices(self.settings) if (name == layout.SOUND) == self.sound]


class DeviceReport(msgspec.Struct, frozen=True):
    device: str
    running: bool = False
    problem: str = ""  # the cause and the fix
    note: str = ""  # a standing limit


def _open_sound(job: Job, sound: SoundSettings, clock: Clock) -> Callable[[], DeviceReport]:
    from edge.hardware.sound import SoundCard

    outlet = Outlet(job.samples_handle, Demand(job.demand_handle), sound.inputs, GRID_RATE_HZ)
    card = SoundCard(*job.devices.sound(sound, clock), sound, clock, outlet.put)

    def read() -> None:
        while card.read(outlet.wanted_s):
            outlet.flush(clock.now())

    _start(job, read)

    def report() -> DeviceReport:
        problem = card.check()
        return DeviceReport(layout.SOUND, card.running, problem, card.note)

    return report


class _Adc:
    """One chip, which the bus's thread reads. `report` opens it, and tries again while it fails."""

    def __init__(self, job: Job, adc: AdcSettings, clock: Clock) -> None:
        self.reader: AdcReader | None = None
        self._job, self._adc, self._clock = job, adc, clock
        demand = Demand(job.demand_handle)
        rates_hz = {name: s.rate_hz for s in layout.streams(job.settings) for name in s.channels}
        self._outlets = {
            name: Outlet(job.samples_handle, demand, [name], rates_hz[name]) for name in adc.inputs
        }
        self._ready, self._note = self._ready_line()
        self._bus: Bus | None = None
        self._problem, self._open_s = "", 0.0

    def report(self) -> DeviceReport:
        adc, device = self._adc, layout.device_of(self._adc)
        if not self.reader and self._clock.now() >= self._open_s:
            self._open()
        if not (reader := self.reader):
            return DeviceReport(device, problem=self._problem)
        note = self._note
        if self._ready and not reader.ready:
            note = f"No ready pulses on GPIO{adc.ready_pin}: {adc.label} is polled. Check that wire."
        return DeviceReport(device, True, reader.problem, note)

    def fail(self, error: OSError | HardwareError) -> None:
        self._problem = str(error)
        if isinstance(error, OSError):
            fix = "check its wires and pull-ups, and keep them short"
            self._problem = f"{self._adc.label} fails ({error.strerror}); {fix}"
        if self._bus:
            self._bus.close()
        self._open_s = self._clock.now() + REOPEN_AFTER_S
        self._bus = self.reader = None

    def _open(self) -> None:
        from edge.hardware.adc import AdcReader
        from edge.hardware.ads1x15 import Chip

        adc, clock = self._adc, self._clock
        try:
            self._bus = self._job.devices.bus(adc, clock)
            self.reader = AdcReader(Chip(self._bus, adc, clock), adc, clock, self._ready, self._outlets)
        except (OSError, HardwareError) as error:  # other errors lie in the profile, and end the process
            self.fail(error)

    def _ready_line(self) -> tuple["ReadyLine | None", str]:
        adc = self._adc
        if len(adc.inputs) > 1:
            return None, ""
        if adc.ready_pin is None:
            note = f"No ready_pin: {adc.label} is polled, to within {500 / adc.rate_hz:.1f} ms."
            return None, "" if adc.slow else note
        try:
            return self._job.devices.ready_line(adc, self._job.settings.line, self._clock), ""
        except (OSError, HardwareError) as error:
            return None, f"GPIO{adc.ready_pin} cannot be read ({error}): {adc.label} is polled."


def _read_bus(adcs: list[_Adc], clock: Clock) -> NoReturn:
    """One thread reads all the chips of a bus, so that one waking can serve several of them."""
    while True:
        now_s = clock.now()
        wake_s = now_s + IDLE_S
        for adc in adcs:
            if reader := adc.reader:
                try:
                    if reader.due_s <= now_s:
                        reader.step(now_s)
                except (OSError, HardwareError) as error:
                    adc.fail(error)
                if reader.wake_s < wake_s:
                    wake_s = reader.wake_s
        clock.sleep_until(wake_s)


def _start(job: Job, work: Callable[[], None]) -> None:
    def run() -> None:
        if job.settings.engine.realtime:
            realtime.promote_thread(realtime.CAPTURE_PRIORITY)
        try:
            work()
        except Exception:
            traceback.print_exc()
            os._exit(1)  # the engine tells the operator, and starts another

    threading.Thread(target=run, daemon=True).start()


def _open(job: Job) -> list[Callable[[], DeviceReport]]:
    settings, clock = job.settings, Clock(job.epoch)
    if job.sound and settings.sound:
        return [_open_sound(job, settings.sound, clock)]
    buses: dict[int, list[_Adc]] = {}
    for adc in sorted(settings.adc, key=lambda it: it.slow):
        buses.setdefault(adc.bus, []).append(_Adc(job, adc, clock))
    reporters = [adc.report for adcs in buses.values() for adc in adcs]
    for report in reporters:  # the first opening loads the driver, which would hold up a running chip
        report()
    for adcs in buses.values():
        _start(job, partial(_read_bus, adcs, clock))
    return list(reporters)


def _say(report: DeviceReport) -> None:
    with suppress(OSError):
        os.write(sys.stdout.fileno(), msgspec.json.encode(report) + b"\n")


def main() -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the engine's to handle
    orders = os.fdopen(sys.stdin.fileno(), "rb", buffering=0)  # `select` would not see buffered data
    job = pickle.load(orders)
    try:
        job.devices.rewire(job.settings.virtual)
        reporters = _open(job)
        gc.freeze()
        if job.settings.engine.realtime:
            realtime.lock_memory()
            realtime.promote_thread(realtime.CHORE_PRIORITY)  # it may hold the interpreter's lock
        while True:
            if select.select([orders], [], [], REPORT_EVERY_S)[0]:
                job.devices.rewire(pickle.load(orders).settings.virtual)
            for reporter in reporters:
                _say(reporter())
    except EOFError:
        pass
    except PadgateError as error:
        for device in job.device_names:
            _say(DeviceReport(device, problem=str(error)))
    os._exit(0)  # an orderly exit would stop the stream, which can hang


if __name__ == "__main__":
    main()
