"""What `padgate doctor` does: look the machine over, try the engine on it, and then load it."""

import time
from collections.abc import Iterator

import msgspec

from edge import compiled, schema
from edge.bench.timing import Timing, measure
from edge.engine import layout
from edge.engine.client import Client
from edge.engine.launch import launched
from edge.engine.places import default_socket, hold_line, recordings_dir, state_dir
from edge.engine.server import Server
from edge.engine.settings import Settings
from edge.engine.store import SavedChanges
from edge.errors import EngineError, PadgateError
from edge.hardware.adc import SHORT_CHECKS, VERIFY_EVERY_S
from edge.hardware.doctor import Doctor, Finding, findings
from edge.hardware.settings import LineSettings, VirtualSettings
from edge.messages import Status

TRIAL_S = (SHORT_CHECKS + 1) * VERIFY_EVERY_S  # a slow bus is the last fault to show
LOAD_S, LOAD_RATE_BPM = 5.0, 120.0
# Shares of one core. The first leaves a twofold margin, and the kernel stops real-time work at 95%.
TIGHT_PERCENT, FULL_PERCENT = 50.0, 90.0
MOCK_LINE = {"line.backend": "mock", "line.mock_log": None}  # no trial may reach a scanner


def examine(profile: Settings, load: bool = True) -> Iterator[Finding]:
    try:
        with Client() as client:
            running = client.status()
    except EngineError:
        running = None
    # A stage runs only if those before it passed, since it would fail for the same reason.
    for stage in (_inspect, _try_engine, _try_load)[: 2 + load]:
        levels = []
        for finding in stage(profile, running):
            levels.append(finding.level)
            yield finding
        if "fail" in levels:
            return


def _inspect(profile: Settings, running: Status | None) -> Iterator[Finding]:
    doctor, line = Doctor(), profile.line
    sound, chips = (None, ()) if profile.virtual else (profile.sound, profile.adc)
    has_pins = line.backend != "mock" and line.pins
    if sound:
        yield from doctor.sound(sound)
    yield from doctor.chips(chips, in_use=bool(running and not running.virtual))
    if has_pins:
        held = running and msgspec.convert(running.settings["line"], LineSettings)
        yield from doctor.gpio(line, held.pins if held and held.backend != "mock" else ())
    if line.backend == "serial":
        yield from doctor.port(line, profile.gate.polarity)
    needs = {"audio": sound, "i2c": chips, "gpio": has_pins, "padgate": True}
    yield from doctor.permissions([group for group, needed in needs.items() if needed])
    yield doctor.limits()
    fix = "install a C compiler and Python's headers, and then padgate again"
    slow = f"the signal code runs as Python, at a third of its speed; {fix}"
    yield from findings("build", [] if compiled.in_use() else [("warn", slow)], "the signal code is compiled")
    yield from doctor.throttling()
    yield doctor.disk(recordings_dir(profile.engine.recordings), state_dir())


def _try_engine(profile: Settings, running: Status | None) -> Iterator[Finding]:
    """Take the steps that `run` takes. An engine that has the devices already is asked instead."""
    try:
        saved = SavedChanges(state_dir(), profile).read()
    except PadgateError as error:
        saved = {}
        yield Finding("engine", "warn", f"{error}; the next start sets it aside, and is disarmed")
    try:
        settings = schema.changed(profile, saved | MOCK_LINE | {"gate.armed": False})
        if not running:
            hold_line(profile.line).close()
            Server(default_socket()).close()
        if running and not running.virtual and not profile.virtual:
            status, verdict = running, f"it is running board {running.board!r}"
        else:
            with launched(settings) as socket, Client(socket) as client:
                time.sleep(TRIAL_S)
                status, verdict = client.status(), "it starts, and every input delivers"
    except PadgateError as error:
        yield Finding("engine", "fail", str(error))
        return
    devices = layout.devices(profile)
    faults = [alarm.text for alarm in status.alarms if alarm.active and alarm.key in devices]
    yield from findings("engine", [("fail", text) for text in faults], verdict)
    for note in status.notes:
        if note not in status.gate.warnings.values() and (status is running or "mock pin" not in note):
            yield Finding("engine", "warn", note)


def _try_load(profile: Settings, running: Status | None) -> list[Finding]:
    """The profile's inputs get a simulated patient, so that every detector works with no one on the pad."""
    if running and running.armed:
        return [Finding("load", "warn", "not tried, as it could delay the armed engine; disarm first")]
    twin = msgspec.structs.replace(profile, virtual=VirtualSettings(heart_rate_bpm=LOAD_RATE_BPM))
    try:
        return [judge_load(measure(schema.changed(twin, MOCK_LINE), LOAD_S))]
    except PadgateError as error:
        return [Finding("load", "fail", f"the engine did not bear it: {error}")]


def judge_load(timing: Timing) -> Finding:
    used, late = timing.cpu_percent, timing.over_bound
    figures = (
        f"{used:.0f}% of a core, {max(0.0, 100 - used):.0f}% to spare; "
        f"{late} of {timing.pulses} pulses were late"
    )
    fix = "stop other programs, fit fewer inputs, or use a faster board"
    if used >= FULL_PERCENT or 2 * late >= timing.pulses:
        return Finding("load", "fail", f"this board does not keep up: {figures}; {fix}")
    if used >= TIGHT_PERCENT or late:
        return Finding("load", "warn", f"this board barely keeps up: {figures}; {fix}")
    return Finding("load", "ok", f"this board keeps up: {figures}")
