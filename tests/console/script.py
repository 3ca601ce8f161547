"""A scripted engine: a steady patient at 75 bpm, and a status that a test may change."""

import select
import socket
import threading
import time

import msgspec
import numpy as np
from msgspec.structs import replace

from edge import messages as m
from edge import schema
from edge.conditions import Condition, verdict_of
from edge.detect.events import Beat, Health
from edge.engine.settings import Settings
from edge.errors import PadgateError
from edge.gate.events import GateStatus, SourcePhase, Trigger

INTERVAL_S = 0.8
STEP_S = 0.05
DISARMED = [Condition("disarmed")]
STREAMS = {("pad", "pad_ref"): 500.0, ("ecg",): 500.0, ("ppg",): 125.0, ("resp",): 125.0}
TRACES = {("pad_clean",): 500.0, ("breath", "breath_window"): 25.0}
GATE = GateStatus(
    "pad",
    heart_rate_bpm=75.0,
    beats=412,
    pulses=398,
    withheld={"arrhythmia": 3, "disarmed": 11},
    withheld_armed={"arrhythmia": 3},
    missed=2,
    intervals_s=tuple(INTERVAL_S + 0.03 * np.sin(np.arange(28) * 1.1).item(n) for n in range(28)),
    rhythm="regular",
    breath_rate_bpm=15.0,
    efficiency=0.97,
    found=0.98,
    phases={"pad": SourcePhase("measured", 214.0, 12.0)},
    pulse_ms=214.0,
    pulse_spread_ms=12.0,
    offsets_ms={"ecg": 0.0, "pad": 214.0, "ppg": 305.0},
    agreement={"ecg": 0.99, "ppg": 0.94},
)


def status(gate_settings=None, conditions=(), **changes):
    settings = schema.changed(Settings(), {f"gate.{k}": v for k, v in (gate_settings or {}).items()})
    standing = m.Status(
        time_s=20.0,
        started="2026-01-05T09:00:00+00:00",
        board="virtual",
        virtual=True,
        state="triggering",
        armed=True,
        patient="first",
        gate=GATE,
        sources={
            "pad": Health("pad", 0.0, "locked", 0.96, attenuation_db=23.2),
            "ecg": Health("ecg", 0.0, "locked", 0.99),
            "ppg": Health("ppg", 0.0, "locked", 0.88),
        },
        streams=tuple(
            m.StreamInfo(names, rate_hz, 3.0, 1.0, "script", "FS" if "pad" in names else "V")
            for names, rate_hz in STREAMS.items()
        ),
        settings=msgspec.to_builtins(settings),
        edge_error_us=m.Spread(20.0, 310.0, 940.0),
        latency_ms=m.Spread(3.02, 3.31, 3.94),
        verdict=verdict_of([*conditions, *DISARMED * (changes.get("armed") is False)]),
    )
    return replace(standing, **changes)


def samples(channels, rate_hz, start_s, rows):
    return m.Samples(channels, rate_hz, float(start_s), np.asarray(rows, "<f4").tobytes())


def wave(name, time_s):
    phase_s = (time_s + 0.2) % INTERVAL_S - 0.2  # from the nearest R

    def bump(at_s, width_s):
        return np.exp(-(((phase_s - at_s) / width_s) ** 2))

    breath = np.sin(np.pi / 2 * time_s)
    beat = 0.05 * bump(0.21, 0.12) * np.cos(40 * (phase_s - 0.21))
    whine = 0.1 * np.sin(230 * time_s) * (time_s % 10 < 6)
    return {
        "pad": lambda: beat + whine + 0.05 * breath,
        "pad_ref": lambda: whine,
        "pad_clean": lambda: beat,
        "ecg": lambda: 1.65 + 0.5 * bump(0, 0.012) - 0.1 * bump(0.03, 0.012) + 0.12 * bump(0.26, 0.06),
        "ppg": lambda: 1.4 + 0.6 * bump(0.33, 0.1),
        "resp": lambda: 1.65 + 0.5 * breath,
        "breath": lambda: breath,
        "breath_window": lambda: breath < -0.4,
    }[name]()


def telemetry(start_s, stop_s):
    """All that an engine would send for this stretch, but its status. Every ninth beat is withheld."""
    for channels, rate_hz in (STREAMS | TRACES).items():
        time_s = np.arange(round(start_s * rate_hz), round(stop_s * rate_hz)) / rate_hz
        yield samples(channels, rate_hz, time_s[0], np.column_stack([wave(c, time_s) for c in channels]))
    for n in range(int(start_s / INTERVAL_S), int(stop_s / INTERVAL_S) + 1):
        for source, lag_ms in GATE.offsets_ms.items():
            if start_s <= (at_s := n * INTERVAL_S + lag_ms / 1000) < stop_s:
                yield m.BeatFound(Beat(source, at_s, at_s, at_s, 0.9))
                if source == "pad":
                    yield m.Triggered(Trigger(source, at_s, at_s, at_s, "" if n % 9 else "arrhythmia"))


class ScriptedEngine:
    """Serves one listener at a time, and keeps the requests that it carried out."""

    def __init__(self, path, **changes):
        self.path, self.status, self.requests, self.silent = path, status(**changes), [], False
        self._server = socket.socket(socket.AF_UNIX)
        self._server.bind(str(path))
        self._server.listen()
        self._stopping = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join()
        self._server.close()
        self.path.unlink()

    def change(self, **changes):
        self.status = replace(self.status, **changes)

    def _serve(self):
        while not self._stopping:
            if select.select([self._server], [], [], STEP_S)[0]:
                with self._server.accept()[0] as peer:
                    try:
                        self._talk(peer)
                    except ConnectionError:
                        continue

    def _talk(self, peer):
        def send(messages):
            peer.sendall(b"".join(msgspec.json.encode(message) + b"\n" for message in messages))

        now_s, due, steps, subscribed = self.status.time_s, time.monotonic(), 0, False
        while not self._stopping:
            if select.select([peer], [], [], max(0.0, due - time.monotonic()))[0]:
                if not (data := peer.recv(m.MAX_REQUEST_BYTES)):
                    return
                for text in [] if self.silent else data.splitlines():
                    send(self._answer(msgspec.json.decode(text, type=m.Request), now_s))
                    subscribed = True
                continue
            due, steps = max(due + STEP_S, time.monotonic()), steps + 1
            if subscribed and not self.silent:
                send(telemetry(now_s, now_s := now_s + STEP_S))
                send([] if steps % 4 else [replace(self.status, time_s=now_s)])

    def _answer(self, request, now_s):
        past = []
        match request:
            case m.Subscribe(history_s=history_s):
                past = telemetry(max(0.0, now_s - history_s), now_s)
            case m.Arm():
                self.change(armed=True, state="triggering", verdict=verdict_of([]))
            case m.Disarm():
                self.change(armed=False, state="ready", verdict=verdict_of(DISARMED))
            case m.Record(on=on):
                self.change(recording="scan-1.padgate" if on else None)
            case m.Acknowledge():
                self.change(alarms=tuple(replace(a, seen=True) for a in self.status.alarms if a.active))
            case m.Set(values=values):
                try:
                    changed = schema.changed(schema.build(Settings, self.status.settings), values)
                except PadgateError as error:
                    return [m.Reply(error=str(error))]
                self.change(settings=msgspec.to_builtins(changed))
        if not isinstance(request, m.Subscribe):
            self.requests.append(request)
        return [m.Reply(status=replace(self.status, time_s=now_s)), *past]
