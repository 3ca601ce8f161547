"""What `padgate doctor` does: it inspects the machine, tries the engine on it, and then loads it."""

import errno
import os
import re
import resource
import shutil
import subprocess
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from stat import S_IWGRP, S_IWOTH, S_IWUSR
from typing import Literal

import msgspec
from msgspec import Struct

from edge import compiled, schema
from edge.bench.timing import Timing, measure
from edge.engine import layout
from edge.engine.client import Client
from edge.engine.launch import launched
from edge.engine.places import default_socket, hold_line, recordings_dir, state_dir
from edge.engine.server import Server
from edge.engine.settings import Settings
from edge.engine.store import SavedChanges
from edge.errors import EngineError, HardwareError, PadgateError
from edge.hardware import realtime
from edge.hardware.adc import SHORT_CHECKS, VERIFY_EVERY_S
from edge.hardware.ads1x15 import Bus, LinuxBus
from edge.hardware.cards import list_cards, match_card, misset_controls
from edge.hardware.gpio import find_chip, lgpio_pins
from edge.hardware.serial_line import port_problem
from edge.hardware.settings import AdcSettings, LineSettings, SoundSettings, VirtualSettings
from edge.hardware.sound import find_card, portaudio
from edge.messages import Status

TRIAL_S = (SHORT_CHECKS + 1) * VERIFY_EVERY_S  # a slow bus is the last fault to show
LOAD_S, LOAD_RATE_BPM = 5.0, 120.0
# A load under half of one core leaves a twofold margin. The kernel stops real-time work at 95%.
TIGHT_PERCENT, FULL_PERCENT = 50.0, 90.0
MOCK_LINE = {"line.backend": "mock", "line.mock_log": None}  # no trial may reach a scanner
BUS_HZ = 400_000
LOW_DISK_BYTES = 2**30  # about a day of recording
CONFIG_TXT = "add {} to /boot/firmware/config.txt and reboot"
# The files that each group gives access to.
GROUPS = {"audio": "dev/snd/pcm*c", "i2c": "dev/i2c-*", "gpio": "dev/gpiochip*", "padgate": "run/padgate"}
# The firmware's flags: bit n is now, and bit n + 16 since the boot.
THROTTLING = {
    0: "under-voltage {}; use the official power supply",
    2: "throttling {}; fit a heat sink or fan",
}
Level = Literal["ok", "warn", "fail"]


class Finding(Struct, frozen=True):
    check: str
    level: Level
    text: str  # it includes the fix, unless the level is ok


def findings(check: str, problems: Sequence[tuple[Level, str]], if_none: str) -> list[Finding]:
    return [Finding(check, level, text) for level, text in problems] or [Finding(check, "ok", if_none)]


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


def _barred_folders(state: Path) -> Iterator[Path]:
    """The folders within `state` that its owner, who is the service's user, may not write."""
    for folder in (Path(top, name) for top, names, _ in os.walk(state) for name in (".", *names)):
        owner, it = state.stat(), folder.stat()
        group_bit = S_IWGRP if it.st_gid == owner.st_gid else S_IWOTH
        if not it.st_mode & (S_IWUSR if it.st_uid == owner.st_uid else group_bit):
            yield folder


class Doctor:
    """Looks for what would stop or delay the box, and changes nothing."""

    def __init__(self, root: Path = Path("/"), open_bus: Callable[[int, Path], Bus] = LinuxBus) -> None:
        self._root, self._open_bus = root, open_bus

    def sound(self, sound: SoundSettings) -> Iterator[Finding]:
        try:
            library, card = portaudio(), match_card(sound.device, list_cards(self._root))
            name = card.name if card else library.query_devices()[find_card(library, sound)]["name"]
        except HardwareError as error:
            yield Finding("card", "fail", str(error))
            return
        yield Finding("card", "ok", name)
        try:
            if not card:
                raise HardwareError(
                    f"{name} is behind a sound server, which adds delay; name the card itself"
                )
            wrong = misset_controls(card, "pad" in sound.inputs)
        except HardwareError as error:
            yield Finding("mixer", "warn", str(error))
            return
        fine = "the input, its gain and its switches are right"
        yield from findings(
            "mixer", [("fail" if it.mutes else "warn", it.advice(card)) for it in wrong], fine
        )

    def chips(self, chips: Sequence[AdcSettings], in_use: bool = False) -> Iterator[Finding]:
        """Chips that an engine is reading are left alone, since a full bus would never give them a turn."""
        for number in sorted({adc.bus for adc in chips}):
            try:
                bus = self._open_bus(number, self._root)
            except HardwareError as error:
                yield Finding("bus", "fail", str(error))
                continue
            speed_hz = int.from_bytes(self._read(f"sys/bus/i2c/devices/i2c-{number}/of_node/clock-frequency"))
            text = f"I2C bus {number} runs at {f'{speed_hz // 1000} kHz' if speed_hz else 'an unknown speed'}"
            fix = CONFIG_TXT.format(f"dtparam=i2c_arm_baudrate={BUS_HZ}")
            yield from findings("bus", [("warn", f"{text}; {fix}")] if speed_hz < BUS_HZ else [], text)
            with closing(bus):
                for adc in (adc for adc in chips if adc.bus == number and not in_use):
                    try:
                        bus.read(adc.address, 2)  # a plain read leaves a running chip as it is
                        yield Finding("chip", "ok", f"{adc.label} answers")
                    except OSError:
                        yield Finding("chip", "fail", adc.absent)

    def gpio(self, line: LineSettings, engines_pins: Collection[int] = ()) -> Iterator[Finding]:
        """No pin is claimed for this check. The pins that a running engine holds are not reported."""
        import gpiod

        try:
            path = find_chip(line.chip, self._root)
            lgpio_pins(line.chip).close()
        except HardwareError as error:
            yield Finding("gpio", "fail", str(error))
        else:
            with gpiod.Chip(str(path)) as chip:
                pins = [chip.get_line_info(pin) for pin in line.pins if pin not in engines_pins]
            held = [
                f"GPIO{it.offset} is held by {it.consumer!r}; stop that program" for it in pins if it.used
            ]
            yield from findings("gpio", [("fail", text) for text in held], str(path))
        if b"persist_gpio_outputs=n" not in self._read("proc/cmdline"):
            fix = CONFIG_TXT.format("dtparam=strict_gpiod")
            yield Finding("gpio", "warn", f"a killed engine would leave the line as it was; {fix}")

    def port(self, line: LineSettings, polarity: str) -> list[Finding]:
        """It does not open the port, because that could make a pulse."""
        path, problems = Path(str(line.port)), list[tuple[Level, str]]()
        if not (path.is_char_device() and os.access(path, os.R_OK | os.W_OK)):
            code = errno.EACCES if path.is_char_device() else errno.ENOENT
            others = ", ".join(map(str, sorted(self._root.glob("dev/serial/by-id/*")))) or "none"
            problems.append(("fail", f"{port_problem(line.port, code)} (USB ports found: {others})"))
        if any(self._read(name) == b"ModemManager\n" for name in self._root.glob("proc/[0-9]*/comm")):
            fix = "run sudo systemctl disable --now ModemManager"
            problems.append(("warn", f"ModemManager probes each new port, which makes pulses; {fix}"))
        if line.opening_pulses(polarity):
            fix = "start padgate before you start the scan"
            problems.append(("warn", f"the first start after plugging in makes one short pulse; {fix}"))
        return findings("port", problems, line.label)

    def permissions(self, groups: Sequence[str]) -> list[Finding]:
        paths = {group: list(self._root.glob(GROUPS[group])) for group in groups}
        barred = [
            name for name, its in paths.items() if its and not any(os.access(it, os.R_OK) for it in its)
        ]
        fix = f"run sudo usermod -aG {','.join(barred)} $USER, and log in again"
        text = f"this user is barred from devices; {fix}"
        return findings("permissions", [("fail", text)] if barred else [], "this user may use the devices")

    def limits(self) -> Finding:
        priority = resource.getrlimit(resource.RLIMIT_RTPRIO)[0]
        prompt = os.geteuid() == 0 or priority >= realtime.LINE_PRIORITY or priority == resource.RLIM_INFINITY
        if prompt and realtime.may_lock_memory():
            return Finding("real-time", "ok", "SCHED_FIFO and locked memory are allowed")
        fix = f"give it rtprio {realtime.LINE_PRIORITY} and memlock unlimited in /etc/security/limits.d"
        if (self._root / "etc/security/limits.d/padgate.conf").exists():
            fix = "the service has its own limits; for runs by hand, join the group padgate"
        lack = "locked memory" if prompt else "SCHED_FIFO"
        return Finding("real-time", "warn", f"this user may not have {lack}; {fix}")

    def throttling(self) -> list[Finding]:
        """Only a Raspberry Pi has `vcgencmd`, so other machines give no finding."""
        if not shutil.which("vcgencmd"):
            return []
        answer = subprocess.run(
            ["timeout", "5", "vcgencmd", "get_throttled"], capture_output=True, text=True
        ).stdout
        if not (said := re.search(r"throttled=(0x[0-9a-f]+)", answer)):
            return [Finding("throttling", "warn", "it cannot be read; join the group video")]
        bits = {text: int(said[1], 16) >> bit & 0x10001 for bit, text in THROTTLING.items()}
        found = [text.format("now" if bit & 1 else "since the boot") for text, bit in bits.items() if bit]
        return findings("throttling", [("warn", text) for text in found], "none since the boot")

    def disk(self, folder: Path, state: Path) -> Finding:
        existing = next(path for path in (folder, *folder.absolute().parents) if os.access(path, os.F_OK))
        if not (existing.is_dir() and os.access(existing, os.W_OK)):
            fix = "check its rights, or set engine.recordings"
            return Finding("disk", "fail", f"{existing} cannot be written; {fix}")
        if barred := next(_barred_folders(state), None):
            fix = f"run sudo chgrp -R --reference={state} {state} && sudo chmod -R g+rwX {state}"
            return Finding("disk", "fail", f"the engine cannot write {barred}; {fix}")
        free = shutil.disk_usage(existing).free
        text = f"{free / 2**30:.1f} GB are free for {folder}"
        if free < LOW_DISK_BYTES:
            return Finding("disk", "warn", f"only {text}; move old recordings off the box")
        return Finding("disk", "ok", text)

    def _read(self, name: str | Path) -> bytes:
        with suppress(OSError):
            return (self._root / name).read_bytes()
        return b""
