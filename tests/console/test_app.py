"""The whole app under Textual's pilot, on a socket."""

import asyncio
import os
from contextlib import nullcontext
from pathlib import Path

import pytest

from edge.console import app as app_module
from edge.console import model
from edge.console.app import Console
from edge.console.glyphs import GLYPHS
from edge.messages import Alarm, Arm, Set
from tests.console.script import ScriptedEngine


@pytest.fixture
def socket(monkeypatch):
    """A loaded test machine must not pass for a silent engine."""
    monkeypatch.setattr(model, "SILENT_S", 60.0)
    monkeypatch.setattr(model, "REDIAL_S", 60.0)
    monkeypatch.setattr(model, "RETRY_S", 0.05)
    return Path(os.environ["PADGATE_SOCKET"])


def screen(app):
    return "\n".join(strip.text for strip in app.screen.render_lines(app.screen.region))


async def sees(app, words):
    async with asyncio.timeout(60):
        while words not in screen(app):
            await asyncio.sleep(0.02)


def drive(socket, steps, size=(80, 24), glyphs="braille"):
    async def run():
        app = Console(socket, GLYPHS[glyphs])
        async with app.run_test(size=size) as pilot:
            await steps(app, pilot)

    asyncio.run(run())


def test_the_palette_finds_a_command_and_its_letters_are_no_keys(socket):
    async def steps(app, pilot):
        await sees(app, "READY")
        await pilot.press("ctrl+p", *"statistics")
        await pilot.pause(1.0)
        await pilot.press("enter")
        await pilot.pause()
        await sees(app, "Poincaré")

    with ScriptedEngine(socket, armed=False) as engine:
        drive(socket, steps)
    assert not engine.requests


def test_arm_set_and_leave(socket):
    async def steps(app, pilot):
        await sees(app, "READY")
        await pilot.press("a")
        await sees(app, "TRIGGERING")
        await pilot.press(*"d9999", "enter")
        await sees(app, "the nearest valid value is 2000")
        await pilot.press(*"d120", "enter")
        await sees(app, "delay 120 ms")
        await pilot.resize_terminal(200, 50)
        await sees(app, "Poincaré")
        assert "Poincaré" in app.export_screenshot()
        await pilot.press("q")
        assert app.return_code == 0

    with ScriptedEngine(socket, armed=False, state="ready") as engine:
        drive(socket, steps)
    assert engine.requests == [Arm(), Set({"gate.delay_ms": "120"})]


def test_it_waits_for_an_engine_sees_it_go_and_finds_the_next(socket):
    async def steps(app, pilot):
        await sees(app, "NO ENGINE: start `padgate run`")
        with ScriptedEngine(socket):
            await sees(app, "quality 96%")
        await sees(app, "NO ENGINE")
        assert "96%" not in screen(app)
        with ScriptedEngine(socket, started="2026-01-05T10:00:00+00:00", time_s=1.0):
            await sees(app, "The engine has restarted")
            await sees(app, "quality 96%")

    drive(socket, steps)


def test_a_silent_engine_is_called_so_and_dialled_again(socket, monkeypatch):
    async def steps(app, pilot):
        await sees(app, "TRIGGERING")
        monkeypatch.setattr(model, "SILENT_S", 0.5)
        monkeypatch.setattr(model, "REDIAL_S", 1.0)
        engine.silent = True
        await sees(app, "does not answer")
        await asyncio.sleep(1.2)
        engine.silent = False
        await sees(app, "had no contact")

    with ScriptedEngine(socket) as engine:
        drive(socket, steps)


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (b"hello\n", "cannot read the engine's message"),
        (b'{"type":"reply","v":2}\n', "speaks version 2"),
        (b'{"type":"reply","error":"too many clients"}\n', "too many clients"),
        (b"x" * 2**21, "is not an engine"),
    ],
    ids=["words", "version", "refusal", "endless"],
)
def test_what_is_wrong_at_the_socket_is_named(socket, answer, words):
    async def steps(app, pilot):
        peers = []

        def greet(_, writer):
            peers.append(writer)
            writer.write(answer)

        server = await asyncio.start_unix_server(greet, socket)
        await sees(app, words)
        server.close()
        for peer in peers:
            peer.transport.abort()

    drive(socket, steps)


def test_an_alarm_rings_once_and_stays_until_seen(socket, monkeypatch):
    rings = []
    monkeypatch.setattr(Console, "bell", lambda _: rings.append(True))

    async def steps(app, pilot):
        await sees(app, "TRIGGERING")
        engine.change(alarms=(Alarm("disk", "the disk is full; free it, café", 21.0),))
        await sees(app, "ALARM ! The disk is full")
        assert screen(app).isascii()
        engine.change(alarms=(Alarm("disk", "the disk is full; free it", 21.0, active=False),))
        await sees(app, "ENDED")
        await pilot.press("enter")
        async with asyncio.timeout(60):
            while "disk" in screen(app):
                await asyncio.sleep(0.02)

    with ScriptedEngine(socket) as engine:
        drive(socket, steps, glyphs="ascii")
    assert len(rings) == 1


def test_the_console_comes_back_from_a_tool_without_an_alarm(socket, monkeypatch):
    monkeypatch.setattr(Console, "suspend", lambda _: nullcontext())
    monkeypatch.setattr(app_module, "run_tool", lambda arguments: 1)

    async def steps(app, pilot):
        await sees(app, "TRIGGERING")
        await pilot.press("b", "enter")
        await sees(app, "`padgate calibrate budget` did not succeed")
        await sees(app, "quality 96%")
        assert "contact" not in screen(app)

    with ScriptedEngine(socket):
        drive(socket, steps)
