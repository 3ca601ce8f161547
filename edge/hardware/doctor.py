"""Looks the machine over for what would stop or delay the box. It changes nothing."""

import os
import re
import resource
import shutil
import stat
import subprocess
import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Literal

from msgspec import Struct

from edge.errors import HardwareError
from edge.hardware import realtime
from edge.hardware.cards import Card, list_cards, match_card, misset_controls
from edge.hardware.gpio import find_chip, lgpio_pins
from edge.hardware.i2c import Bus, LinuxBus
from edge.hardware.settings import AdcSettings, LineSettings, SoundSettings
from edge.hardware.sound import find_card, portaudio

BUS_HZ = 400_000
LOW_DISK_BYTES = 2**30  # about a day of recording
CONFIG_TXT = "add {} to /boot/firmware/config.txt and reboot"
# The firmware's flags: bit n is now, and bit n + 16 since the boot.
THROTTLING = (
    (0, "under-voltage", "use the official power supply"),
    (2, "throttling", "fit a heat sink or fan"),
)


class Finding(Struct, frozen=True):
    check: str
    level: Literal["ok", "warn", "fail"]
    text: str  # unless ok, with the fix


def output_of(*command: str) -> str | None:
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=5, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None


def line_pins(line: LineSettings) -> list[int]:
    return [pin for pin in (line.pin, line.led_pin, line.button_pin, line.sync_pin) if pin is not None]


def _holders(chip_path: Path, pins: Sequence[int]) -> dict[int, str]:
    import gpiod

    with gpiod.Chip(str(chip_path)) as chip:
        return {it.offset: it.consumer for it in map(chip.get_line_info, pins) if it.used}


def _barred_folders(state: Path) -> list[Path]:
    """The folders within `state` that its owner, who is the service's user, may not write."""
    if not state.is_dir():
        return []
    owner, barred = state.stat(), []
    for folder in (state, *(Path(top, name) for top, names, _ in os.walk(state) for name in names)):
        it = folder.stat()
        group_bit = stat.S_IWGRP if it.st_gid == owner.st_gid else stat.S_IWOTH
        if not it.st_mode & (stat.S_IWUSR if it.st_uid == owner.st_uid else group_bit):
            barred.append(folder)
    return barred


class Doctor:
    def __init__(self, root: Path = Path("/"), open_bus: Callable[[int, Path], Bus] = LinuxBus) -> None:
        self._root, self._open_bus = root, open_bus

    def sound(self, sound: SoundSettings) -> Iterator[Finding]:
        try:
            # PortAudio leaves out a card that the engine has open, so it is asked only for other inputs.
            library, card = portaudio(), match_card(sound.device, list_cards(self._root))
            name = card.name if card else library.query_devices()[find_card(library, sound)]["name"]
        except HardwareError as error:
            yield Finding("card", "fail", str(error))
            return
        yield Finding("card", "ok", name)
        if card:
            yield from self._mixer(card, "pad" in sound.inputs)
        else:
            yield Finding(
                "mixer", "warn", f"{name} is behind a sound server, which adds delay; name the card itself"
            )

    def _mixer(self, card: Card, has_pad: bool) -> Iterator[Finding]:
        try:
            wrong = misset_controls(card, has_pad)
        except HardwareError as error:
            yield Finding("mixer", "warn", str(error))
            return
        yield from (Finding("mixer", "fail" if it.mutes else "warn", it.advice(card)) for it in wrong)
        if not wrong:
            yield Finding("mixer", "ok", "the input, its gain and its switches are right")

    def chips(self, chips: Sequence[AdcSettings], in_use: bool = False) -> Iterator[Finding]:
        """While an engine reads them they are left alone: on a full bus, a read would never get its turn."""
        for number in sorted({adc.bus for adc in chips}):
            try:
                bus = self._open_bus(number, self._root)
            except HardwareError as error:
                yield Finding("bus", "fail", str(error))
                continue
            speed_hz = int.from_bytes(
                self._bytes(f"sys/bus/i2c/devices/i2c-{number}/of_node/clock-frequency")
            )
            text = f"I2C bus {number} runs at {f'{speed_hz // 1000} kHz' if speed_hz else 'an unknown speed'}"
            fix = CONFIG_TXT.format(f"dtparam=i2c_arm_baudrate={BUS_HZ}")
            yield (
                Finding("bus", "ok", text) if speed_hz >= BUS_HZ else Finding("bus", "warn", f"{text}; {fix}")
            )
            with closing(bus):
                for adc in (adc for adc in chips if adc.bus == number and not in_use):
                    try:
                        bus.read(adc.address, 2)  # a plain read leaves a running chip as it is
                    except OSError:
                        yield Finding("chip", "fail", adc.absent)
                    else:
                        yield Finding("chip", "ok", f"{adc.label} answers")

    def gpio(self, line: LineSettings, engines_pins: Collection[int | None] = ()) -> Iterator[Finding]:
        """It claims no pin. Those of a running engine are rightly held."""
        try:
            path = find_chip(line.chip, self._root)
            lgpio_pins(line.chip).close()
        except HardwareError as error:
            yield Finding("gpio", "fail", str(error))
        else:
            held = _holders(path, [pin for pin in line_pins(line) if pin not in engines_pins])
            for pin, holder in held.items():
                yield Finding("gpio", "fail", f"GPIO{pin} is held by {holder!r}; stop that program")
            if not held:
                yield Finding("gpio", "ok", str(path))
        if "persist_gpio_outputs=n" not in self._text("proc/cmdline"):
            fix = CONFIG_TXT.format("dtparam=strict_gpiod")
            yield Finding("gpio", "warn", f"a killed engine would leave the line as it was; {fix}")

    def permissions(self) -> Iterator[Finding]:
        devices = {
            "audio": "dev/snd/pcm*c",
            "i2c": "dev/i2c-*",
            "gpio": "dev/gpiochip*",
            "padgate": "run/padgate",
        }
        barred = [
            group
            for group, pattern in devices.items()
            if (paths := list(self._root.glob(pattern)))
            and not any(os.access(path, os.R_OK) for path in paths)
        ]
        if barred:
            fix = f"run sudo usermod -aG {','.join(barred)} $USER, and log in again"
            yield Finding("permissions", "fail", f"this user is barred from devices; {fix}")
        else:
            yield Finding("permissions", "ok", "this user may use the devices that exist")

    def limits(self) -> Iterator[Finding]:
        priority = resource.getrlimit(resource.RLIMIT_RTPRIO)[0] if sys.platform == "linux" else 0
        prompt = os.geteuid() == 0 or priority >= realtime.LOOP_PRIORITY or priority == resource.RLIM_INFINITY
        if prompt and realtime.may_lock_memory():
            yield Finding("real-time", "ok", "SCHED_FIFO and locked memory are allowed")
        else:
            lack = "locked memory" if prompt else "SCHED_FIFO"
            fix = "the service has its own limits; for runs by hand, join the group padgate"
            yield Finding("real-time", "warn", f"this user may not have {lack}; {fix}")

    def throttling(self) -> Iterator[Finding]:
        if not (said := re.search(r"throttled=(0x[0-9a-f]+)", output_of("vcgencmd", "get_throttled") or "")):
            yield Finding("throttling", "warn", "it cannot be read; on a Pi, join the group video")
            return
        flags = int(said[1], 16)
        found = [it for it in THROTTLING if flags >> it[0] & 0x10001]
        for bit, name, fix in found:
            yield Finding(
                "throttling", "warn", f"{name} {'now' if flags >> bit & 1 else 'since the boot'}; {fix}"
            )
        if not found:
            yield Finding("throttling", "ok", "none since the boot")

    def disk(self, folder: Path, state: Path) -> Iterator[Finding]:
        existing = next(path for path in (folder, *folder.absolute().parents) if os.access(path, os.F_OK))
        free = shutil.disk_usage(existing).free
        text = f"{free / 2**30:.1f} GB are free for {folder}"
        if not (existing.is_dir() and os.access(existing, os.W_OK)):
            yield Finding(
                "disk", "fail", f"{existing} cannot be written; check its rights, or set engine.recordings"
            )
        elif barred := _barred_folders(state):
            fix = f"run sudo chgrp -R --reference={state} {state} && sudo chmod -R g+rwX {state}"
            yield Finding("disk", "fail", f"the engine cannot write {barred[0]}; {fix}")
        elif free < LOW_DISK_BYTES:
            yield Finding("disk", "warn", f"only {text}; move old recordings off the box")
        else:
            yield Finding("disk", "ok", text)

    def _bytes(self, name: str) -> bytes:
        try:
            return (self._root / name).read_bytes()
        except OSError:
            return b""

    def _text(self, name: str) -> str:
        return self._bytes(name).decode(errors="replace")
