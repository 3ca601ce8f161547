"""Puts the engine together, runs it until it is told to end, and takes it apart."""

import gc
import math
import signal
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeAlias

from msgspec.structs import replace

from edge import schema
from edge.channels import BEAT_SOURCES
from edge.engine import layout
from edge.engine.box import Box
from edge.engine.launch import notifier
from edge.engine.loop import Loop
from edge.engine.places import hold_line, recordings_dir, state_dir
from edge.engine.processes import Capture, JudgeProcess, RecorderProcess
from edge.engine.pulser import Line, Pulser
from edge.engine.server import Server
from edge.engine.settings import Settings, completed, live_values, with_live
from edge.engine.store import SavedChanges
from edge.errors import HardwareError, RecordError
from edge.hardware import realtime
from edge.hardware.clock import Clock
from edge.hardware.devices import Devices
from edge.hardware.line import Panel, TriggerLine
from edge.hardware.serial_line import SerialLine
from edge.hardware.settings import LineSettings, VirtualSettings
from edge.sensors import SENSORS

SECOND_CHANCE_S = 1.5  # a source that fails at the start has this long, and is tried every half second
CHORES_EVERY_S = 0.1
Chore: TypeAlias = Callable[[], None]


class Chores(threading.Thread):
    """A thread for what can block, such as the log, saving settings and starting processes.

    It runs `rounds` a few times a second, and each chore that is handed to `do` once, in order.
    """

    def __init__(self, rounds: Sequence[Chore] = (), promote: bool = False) -> None:
        super().__init__(daemon=True)
        self._rounds, self._promote = rounds, promote
        self._queue: deque[Chore] = deque(maxlen=1000)  # a stuck disk must not eat the memory
        self._ending = threading.Event()

    def do(self, chore: Chore) -> None:
        self._queue.append(chore)

    def log(self, text: str) -> None:
        self.do(lambda: _print(text))

    def run(self) -> None:
        if self._promote:  # the loop would wait if this thread were preempted while it holds the GIL
            realtime.promote_thread(realtime.CHORE_PRIORITY)
        while not self._ending.wait(CHORES_EVERY_S):
            self._queue.extend(self._rounds)
            self._work()
        self._work()

    def close(self) -> None:
        self._ending.set()
        self.join(5)

    def _work(self) -> None:
        while self._queue:
            try:
                self._queue.popleft()()
            except Exception:
                _print(traceback.format_exc().rstrip())


def _print(text: str) -> None:
    with suppress(OSError, ValueError):  # a log that is full or closed is no reason to stop
        print("padgate:", text, file=sys.stderr, flush=True)


def run_engine(
    profile: Settings,
    flags: Mapping[str, Any],
    socket: Path,
    devices_for: Callable[[LineSettings, VirtualSettings | None], Devices],
    record_to: Path | None = None,
    fresh: bool = False,
) -> None:
    """`flags` win over the saved changes, and those over the profile. Flags are not saved."""
    folder = state_dir()
    if record_to and record_to.exists():
        raise RecordError(f"{record_to} exists, and is never overwritten; give another name")

    with ExitStack() as stack:
        enter = stack.enter_context
        store = enter(closing(SavedChanges(folder, profile)))
        for number in (signal.SIGTERM, signal.SIGHUP):  # until the loop runs, these end it as Ctrl-C does
            stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        for number in (signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU):  # Ctrl-Z must not freeze the box
            stack.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
        # The lock comes before the saved changes are touched, since those may belong to a running engine.
        enter(hold_line(schema.changed(profile, completed(profile, flags)).line))
        settings, resumed = store.start(flags, fresh)
        saved = store.changes
        notify = notifier()
        engine = settings.engine
        recording = RecorderProcess(socket, recordings_dir(engine.recordings), record_to, engine.study)
        if engine.record:
            recording.want(True, 0.0)
        stack.callback(recording.close)  # it ends after the socket, so that it gets all that was sent
        server = enter(closing(Server(socket)))
        clock, devices = Clock(), devices_for(settings.line, settings.virtual)
        pins = enter(closing(_open_pins(settings, devices, clock))) if settings.line.pins else None
        # Killing a hung engine frees a pin or drops a modem line, but would leave a USB box in mid-pulse.
        kills = settings.line.backend == "lgpio" or settings.line.opening_pulses(settings.gate.polarity)
        deadman = enter(closing(realtime.Deadman(kills)))
        line = enter(closing(_open_line(settings, devices, pins)))
        panel = enter(closing(Panel(settings.line, pins, clock)))
        capture = enter(closing(Capture(settings, clock, devices)))
        # Each has a thread, so that a stuck recorder holds up neither a device's restart nor a disarm.
        restarts = Chores([lambda: capture.tend(box.settings)], engine.realtime)
        disk = Chores([recording.tend, lambda: judge.tend(box.settings.gate.armed)], engine.realtime)
        saves = Chores([store.tend], engine.realtime)
        pulser = Pulser(line, clock, engine.late_ms / 1e3, deadman)
        box = Box(settings, clock, pulser, panel, capture.demand, capture.reports, recording, store, disk.log)
        judge = enter(closing(JudgeProcess(socket, box.scan_news.append)))
        if resumed:
            box.resume()
        _warm_up(settings)
        _await_devices(capture, box, clock)
        for chores in (restarts, disk, saves):
            chores.start()
            stack.callback(chores.close)
        stack.callback(saves.do, store.tend)  # this saves a change that came in the last moment
        loop = Loop(box, capture.read, server, lambda: notify("WATCHDOG=1"))
        for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):
            stack.callback(signal.signal, number, signal.signal(number, loop.stop))
        box.notes += _enter_realtime(settings, stack)
        if settings.line.backend == "mock" and not settings.virtual:
            box.notes.append("The trigger line is a mock pin: no pulse leaves the box.")
        disk.log(
            f"running board {settings.name!r}, {'armed' if settings.gate.armed else 'disarmed'}, at {socket}"
        )
        if kept := ", ".join(f"{key} = {value}" for key, value in saved.items() if key not in flags):
            disk.log(f"kept from the last run (--fresh forgets them): {kept}")
        for note in box.status().notes:
            disk.log(note)
        notify("READY=1")
        loop.run()
        notify("STOPPING=1")
        box.telemetry.rows("samples", box.raw)
        server.flush()


def _open_pins(settings: Settings, devices: Devices, clock: Clock) -> Any:
    """A virtual board may pulse a real serial port on a laptop. Its sync input is then still a mock pin."""
    mocked = settings.virtual and settings.line.backend == "serial"
    return devices.pins(replace(settings.line, backend="mock") if mocked else settings.line, clock)


def _open_line(settings: Settings, devices: Devices, pins: Any) -> Line:
    line, polarity, engine = settings.line, settings.gate.polarity, settings.engine
    if line.backend != "serial":
        return TriggerLine(line, polarity, pins)
    return SerialLine(line, polarity, engine.late_ms / 1e3, engine.realtime, devices.hear_line)


def _warm_up(settings: Settings) -> None:
    """Do the imports and the first check of the settings now, since each would stall the loop."""
    with_live(settings, live_values(settings) | ({"virtual.drill": "none"} if settings.virtual else {}))
    for name in settings.channels:
        for path in SENSORS[name].detectors.values() if name in SENSORS else ():
            resolve_name(path)


def _await_devices(capture: Capture, box: Box, clock: Clock) -> None:
    """Without the trigger source there is nothing to run. Any other missing device is an alarm."""
    source, reports = box.settings.gate.source, capture.reports
    wanted = set(BEAT_SOURCES) if source == "auto" else {source}
    needed = [name for name, fitted in layout.devices(box.settings).items() if wanted & set(fitted)]
    give_up_s = math.inf
    while True:
        capture.tend(box.settings)
        if all(report.running or report.problem for report in reports.values()):
            if not needed or any(reports[name].running for name in needed):
                return
            give_up_s = min(give_up_s, clock.now() + SECOND_CHANCE_S)
            if clock.now() > give_up_s:
                raise HardwareError(reports[needed[0]].problem)
        clock.sleep_until(clock.now() + 0.02)
        box.inlets.receive(capture.read(), clock.now())
        box.feed(tuple(box.raw), clock.now())


def _enter_realtime(settings: Settings, stack: ExitStack) -> list[str]:
    """Ask for real-time priority and locked memory, and return a note for each that was refused."""
    gc.collect()
    gc.freeze()
    gc.disable()
    stack.callback(gc.enable)
    if not settings.engine.realtime:
        return ["Real-time priority is off (engine.realtime): pulses may be late."]
    notes = []
    if not realtime.lock_memory():
        notes.append(
            "Memory is not locked: paging may delay a pulse. Run as the service, or raise `ulimit -l`."
        )
    if not realtime.promote_thread(realtime.LOOP_PRIORITY):
        notes.append("No real-time priority: pulses may be late. Run as the service, or raise `ulimit -r`.")
    return notes
