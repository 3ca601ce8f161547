import json
import stat
from contextlib import suppress

import numpy as np
import pytest

from edge.engine.client import decode
from edge.engine.server import MAX_CLIENTS, Server
from edge.errors import EngineError
from edge.messages import Samples


def test_the_socket_is_for_its_owner_and_group_alone(simulate):
    assert stat.S_IMODE(simulate().server.path.stat().st_mode) == 0o660


@pytest.mark.parametrize(
    ("sent", "said"),
    [
        (b"\xff\xfe\x00rubbish\n", "bad request"),
        (b"\n", "bad request"),
        (b'{"type":"mark","text":"\xff"}\n', "bad request"),
        (b'{"type":"set","values":{"a":' + b"[" * 8000 + b"\n", "bad request"),
        (b"x" * 20_000, "8192 bytes at most"),
        ({"type": "explode"}, "bad request"),
        ({"type": "disarm", "v": 2}, "version 1, not 2"),
        ({"type": "disarm", "really": True}, "unknown field"),
        ({"type": "mark", "text": "x" * 201}, "length <= 200"),
        (
            {"type": "set", "values": {"gate.armed": False, "gate.delay_ms": 2001}},
            "nearest valid value is 2000",
        ),
        ({"type": "set", "values": {"gate.delay_ms": {"a": []}}}, "not a number"),
        ({"type": "set", "values": {"gate.delay_ms": 10**400}}, ";"),
        ({"type": "set", "values": {"gate.delay_ms.a.b": 1}}, "unknown key"),
        ({"type": "set", "values": {"gate": {}}}, "only keys of"),
        ({"type": "set", "values": {"gate.source": "pad"}}, "no channel"),
        ({"type": "set", "values": {"line.pin": 4}}, "restart"),
        ({"type": "set", "values": {"gate.polarity": "low"}}, "disarm first"),
    ],
    ids=range(17),
)
def test_a_bad_request_is_refused_and_changes_nothing(simulate, sent, said):
    engine = simulate()
    assert said in engine.ask(sent)["error"]
    assert engine.box.settings == engine.settings
    assert engine.ask({"type": "get_status"})["status"]["alarms"] == []


def test_a_request_may_come_in_pieces_and_its_sender_may_leave_at_once(simulate):
    engine = simulate()
    with engine.connect() as peer:
        peer.sendall(b'{"type":"set","values":')
        engine.wait(0.1)
        peer.sendall(
            b'{"gate.preset":"free-breathing","gate.reject":false,"gate.mode":"cardiac"}}\n{"type":"disarm"}\n'
        )
    engine.wait(0.2)
    assert engine.store.changes["gate.preset"] == "free-breathing"
    assert "gate.armed" not in engine.store.changes


def test_listeners_that_stop_or_die_cost_no_pulse_and_no_memory(simulate):
    alone, crowded = simulate(), simulate()
    peers = [crowded.connect() for _ in range(MAX_CLIENTS)]
    for peer in peers:
        peer.sendall(b'{"type":"subscribe"}\n')
    crowded.run(2)
    assert "clients already" in crowded.ask({"type": "get_status"})["error"]
    peers[0].close()
    peers[1].sendall(b'{"type":"get_status"}\n' * 2000)  # and it never reads the answers
    crowded.run(25)
    alone.run(25)
    assert np.array_equal(crowded.edges(1), alone.edges(1))
    with pytest.raises(BrokenPipeError):
        peers[1].send(b"\n")
    assert crowded.ask({"type": "get_status"})["status"]["gate"]["pulses"] > 10


@pytest.mark.parametrize("idle", [MAX_CLIENTS, 3 * MAX_CLIENTS])
def test_idle_clients_cannot_shut_a_disarm_out(simulate, idle):
    engine = simulate()
    for _ in range(idle):
        engine.connect()
        engine.wait(0.06)
    assert engine.ask({"type": "disarm"})["status"]["armed"] is False


def test_a_disarm_is_acknowledged_only_once_it_is_on_the_disk(simulate):
    engine = simulate()
    engine.run(8)
    tend, engine.store.tend = engine.store.tend, lambda: None
    peer, sent = engine.connect(), len(engine.edges(1))
    peer.sendall(b'{"type":"disarm"}\n')
    engine.wait(2)
    assert len(engine.edges(1)) == sent
    with pytest.raises(BlockingIOError):
        peer.recv(1)
    engine.wait(2)
    assert "restart might arm" in json.loads(peer.recv(2**20))["error"]
    engine.store.tend = tend
    assert engine.ask({"type": "disarm"})["status"]["armed"] is False


def test_a_subscriber_gets_the_past_and_then_every_row_once(simulate):
    engine = simulate()
    engine.run(6)
    peer, heard = engine.connect(), b""
    peer.sendall(json.dumps({"type": "subscribe", "topics": ["samples"], "history_s": 20}).encode() + b"\n")
    for _ in range(10):
        engine.wait(0.1)
        with suppress(BlockingIOError):
            heard += peer.recv(2**20)
    parts = [it.array() for it in map(decode, heard.splitlines()) if isinstance(it, Samples)]
    rows = np.concatenate(parts)
    assert len(rows) > 3400
    assert np.array_equal(rows, engine.box.inlets.rings["ecg"].read(0, len(rows)))


def test_a_socket_in_use_or_a_users_file_is_left_alone(simulate, tmp_path):
    with pytest.raises(EngineError, match="another engine holds"):
        Server(simulate().server.path)
    with pytest.raises(EngineError, match="too long"):
        Server(tmp_path / ("x" * 120))
    notes = simulate().server.path.with_name("n")
    notes.write_text("mine")
    with pytest.raises(EngineError, match="no socket"):
        Server(notes)
    assert notes.read_text() == "mine"
