"""Simulated signals and recordings for the tests."""

from functools import cache

import numpy as np
from msgspec import json, to_builtins

from edge import messages as m
from edge import schema
from edge.channels import Stream
from edge.detect.events import Beat
from edge.engine.settings import Settings
from edge.formats.padgate import MESSAGE, RecordingWriter, pack
from edge.formats.record import Channel, Note
from edge.formats.registry import write_channels
from edge.gate.events import GateStatus
from edge.hardware.settings import VirtualSettings
from edge.pipeline import Pipeline
from edge.sim.world import World

STREAMS = (Stream(("ecg",), 500.0, 0.003), Stream(("ppg",), 125.0, 0.02))
STEP_S = 0.04  # whole rows of every stream


def world():
    return World(VirtualSettings(seed=3, scanner=False))


@cache
def signal(name, rate_hz, seconds):
    return world().feed([name], rate_hz).read(round(seconds * rate_hz))[:, 0]


def save(path, names=("ecg",), rate_hz=250, seconds=30, marked=False):
    beats = [Note(time_s, "beat") for time_s in world().beats(0, seconds)] if marked else []
    write_channels(path, [Channel.of(name, rate_hz, signal(name, rate_hz, seconds)) for name in names], beats)
    return path


def status(streams=STREAMS, settings=None):
    infos = [m.StreamInfo(s.channels, s.rate_hz, 1e3 * s.latency_s, 0.0, "test", "V") for s in streams]
    plain = to_builtins(settings or Settings())
    started = "2030-01-02T03:04:05+00:00"
    return m.Status(0, started, "test", True, "ready", False, "", GateStatus("ecg"), {}, tuple(infos), plain)


def samples(stream, row, rows):
    return m.Samples(stream.channels, stream.rate_hz, row / stream.rate_hz, np.asarray(rows, "<f4").tobytes())


def run_live(path, seconds, streams=STREAMS, script=None, from_s=0.0):
    """Steers a pipeline as the engine does, and records it. `script` has (kind, detail) by whole second."""
    settings = schema.changed(Settings(), {"gate.source": streams[0].name, "gate.armed": True})
    pipeline, script = Pipeline(streams, settings.gate, settings.detect), script or {}
    data = {s: world().feed(s.channels, s.rate_hz).read(round(seconds * s.rate_hz)) for s in streams}
    with RecordingWriter(path, status(streams, settings)) as writer:
        for step in range(round(seconds / STEP_S)):
            now_s, told, blocks = round(step * STEP_S, 6), [], {}
            rows = {s.name: round(now_s * s.rate_hz) for s in streams}
            kind, detail = script.get(now_s, ("", None))
            if kind == "settings":
                settings = schema.changed(settings, detail)
                pipeline.configure(settings.gate, settings.detect)
                told.append(m.Event(now_s, kind, values=detail, rows=rows))
            elif kind == "relearn" and detail == "restart":
                pipeline = Pipeline(streams, settings.gate, settings.detect, rows)
                pipeline.gate.phase.resume()
            elif kind in ("relearn", "new_patient"):
                getattr(pipeline, kind)()
            if kind not in ("", "settings", "samples"):
                told.append(m.Event(now_s, kind, detail or "", rows={} if kind == "sync" else rows))
            for s in streams:
                block = data[s][rows[s.name] : round((now_s + STEP_S) * s.rate_hz)].astype(np.float32)
                if kind == "samples":
                    block[:] = detail
                blocks[s.name] = block.tolist()
                told.append(samples(s, rows[s.name], block))
            told += [m.BeatFound(event) for event in pipeline.feed(blocks) if isinstance(event, Beat)]
            for trigger in pipeline.gate.release_before(now_s + STEP_S):
                told.append(m.Triggered(trigger))
            for message in told if now_s >= from_s else ():
                if isinstance(message, m.Event) and message.kind == "new_patient":
                    writer.flush()  # an older padgate went on in the same file
                    writer._write(pack(MESSAGE, json.encode(message)))
                else:
                    writer.add(message)
            if step % 25 == 0:
                writer.flush()
    return path


def brainvision(folder, markers=(), kind="INT_16", orientation="MULTIPLEXED"):
    """Its ECG counts from 0 to 499.5 µV, at 250 Hz."""
    rows = np.column_stack((np.zeros(1000), np.arange(1000))).astype("<i2" if kind == "INT_16" else "<f4")
    (rows if orientation == "MULTIPLEXED" else rows.T).tofile(folder / "eeg.eeg")
    lines = ["New Segment,,1,1,0,20300101120000000000", "SyncStatus,Sync On,5,1,0", *markers]
    entries = "".join(f"Mk{n}={line}\n" for n, line in enumerate(lines, 1))
    (folder / "eeg.vmrk").write_text(f"Brain Vision Data Exchange Marker File\n[Marker Infos]\n{entries}")
    (folder / "eeg.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=Elsewhere.eeg\n"
        f"MarkerFile=Elsewhere.vmrk\nDataFormat=BINARY\n; a remark\nDataOrientation={orientation}\n"
        f"NumberOfChannels=2\nSamplingInterval=4000\n[Binary Infos]\nBinaryFormat={kind}\n"
        "[Channel Infos]\nCh1=Fp1,,\nCh2=ECG,,0.5,µV\n[Coordinates]\nCh1=1,-90,-72\nCh2=0,0,0\n",
        encoding="cp1252",
        newline="\r\n",
    )
    return folder / "eeg.vhdr"
