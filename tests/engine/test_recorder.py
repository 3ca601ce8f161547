import errno
import os
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import msgspec
import numpy as np
import pytest

from edge import messages as m
from edge.analysis.replay import ReplayPlan
from edge.detect.events import Beat
from edge.engine import recorder
from edge.engine.client import Client
from edge.engine.places import default_socket
from edge.errors import EngineError, RecordError
from edge.formats.registry import open_record
from tests.conftest import command
from tests.formats.made import STREAMS, samples, status


def wait_for(condition):
    deadline = time.monotonic() + 90
    while time.monotonic() < deadline:
        with suppress(RecordError, EngineError):
            if condition():
                return
        time.sleep(0.1)
    pytest.fail("it never happened")


@contextmanager
def engine(then="stays"):
    """Sends four seconds of samples, and then `stays`, `goes`, or `drops` its listener and runs on."""
    server, peers = socket.create_server(str(default_socket()), family=socket.AF_UNIX), []

    def serve():
        with suppress(OSError):
            while True:
                peers.append(peer := server.accept()[0])
                subscribed = b"subscribe" in peer.recv(1000)
                told = [m.Reply(status=status()), samples(STREAMS[0], 0, np.arange(2000))]
                peer.sendall(b"".join(msgspec.json.encode(one) + b"\n" for one in told[: 1 + subscribed]))
                if then == "goes":
                    server.close()
                if then != "stays":
                    peer.close()

    threading.Thread(target=serve, daemon=True).start()
    try:
        yield
    finally:
        for end in (server, *peers):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()


@contextmanager
def started(out, **options):
    words = ["-m", "edge.engine.recorder", "--socket", default_socket(), "--out", out]
    with subprocess.Popen([sys.executable, *words], stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_all_that_came_is_on_disk_however_it_is_ended(tmp_path, number, code):
    out = tmp_path / "a.padgate"
    with engine(), started(out) as process:
        wait_for(lambda: open_record(out).seconds == 4)
        process.send_signal(number)
        assert (process.communicate()[1], process.returncode) == ("", code)
    record = open_record(out)
    assert (record.roles["ecg"].all().tolist(), bool(record.warnings)) == (list(range(2000)), bool(code))


@pytest.mark.parametrize(("then", "code", "said"), [("goes", 0, ""), ("drops", 1, "too slow")])
def test_an_engine_that_ends_is_no_failure_but_being_dropped_is(tmp_path, then, code, said):
    with engine(then), started(tmp_path / "a.padgate") as process:
        text = process.communicate()[1]
    assert (process.returncode, text.count("\n")) == (code, code)
    assert said in text
    assert open_record(tmp_path / "a.padgate").seconds == 4


def test_an_existing_file_is_left_alone(tmp_path):
    (out := tmp_path / "a.padgate").write_text("mine")
    with engine(), started(out) as process:
        assert "exists" in process.communicate()[1]
    assert (process.returncode, out.read_text()) == (1, "mine")


def test_a_write_that_fails_half_way_leaves_a_file_that_opens(tmp_path):
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (6000, 6000))
    # No bytecode, which the limit would leave cut short for other processes to load.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    with engine(), started(tmp_path / "a.padgate", preexec_fn=limit, env=env) as process:
        text = process.communicate()[1]
    assert (process.returncode, text.count("\n")) == (1, 1)
    assert 1 < open_record(tmp_path / "a.padgate").seconds < 4


def test_a_full_disk_is_named(monkeypatch, capsys):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(recorder, "record", fill)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(sys, "argv", ["recorder", "--socket", "s", "--out", "a.padgate"])
    assert recorder.main() == 1
    assert "is full; free some space" in capsys.readouterr().err


def test_the_recorder_loads_nothing_heavy():
    check = "import sys, edge.engine.recorder; sys.exit(bool({'scipy', 'wfdb', 'rich'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_a_real_engines_recording_replays_to_its_beats(tmp_path):
    out = tmp_path / "a.padgate"
    words = command("run", "--board", "virtual", "--arm", "--record-to", out, "--set", "gate.source=ecg")

    def beats():
        with Client() as client:
            return client.status().gate.beats

    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: beats() >= 2)
            with Client() as client:
                client.ask(m.Mark("here"))
                seen = client.ask(m.Relearn()).gate.beats
            wait_for(lambda: beats() >= seen + 3)
        finally:
            process.terminate()
    record = open_record(out)
    assert record.warnings == []
    assert [note.text for note in record.notes if note.kind == "marker"] == ["here"]
    again = [event for event in ReplayPlan(None, {}).start(record).events() if isinstance(event, Beat)]
    assert len(record.live.beats) >= 5
    for source in ("pad", "ecg", "ppg"):
        assert [b for b in again if b.source == source] == [
            b for b in record.live.beats if b.source == source
        ]


def test_each_patient_gets_a_file_and_recording_outlasts_a_restart(start):
    engine = start("--board", "virtual", "--source", "ecg")
    ask = engine.client.ask
    first = Path(ask(m.Record(True)).recording)
    wait_for(lambda: open_record(first).seconds > 1)
    with pytest.raises(EngineError, match="study"):
        ask(m.NewPatient("../x"))
    second = Path(ask(m.NewPatient("HEART-07")).recording)
    ask(m.Mark("second"))
    ask(m.Arm())
    wait_for(lambda: len(open_record(second).live.beats) > 3)
    old, new = open_record(first), open_record(second)
    assert (old.warnings, second.name[:9], second.parent) == ([], "HEART-07-", first.parent)
    assert [[note.text for note in it.notes if note.kind == "marker"] for it in (old, new)] == [
        [],
        ["second"],
    ]
    for name, row in new.live.first_rows.items():  # no sample is lost, and none is in both files
        assert round((old.live.zero_s + old.roles[name].seconds) * old.roles[name].rate_hz) == row
    engine.process.kill()
    engine.process.wait()

    engine = start("--board", "virtual")
    third = Path(engine.statuses[0].recording)
    assert (engine.statuses[0].armed, third.name[:9], third != second) == (True, "HEART-07-", True)
    wait_for(lambda: open_record(third).seconds > 1)
    engine.client.ask(m.Disarm())
    engine.stop()

    engine = start("--board", "virtual")  # it may be another day now, and another patient
    assert (engine.statuses[0].study, bool(engine.statuses[0].recording)) == ("", True)
    engine.client.ask(m.Record(False))
    engine.stop()
    assert start("--board", "virtual").statuses[0].recording is None
