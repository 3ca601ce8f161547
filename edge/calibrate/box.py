"""The box under measurement, which is a running engine or a profile, and the prompts to its operator."""

import signal
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from edge import messages as m
from edge import schema
from edge.calibrate.capture import Listener, Measurement
from edge.engine import layout
from edge.engine.client import Client
from edge.engine.launch import launched
from edge.engine.settings import Settings
from edge.errors import EngineError, PadgateError, SettingsError
from edge.files import printable
from edge.hardware.clock import BUCKET_S, SLOPE_BUCKETS

SERIAL_NUMBER = Path("/proc/device-tree/serial-number")  # a Raspberry Pi's
WARM_S = 3 + SLOPE_BUCKETS * BUCKET_S  # a younger engine may not know its card's drift yet
QUIET_S = 0.6  # the silence before and after test pulses, which is longer than any path's latency
UNPLUG = "Unplug the scanner from the trigger output, and take every lead off the patient."


class Guide(NamedTuple):
    """Tells the operator what to do, on standard error, so that standard output holds the result alone."""

    wait: bool

    def say(self, text: str) -> None:
        print(printable(text), file=sys.stderr, flush=True)

    def ask(self, text: str) -> None:
        """Say it, and wait until it is done."""
        self.say(text + (" Then press Enter." if self.wait else ""))
        if self.wait and not sys.stdin.readline():
            raise PadgateError(
                "nobody answered the prompt; run this in a terminal, or give --yes once it is wired"
            )


class BoxUnderTest:
    """Without a `socket` the box is only a profile, and has no patient."""

    def __init__(self, settings: Settings | None = None, socket: Path | None = None) -> None:
        self.socket = socket
        self.patient = ""
        self.fiducials: dict[str, int] = {}  # see SourcePhase.fiducial
        if settings is None:
            self.ask(m.GetStatus())
        else:
            self.settings = settings

    def ask(self, request: m.Request) -> m.Status:
        with self._connect() as client:
            status = client.ask(request)
        self.settings = schema.build(Settings, status.settings, "the engine is of another padgate version")
        self.patient = status.patient
        self.fiducials = {name: phase.fiducial for name, phase in status.gate.phases.items()}
        return status

    @contextmanager
    def listen(self, keep_s: float = float("inf"), past_s: float = 0.0) -> Iterator[Listener]:
        with self._connect() as client:
            yield Listener(client, keep_s, past_s)

    def record(self, seconds: float, guide: Guide) -> Measurement:
        guide.say(f"Listening for {seconds:g} s.")
        with self.listen() as listener:
            listener.wait(seconds)
            return listener.capture()

    def _connect(self) -> Client:
        if self.socket is None:
            raise EngineError("this needs an engine; start `padgate run`")
        return Client(self.socket)

    def stream(self, channel: str) -> m.StreamInfo:
        fitted = self.settings.channels
        if channel not in fitted:
            fix = f"use one of {', '.join(fitted)}" if fitted else "fit it"
            raise SettingsError(f"board {self.settings.name!r} has no input {channel!r}; {fix}")
        return next(info for info in layout.stream_infos(self.settings) if channel in info.channels)

    def value(self, key: str) -> Any:
        table, _, name = key.partition(".")
        return getattr(getattr(self.settings, table), name)

    def line_cable(self, channel: str) -> str:
        """How the operator is to wire the trigger line to this input."""
        if self.settings.line.backend == "serial":
            return f"the trigger box's output through the divider to the {channel} input"
        way = "through the divider" if self.stream(channel).unit == "FS" else "through its filter"
        return f"the 3.3 V trigger pin, never the 5 V socket, {way} to the {channel} input"

    @property
    def hardware(self) -> dict[str, str]:
        """All that a calibration depends on, part by part."""
        settings = self.settings
        parts = {"computer": "virtual board" if settings.virtual else _serial_number()}
        if card := settings.sound:
            parts["sound"] = f"{card.device}, {card.rate_hz} Hz, {card.block_ms:g} ms blocks"
        for adc in settings.adc:
            parts |= {
                name: f"{layout.device_of(adc)} {pins}, {adc.rate_hz} Hz" for name, pins in adc.inputs.items()
            }
        latencies = (f"{info.channels[0]} {info.latency_ms:g} ms" for info in layout.stream_infos(settings))
        return parts | {"line": settings.line.label, "latency": ", ".join(latencies)}

    def need_disarmed(self) -> None:
        if self.ask(m.GetStatus()).armed:
            raise EngineError("the box is armed, and a scan may depend on it; run `padgate disarm` first")

    @contextmanager
    def borrowed(self, values: Mapping[str, Any]) -> Iterator[None]:
        """Change these settings for the block. Afterwards the engine is disarmed, and has its own again."""
        self.need_disarmed()
        own = {key: self.value(key) for key in values}
        with _exit_on_signals():
            try:
                self.ask(m.Set(dict(values)))
                yield
            finally:
                self.ask(m.Disarm())
                self.ask(m.TestPulses(0, 1000.0))
                self.ask(m.Set(own))

    def cable(self, channels: Sequence[str] = ()) -> dict[str, Any]:
        """The setting that plugs a loopback cable into a virtual board, if it has none."""
        if (virtual := self.settings.virtual) is None or virtual.loopback:
            return {}
        sound, chips = self.settings.sound, self.settings.adc
        firsts = [next(iter(device.inputs)) for device in (sound, *chips[:1]) if device]
        return {"virtual.loopback": list(channels) or firsts}

    def test_pulses(
        self, values: Mapping[str, Any], count: int, intervals_ms: Sequence[float]
    ) -> Measurement:
        """Send `count` pulses at each of the intervals in turn, and record the inputs meanwhile."""
        with self.borrowed(values), self.listen() as listener:
            listener.wait(max(QUIET_S, WARM_S - listener.status.time_s))
            goal = 0

            def all_sent() -> bool:
                return sum(trigger.source == "test" for trigger in listener.triggers) >= goal

            for interval_ms in intervals_ms:
                goal += count
                self.ask(m.TestPulses(count, interval_ms))
                listener.wait(count * interval_ms / 1e3 + 5, all_sent)
                listener.wait(interval_ms / 1e3)
            listener.wait(QUIET_S)
            capture = listener.capture()
        capture.triggers = [trigger for trigger in capture.triggers if trigger.source == "test"]
        return capture


@contextmanager
def started(settings: Settings) -> Iterator[BoxUnderTest]:
    """An engine of its own for the length of a command. It is disarmed, whatever the profile says."""
    with launched(schema.changed(settings, {"gate.armed": False})) as socket:
        yield BoxUnderTest(socket=socket)


def _serial_number() -> str:
    with suppress(OSError):
        return SERIAL_NUMBER.read_text(errors="replace").strip("\0\n")
    return "no serial number"


@contextmanager
def _exit_on_signals() -> Iterator[None]:
    """The engine saves its settings, so a closed terminal must not leave it with the borrowed ones."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGHUP):
                before = signal.signal(number, lambda got, _: sys.exit(128 + got))
                stack.callback(signal.signal, number, before)
        yield
