"""The engine as a process: signals, restarts, its neighbours and its disk."""

import json
import os
import resource
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from edge import messages as m
from edge.engine.launch import launched
from edge.engine.settings import load_board
from edge.sim.devices.wire import Wire
from tests.conftest import command
from tests.engine.conftest import until


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize(("polarity", "idle"), [("high", 0), ("low", 1)])
def test_sigterm_in_mid_pulse_leaves_the_line_idle(start, polarity, idle):
    engine = start("--board", "virtual", "--set", "width_ms=500", "--set", f"polarity={polarity}")
    workers = engine.children("worker")
    engine.client.ask(m.TestPulses(1000, 510))
    until(lambda: len(Wire.read(engine.pin_log)) > idle and engine.level() != idle)
    assert engine.stop() == 0
    assert engine.level() == idle
    assert len(workers) == 2
    assert not any(map(alive, workers))
    assert "Traceback" not in engine.log.read_text()


def test_a_stop_in_mid_pulse_does_not_hold_the_line_and_ctrl_z_is_ignored(start):
    engine = start("--board", "virtual", "--set", "width_ms=500")
    engine.process.send_signal(signal.SIGTSTP)
    engine.client.ask(m.TestPulses(1, 510))
    until(lambda: Wire.read(engine.pin_log))
    engine.process.send_signal(signal.SIGSTOP)
    until(lambda: engine.level() == 0, 5)
    (rise_s, _), (fall_s, _) = Wire.read(engine.pin_log)
    assert fall_s - rise_s < 1


def test_what_is_made_in_a_shared_folder_is_the_groups_whatever_the_umask(start, tmp_path):
    tmp_path.chmod(0o2770)
    umask = os.umask(0o077)
    try:
        engine = start("--board", "virtual", PADGATE_STATE=str(tmp_path / "a/b"))
    finally:
        os.umask(umask)
    path = Path(engine.client.ask(m.Record(True)).recording)
    until(lambda: path.exists() and path.stat().st_size > 2000)
    modes = {it.stat().st_mode & 0o7777 for it in tmp_path.rglob("*")}
    assert modes <= {0o2770, 0o660, 0o664}  # the last is that of the saved changes


def test_a_socket_folder_that_cannot_be_written_is_named(padgate):
    done = padgate("run", "--board", "virtual", "--socket", "/proc/padgate/s")
    assert (done.returncode, "cannot write in /proc/padgate" in done.stderr) == (1, True)


def test_a_killed_engine_comes_back_as_it_was_and_a_second_one_is_refused(start, padgate, tmp_path):
    engine = start("--board", "virtual", "--set", "every=3")
    workers = engine.children("worker")
    assert (
        padgate("set", "delay_ms=120", "gate.source=ECG").stdout
        == "gate.delay_ms = 120.0\ngate.source = ecg\n"
    )
    assert padgate("arm").returncode == 0
    second = padgate("run", "--board", "virtual", "--socket", tmp_path / "s")
    assert (second.returncode, "another engine holds GPIO17" in second.stderr) == (1, True)
    saved = Path(os.environ["PADGATE_STATE"]) / "virtual.changes.toml"
    until(lambda: saved.exists() and "gate.armed" in saved.read_text())
    engine.process.kill()
    engine.process.wait()  # its socket may close after its workers have ended
    until(lambda: not any(map(alive, workers)))
    assert "no engine at" in padgate("status").stderr
    start("--board", "virtual")
    gate = json.loads(padgate("status", "--json").stdout)["settings"]["gate"]
    assert (gate["armed"], gate["delay_ms"], gate["source"], gate["every"]) == (True, 120, "ecg", 1)
    assert padgate("disarm").returncode == 0
    assert "disarmed" in padgate("status").stdout


def test_systemd_is_told_of_the_start_the_progress_and_the_end(start, tmp_path_factory):
    path = tmp_path_factory.mktemp("n") / "n"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(path))
        systemd.settimeout(30)
        engine = start("--board", "virtual", NOTIFY_SOCKET=str(path))
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        engine.process.terminate()
        while (said := systemd.recv(99)) == b"WATCHDOG=1":
            pass
        assert said == b"STOPPING=1"


def test_a_disk_that_is_slow_or_full_stops_the_recording_and_never_the_pulses(start):
    engine = start("--board", "virtual", "--source", "ecg", "--arm")
    path = Path(engine.client.ask(m.Record(True)).recording)
    until(lambda: path.exists() and path.stat().st_size > 5000)
    (recorder,) = engine.children("recorder")
    os.kill(recorder, signal.SIGSTOP)
    engine.await_pulses(2)
    resource.prlimit(recorder, resource.RLIMIT_FSIZE, (path.stat().st_size + 100,) * 2)
    os.kill(recorder, signal.SIGCONT)
    engine.listen(lambda status: "the recording stopped" in engine.alarms() and not status.recording)
    saved = Path(os.environ["PADGATE_STATE"]) / "virtual.changes.toml"
    saved.unlink()
    saved.mkdir()  # so that it cannot be replaced
    engine.client.ask(m.Set({"gate.width_ms": 30}))
    engine.listen(lambda _: "settings cannot be saved" in engine.alarms())
    status = engine.await_pulses(2)
    assert (status.state, status.settings["gate"]["width_ms"]) == ("triggering", 30)


def test_missing_hardware_is_an_error_and_never_a_simulation(padgate):
    done = padgate("run", "--board", "pi5-usb", "--set", "line.chip=none-such")
    assert (done.returncode, "no GPIO chip none-such" in done.stderr) == (1, True)


def test_a_launched_engine_leaves_nothing_behind():
    with launched(load_board("virtual")) as path:
        assert path.is_socket()
    assert not path.parent.exists()
    assert not Path(os.environ["PADGATE_STATE"]).exists()


def test_the_timing_bench_reports_every_figure():
    words = command("bench", "timing", "--seconds", 5, "--json")
    timing = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    for key in ("edge_error_us", "floor_error_us", "latency_ms", "loop_step_us"):
        assert 0 <= timing[key]["p50"] <= timing[key]["p99"] <= timing[key]["max"]
    assert timing["pulses"] > timing["beat_pulses"] > 0
    assert timing["cpu_percent"] > 0
    assert 2.9 < timing["step_to_edge_ms"]["p50"] < 50  # no less than the set latency
    assert timing["slack_by_input_ms"]["adc"]["least"] <= timing["slack_by_input_ms"]["adc"]["p50"]
    assert 30 < timing["rss_mb"] < 200
    assert not any("console" in note or "recording" in note for note in timing["notes"])


def test_a_scan_gets_its_verdict_from_a_process_that_may_fail_without_harm(start, padgate):
    engine = start("--board", "virtual", "--source", "ecg", "--arm", "--set", "virtual.scanner=false")
    engine.await_pulses(2)
    engine.client.ask(m.Mark("start"))
    engine.listen(lambda status: status.running_scan == 1)
    engine.await_pulses(3)
    engine.client.ask(m.Mark("stop"))
    scan = engine.listen(lambda status: status.last_scan).last_scan
    assert (scan.number, scan.outcome, scan.pulses >= 3) == (1, "good", True)
    assert [event.text for event in engine.events if event.kind == "scan"] == [scan.text]
    assert f"last scan {scan.text}\n" in padgate("status").stdout
    (judge,) = engine.children("judge")
    os.kill(judge, signal.SIGKILL)
    engine.listen(lambda _: "the judge of the scans failed" in engine.alarms())
    assert engine.await_pulses(1).last_scan == scan
    assert engine.client.ask(m.NewPatient()).last_scan is None
