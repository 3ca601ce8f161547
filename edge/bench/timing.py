"""Measures a whole engine's timing and cost, beside the best that the machine can do in the same run."""

import json
import os
import select
import subprocess
import sys
import tempfile
import termios
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import median_low

import psutil
from gpiozero import OutputDevice
from msgspec import Struct
from msgspec.structs import astuple

from edge import messages as m
from edge import schema
from edge.bench.rigs import plain_gate
from edge.channels import BEAT_SOURCES
from edge.engine import layout
from edge.engine.client import Client
from edge.engine.launch import launched_child
from edge.engine.processes import start_module
from edge.engine.pulser import spread
from edge.engine.settings import Settings
from edge.errors import PadgateError
from edge.hardware import realtime
from edge.hardware.clock import SPIN_S, Clock
from edge.sim.devices.wire import Wire, mock_pins

INTERVAL_S = 0.0307  # the time between test pulses, which is no multiple of the loop's tick
LOCK_S = 12.0  # the measurement waits at most this long for the detectors to lock
TEST_SHARE = 0.2  # this share of the run goes to test pulses, so that there are enough edges for a p99
WIDEST_LATE_MS = 200.0  # the bound is lifted, so that the worst pulses count against the engine

STEPS_HZ = 3.7  # this is no divisor of the grid's rate, so the square wave meets the samples at every phase
STEPS_SHARE, LEAST_STEPS = 0.15, 8  # the square wave adds this share to the run, or at least so many steps


class Slack(Struct, frozen=True):
    p50: float
    least: float


class Timing(Struct, frozen=True):
    board: str
    virtual: bool
    seconds: float
    busy: bool
    pulses: int
    beat_pulses: int  # the rest were test pulses
    over_bound: int  # so many pulses would have been dropped at the profile's engine.late_ms
    edge_error_us: m.Spread | None
    beat_edge_error_us: m.Spread | None
    floor_error_us: m.Spread | None
    latency_ms: m.Spread | None  # the set latency plus the edge's error, on beats
    latency_by_input_ms: dict[str, m.Spread | None]  # `adc` and `sound`
    cpu_percent: float  # of one core: the loop and its capture processes
    cpu_percent_by_process: dict[str, float]
    rss_mb: float  # of the same processes, shared libraries counted in each
    start_s: float
    notes: tuple[str, ...]
    slack_by_input_ms: dict[str, Slack | None] = {}  # from knowing of a beat to its deadline
    step_to_edge_ms: m.Spread | None = None  # from a voltage step at a virtual ECG input
    loop_step_us: m.Spread | None = None  # the worst `step_us` of any status


def measure(profile: Settings, seconds: float, busy: bool = False, steps: bool = False) -> Timing:
    """With `steps`, a square wave is timed through a virtual ECG input after the other figures are taken."""
    infos = [info for info in layout.stream_infos(profile) if info.channels[0] in BEAT_SOURCES]
    inputs = {("sound" if info.device == layout.SOUND else "adc"): info for info in reversed(infos)}
    with ExitStack() as stack:
        enter = stack.enter_context
        folder = enter(tempfile.TemporaryDirectory(prefix="padgate-"))
        plain = {"gate.armed": False, "gate.width_ms": 10}
        lenient = {"engine.late_ms": WIDEST_LATE_MS, "engine.recordings": folder}
        began = time.monotonic()
        child = enter(launched_child(schema.changed(profile, plain | lenient)))
        start_s = time.monotonic() - began
        loop = psutil.Process(child.pid)
        processes = {"loop": loop} | {f"capture {n}": it for n, it in enumerate(loop.children(), 1)}
        client = enter(Client(child.socket))
        client.ask(m.Record(True))
        console = enter(_console(child.socket))
        while client.status().time_s < LOCK_S and any(
            h.state != "locked" for h in client.status().sources.values()
        ):
            time.sleep(0.25)
        for _ in range(busy * (os.cpu_count() or 1)):
            enter(_ended(subprocess.Popen([sys.executable, "-c", _BUSY, str(seconds + 10)])))
        words = ["--realtime"] * profile.engine.realtime
        floor = enter(_ended(start_module(__name__, *words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)))
        before, began = {name: _cpu_s(it) for name, it in processes.items()}, time.monotonic()
        client.ask(m.Subscribe(("status", "events")))
        heard: list[m.Telemetry] = []
        for info in inputs.values():
            client.ask(m.Set({"gate.source": info.channels[0], "gate.armed": True}))
            heard += _listen(client, (1 - TEST_SHARE) * seconds / len(inputs))
        client.ask(m.Disarm())
        client.ask(m.TestPulses(100_000, INTERVAL_S * 1e3))
        heard += _listen(client, TEST_SHARE * seconds)
        elapsed_s = time.monotonic() - began
        cpu = {
            name: round(100 * (_cpu_s(it) - before[name]) / elapsed_s, 1) for name, it in processes.items()
        }
        rss_mb = sum(process.memory_info().rss for process in processes.values()) / 1e6
        status = client.status()
        floor_us = json.loads(floor.communicate()[0])
        sent = [it for it in heard if isinstance(it, m.Triggered)]
        delays_ms: list[float] = []
        if steps and profile.virtual and any("ecg" in adc.inputs for adc in profile.adc):
            delays_ms = _time_steps(client, max(LEAST_STEPS, round(STEPS_SHARE * seconds * STEPS_HZ)), heard)
        absent = ["The console ended early."] * (console.poll() is not None)

    triggers = [it.trigger for it in sent]
    errors_us = [
        (it.source, round(1e6 * (it.edge_s - it.pulse_s), 1)) for it in triggers if it.edge_s is not None
    ]
    steps_us = [astuple(it.step_us) for it in heard if isinstance(it, m.Status) and it.step_us]
    beats_us = [us for source, us in errors_us if source != "test"]
    latencies_ms = {
        name: [round(info.latency_ms + us / 1e3, 3) for source, us in errors_us if source == info.channels[0]]
        for name, info in inputs.items()
    }
    return Timing(
        board=profile.name,
        virtual=status.virtual,
        seconds=seconds,
        busy=busy,
        pulses=len(errors_us),
        beat_pulses=len(beats_us),
        over_bound=sum(us > 1e3 * profile.engine.late_ms for _, us in errors_us)
        + sum(it.reason == "late" for it in triggers),
        edge_error_us=spread(us for _, us in errors_us),
        beat_edge_error_us=spread(beats_us),
        floor_error_us=spread(round(us, 1) for us in floor_us),
        latency_ms=spread(ms for values in latencies_ms.values() for ms in values),
        latency_by_input_ms={name: spread(values) for name, values in latencies_ms.items()},
        cpu_percent=round(sum(cpu.values()), 1),
        cpu_percent_by_process=cpu,
        rss_mb=round(rss_mb, 1),
        start_s=round(start_s, 2),
        notes=(*status.notes, *(alarm.text for alarm in status.alarms), *absent),
        slack_by_input_ms={name: _slack(sent, info.channels[0]) for name, info in inputs.items()},
        step_to_edge_ms=spread(delays_ms),
        loop_step_us=m.Spread(*map(max, zip(*steps_us, strict=True))) if steps_us else None,
    )


def _slack(sent: list[m.Triggered], source: str) -> Slack | None:
    slacks_ms = [it.slack_ms for it in sent if it.trigger.source == source and it.slack_ms is not None]
    return Slack(median_low(slacks_ms), min(slacks_ms)) if slacks_ms else None


def _time_steps(client: Client, count: int, heard: list[m.Telemetry]) -> list[float]:
    """The delays from the wave's steps to their pulses. The wave rises at each multiple of its period."""
    client.ask(m.Set({"virtual.generator_hz": STEPS_HZ, "gate.armed": False}))
    heard += _listen(client, 0.5)  # the wave needs a moment to reach the input
    client.ask(m.Set(plain_gate("ecg", generator=True) | {"gate.armed": True}))
    end, delays_ms = time.monotonic() + LOCK_S + count / STEPS_HZ, list[float]()
    while len(delays_ms) < count and time.monotonic() < end:
        heard.append(message := client.receive())
        if isinstance(message, m.Triggered) and message.trigger.source == "ecg" and message.trigger.edge_s:
            delays_ms.append(round(1e3 * (message.trigger.edge_s % (1 / STEPS_HZ)), 3))
    return delays_ms


_BUSY = "import sys, time\nend = time.monotonic() + float(sys.argv[1])\nwhile time.monotonic() < end: pass"


def _listen(client: Client, seconds: float) -> list[m.Telemetry]:
    end, heard = time.monotonic() + seconds, []
    while time.monotonic() < end:
        heard.append(client.receive())
    return heard


@contextmanager
def _ended(process: "subprocess.Popen[bytes]") -> Iterator["subprocess.Popen[bytes]"]:
    with process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def _console(socket: Path) -> Iterator["subprocess.Popen[bytes]"]:
    """The real console, on a terminal that no one looks at."""
    ours, its = os.openpty()
    termios.tcsetwinsize(its, (40, 120))

    def drain() -> None:
        with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as screen:
            while screen.read(65536):
                pass

    threading.Thread(target=drain, daemon=True).start()
    terminal = {"stdin": its, "stdout": its, "stderr": its, "env": os.environ | {"TERM": "xterm-256color"}}
    with _ended(
        start_module("edge", "monitor", "--socket", str(socket), start_new_session=True, **terminal)
    ) as process:
        os.close(its)
        yield process


def _cpu_s(process: psutil.Process) -> float:
    try:
        times = process.cpu_times()
    except psutil.NoSuchProcess:
        raise PadgateError("a device failed during the run; `padgate doctor` finds the cause") from None
    return times.user + times.system


def _floor() -> None:
    """The machine's best: a bare loop that sleeps, spins and switches as the engine does, at its priority.

    It runs until standard input closes, and then prints each edge's error in microseconds as JSON.
    """
    clock = Clock()
    pin = OutputDevice(17, pin_factory=mock_pins(17, Wire.create(), clock))
    if "--realtime" in sys.argv:
        realtime.lock_memory()
        realtime.promote_thread(realtime.LOOP_PRIORITY)
    errors_us: list[float] = []
    while not select.select([sys.stdin], [], [], 0)[0]:
        due_s = (len(errors_us) + 1) * INTERVAL_S
        clock.sleep_until(due_s - SPIN_S)
        pin.off()
        clock.spin_until(due_s)
        pin.on()
        errors_us.append((clock.now() - due_s) * 1e6)
    print(json.dumps(errors_us))


if __name__ == "__main__":
    _floor()
