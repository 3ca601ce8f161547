"""The laptop's set-up, with a pseudo-terminal for its trigger box."""

import json
import subprocess

import numpy as np
import pytest
import wfdb
from scipy import signal as dsp

from edge import messages as m
from edge.engine.settings import load_board
from edge.formats.registry import open_record
from edge.sim.world import World
from tests.conftest import command
from tests.engine.conftest import assert_on_beats, until
from tests.engine.test_portaudio_live import record_times, server  # noqa: F401
from tests.hardware.test_serial_line import box  # noqa: F401

BEATS_S = World(load_board("virtual").virtual).beats(0, 120)


def settings(*keys):
    return [f"--set={key}" for key in keys]


def rises_s(engine, box):  # noqa: F811
    """When the box got each pulse's value, on the engine's timebase."""
    arrived_s = np.array([time_s for time_s, value in box.received if value])
    sent = [it.edge_s for it in engine.triggers if it.edge_s]
    return arrived_s[: len(sent)] - np.median(arrived_s[: len(sent)] - sent)


def test_the_virtual_board_pulses_a_box_that_is_blocked_and_unplugged_on_the_way(start, box):  # noqa: F811
    keys = settings("line.backend=serial", f"line.port={box.port}", "line.value=7", "virtual.scanner=false")
    engine = start("--board", "virtual", "--source", "ecg", "--arm", *keys)
    engine.await_pulses(3)
    assert_on_beats(rises_s(engine, box), BEATS_S, (-0.03, 0.03), 0.11)
    assert box.values[:6] == [0, 7, 0, 7, 0, 7]
    for fail, mend, said in (
        (lambda: box.block(True), lambda: box.block(False), "takes no output"),
        (box.unplug, box.plug_in, "is not there"),
    ):
        fail()
        status = engine.listen(lambda status, said=said: said in status.verdict.text)
        assert (status.verdict.word, status.state) == ("FAULT", "fault")
        later = engine.listen(lambda later, status=status: later.time_s > status.time_s + 1.2)
        assert later.gate.pulses == status.gate.pulses and later.sources["ecg"].state == "locked"
        mend()
        engine.await_pulses(1)
    assert [alarm.key for alarm in engine.statuses[-1].alarms] == ["line"]
    engine.client.ask(m.Set({"gate.width_ms": 300}))
    until(lambda: box.values[-1])
    assert engine.stop() == 0
    until(lambda: not box.values[-1])


def test_a_real_ecg_through_portaudio_gives_bytes_on_its_beats(server, start, box, corpus):  # noqa: F811
    """The card is set as the profile has it, but with the ECG on the right, behind a USB card's high-pass."""
    header = corpus / "ecg-3t/skyra3t.hea"
    channel, marks = open_record(header).roles["ecg"], wfdb.read_annotations(header.with_suffix(".atr"))
    ecg = dsp.resample_poly(channel.read(0, round(40 * channel.rate_hz)), 1000, round(channel.rate_hz))
    ecg = dsp.lfilter(*dsp.butter(1, 3.7, "highpass", fs=1000), ecg - ecg[0])
    keys = ("sound.device=padmic", "sound.latency_ms=80", "sound.left=none", "sound.right=ecg")
    engine = start("--board", "laptop", "--arm", *settings(*keys, f"line.port={box.port}"), **server.env)
    server.play(np.column_stack((0 * ecg, ecg)), 1000)
    end_s = engine.listen(lambda _: True).time_s + 22
    engine.listen(lambda status: status.time_s > end_s)
    sent_s = rises_s(engine, box)
    pulses_s = record_times(engine, sent_s[sent_s < end_s - 0.5] - 0.08, ecg[:, None], 1000)
    beats_s = marks.sample / marks.fs
    hit = assert_on_beats(pulses_s, beats_s, (-0.03, 0.03), 0.11)
    assert len(set(np.flatnonzero((beats_s > 14) & (beats_s < 20))) - set(hit)) <= 1


def test_loopback_through_the_card_finds_the_adapters_delay(box):  # noqa: F811
    keys = (f"line.port={box.port}", "virtual.output_delay_ms=1.7", "virtual.sound_highpass_hz=3.7")
    keys += ("sound.latency_ms=60", "engine.late_ms=100")
    words = command("calibrate", "loopback", "--board", "laptop", "--yes", "--json", *settings(*keys))
    done = subprocess.run(words, capture_output=True, text=True)
    assert "the trigger box's output through the divider to the ecg input" in done.stderr
    found = json.loads(done.stdout)
    assert found["ecg_latency_ms"] == pytest.approx(1.7, abs=0.6)
    assert found["ecg_jitter_ms"] < 1 and found["ecg_worst_ms"] >= found["ecg_latency_ms"]
    assert box.values.count(1) >= found["ecg_pulses"] > 30


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (["line.port=/nowhere"], "/nowhere is not there"),
        (["line.port=none"], "needs line.port"),
        (["line.signal=cts"], "did you mean 'rts'"),
        (["sound.right=ecg"], "both sides"),
        (["sound.left=ecg2"], "without ecg"),
    ],
)
def test_a_bad_set_up_is_refused_in_one_line(keys, said):
    words = command("run", "--board", "laptop", *settings("virtual.seed=0", *keys))
    done = subprocess.run(words, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr.count("\n"), said in done.stderr) == (1, 1, True), done.stderr
