"""`padgate run` on a real PortAudio stream, fed by a PulseAudio server of the test's own."""

import ctypes.util
import os
import shutil
import signal
import subprocess

import numpy as np
import pytest
import wfdb
from scipy import signal as dsp

from tests.conftest import need
from tests.corpus import read_signals
from tests.engine.conftest import until

BOARD = '[sound]\ndevice = "padmic"\nlatency_ms = 80\n[line]\nbackend = "mock"\n'


class SoundServer:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.env = {"HOME": str(folder), "XDG_RUNTIME_DIR": str(folder), "PULSE_SERVER": f"unix:{folder}/s"}
        self.env["DBUS_SESSION_BUS_ADDRESS"] = "disabled:"
        (folder / ".asoundrc").write_text(
            'pcm.padmic { type pulse; device pad.monitor; hint { show on; description "pad" } }'
        )

    def start(self):
        (self.folder / "s").unlink(missing_ok=True)
        self.process = self._run(
            *(
                "pulseaudio",
                "-n",
                "--daemonize=no",
                "--exit-idle-time=-1",
                "--use-pid-file=no",
                "--disable-shm",
            ),
            *("-L", "module-null-sink sink_name=pad rate=48000 channels=2 format=s16le norewinds=1"),
            *("-L", f"module-native-protocol-unix socket={self.folder}/s auth-anonymous=1"),
        )
        until((self.folder / "s").exists)

    def play(self, rows, rate_hz):
        fast = dsp.resample_poly(rows, 48000 // rate_hz, 1, axis=0)
        (self.folder / "x.raw").write_bytes((fast * 25000 / abs(fast).max()).astype("<i2").tobytes())
        form = ("--raw", "--format=s16le", "--rate=48000", "--channels=2", "--latency-msec=500")
        self._run("pacat", "-d", "pad", *form, self.folder / "x.raw")

    def _run(self, *words):
        self.processes.append(subprocess.Popen(words, env=os.environ | self.env, stderr=subprocess.DEVNULL))
        return self.processes[-1]


@pytest.fixture
def server(tmp_path_factory):
    need(
        shutil.which("pulseaudio") and shutil.which("pacat") and ctypes.util.find_library("portaudio"),
        "pulseaudio, pulseaudio-utils, libasound2-plugins and libportaudio2",
    )
    server = SoundServer(tmp_path_factory.mktemp("a"))
    (server.folder / "b.toml").write_text(BOARD)
    server.start()
    yield server
    for process in server.processes:
        process.kill()
        process.wait()


def record_times(engine, times_s, played, rate_hz):
    """Where in the record each time lay, found by the two seconds heard before it.

    Each has its own search, since a sound server on a busy machine can slip.
    """
    heard = np.zeros(round(500 * engine.statuses[-1].time_s) + 1000)
    for part in engine.samples:
        heard[round(500 * part.start_s) :][: len(part.array())] = np.nan_to_num(part.array()[:, 0])
    known = dsp.resample_poly(played[:, 0], 500, rate_hz)
    found = []
    for time_s in times_s:
        piece = heard[round(500 * time_s) - 1000 : round(500 * time_s)]
        misfit = dsp.correlate(known**2, np.ones(1000), "valid")
        found.append((np.argmax(dsp.correlate(known, piece, "valid") / np.sqrt(misfit)) + 1000) / 500)
    return np.array(found)


def test_a_corpus_pad_record_gives_edges_on_its_beats(server, start, corpus):
    name = str(corpus / "pad-scanner/steady_bed0")
    record = read_signals(name, stop=90_000)
    engine = start("--board", server.folder / "b.toml", "--arm", **server.env)
    server.play(record.values, record.fs)
    end_s = engine.listen(lambda _: True).time_s + 36
    engine.listen(lambda status: status.time_s > end_s)
    rises_s = engine.rises()
    pulses_s = record_times(engine, rises_s[rises_s < end_s - 0.5] - 0.08, record.values, record.fs)
    beats_s = wfdb.read_annotations(name, annotator="atr").sample / record.fs
    lags_s = pulses_s - beats_s[np.searchsorted(beats_s, pulses_s) - 1]
    right = abs(lags_s - np.median(lags_s)) < 0.05
    assert 0.05 < np.median(lags_s) < 0.35
    assert (~right).sum() <= 1, lags_s
    assert right.sum() >= 0.85 * ((beats_s > 15) & (beats_s < 35)).sum()


def test_a_sound_server_that_is_killed_or_frozen(server, start):
    engine = start("--board", server.folder / "b.toml", "--arm", **server.env)

    def well(status):
        return status.sources["pad"].state != "stale" and not any(
            it.active for it in status.alarms if it.key == "sound"
        )

    engine.listen(well)
    server.process.kill()
    engine.listen(lambda status: "card stopped" in engine.alarms() and status.state == "fault")
    server.start()
    engine.listen(well)
    server.process.send_signal(signal.SIGSTOP)
    engine.listen(lambda status: "sends nothing" in engine.alarms() and status.state == "fault")
    server.process.send_signal(signal.SIGCONT)
    status = engine.listen(well)
    assert (status.armed, status.gate.pulses) == (True, 0)
