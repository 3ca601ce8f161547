"""Ties an engine to what started it, which is systemd or a parent such as the demo or the bench."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from socket import AF_UNIX, MSG_DONTWAIT, SOCK_DGRAM
from socket import socket as Socket
from typing import Any, NamedTuple

import msgspec
import tomli_w

from edge.engine.client import Client
from edge.engine.places import recordings_dir
from edge.engine.processes import START_S, start_module
from edge.engine.settings import Settings
from edge.errors import EngineError

_PR_SET_PDEATHSIG = 1  # <sys/prctl.h>
PARENT = "PADGATE_PARENT"


def notifier() -> Callable[[str], None]:
    """Return a function that tells systemd a state, as sd_notify(3) does. Without systemd it does nothing."""
    name = os.environ.pop("NOTIFY_SOCKET", "")  # so that the engine's children cannot speak for it
    address = "\0" + name[1:] if name.startswith("@") else name

    def notify(state: str) -> None:
        if address:
            with suppress(OSError), Socket(AF_UNIX, SOCK_DGRAM) as socket:
                socket.sendto(state.encode(), MSG_DONTWAIT, address)

    return notify


class Child(NamedTuple):
    socket: Path
    pid: int


@contextmanager
def launched(settings: Settings) -> Iterator[Path]:
    """Yields the socket of an engine that answers. It neither reads nor saves the box's own changes."""
    with launched_child(settings) as child:
        yield child.socket


@contextmanager
def launched_child(settings: Settings) -> Iterator[Child]:
    plain = _without_none(msgspec.to_builtins(settings))
    plain["engine"]["recordings"] = str(recordings_dir(settings.engine.recordings))  # recordings outlive it
    plain["engine"]["record"] &= bool(settings.virtual)  # a trial of the hardware has no patient to record
    with tempfile.TemporaryDirectory(prefix="padgate-") as name:
        folder = Path(name)
        board, socket, log = folder / "board.toml", folder / "s", folder / "log"
        board.write_text(tomli_w.dumps(plain), encoding="utf-8")
        with log.open("wb") as output:
            process = start_module(
                "edge",
                *("run", "--board", str(board), "--socket", str(socket)),
                env=os.environ | {"PADGATE_STATE": name, PARENT: str(os.getpid())},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            _await_answer(process, socket, log)
            yield Child(socket, process.pid)
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def follow_parent() -> None:
    """Make a launched engine end when its launcher does, even if that is killed."""
    if (parent := os.environ.pop(PARENT, None)) and sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if os.getppid() != int(parent):
            sys.exit(1)


def _await_answer(process: "subprocess.Popen[bytes]", socket: Path, log: Path) -> None:
    deadline = time.monotonic() + 2 * START_S
    while process.poll() is None and time.monotonic() < deadline:
        try:
            with Client(socket, timeout_s=START_S) as client:
                client.status()
            return
        except EngineError:
            time.sleep(0.05)
    said = log.read_text(errors="replace").strip().splitlines()
    raise EngineError(
        said[-1].removeprefix("padgate: ") if said else "the engine did not start; try `padgate run`"
    )


def _without_none(value: Any) -> Any:
    """TOML has no null, and every key that may be None is so by default."""
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list | tuple) else value
