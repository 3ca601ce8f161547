"""A blocking connection to the engine's socket."""

import socket
from collections import deque
from pathlib import Path
from typing import Self

import msgspec

from edge.engine.places import default_socket
from edge.errors import EngineError
from edge.messages import MAX_MESSAGE_BYTES, VERSION, GetStatus, Reply, Request, Status, Telemetry, encode

_DECODER: msgspec.json.Decoder[Reply | Telemetry] = msgspec.json.Decoder(Reply | Telemetry)


def decode(line: bytes) -> Reply | Telemetry:
    try:
        message = _DECODER.decode(line)
    except msgspec.DecodeError as error:
        raise EngineError(f"cannot read the engine's message ({error}); use its padgate version") from None
    if message.v != VERSION:
        raise EngineError(f"the engine speaks version {message.v}, not {VERSION}; use its padgate version")
    return message


class Client:
    """Raises EngineError when the engine is absent, refuses, or is silent for `timeout_s`."""

    def __init__(self, path: Path | str | None = None, timeout_s: float = 5.0) -> None:
        self.path = Path(path) if path else default_socket()
        self._early: deque[Telemetry] = deque()
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(timeout_s)
        try:
            self._socket.connect(str(self.path))
        except OSError as error:
            self._socket.close()
            if isinstance(error, PermissionError):
                raise EngineError(f"no right to use {self.path}; join its group and log in again") from None
            raise EngineError(f"no engine at {self.path}; start `padgate run`, or give --socket") from None
        self._lines = self._socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def ask(self, request: Request) -> Status:
        """Carry out a request, and return the status after it."""
        try:
            self._socket.sendall(encode(request))
        except OSError:
            raise self._gone() from None
        while not isinstance(message := self._read(), Reply):
            self._early.append(message)
        if message.status is None:
            raise EngineError(message.error)
        return message.status

    def status(self) -> Status:
        return self.ask(GetStatus())

    def receive(self) -> Telemetry:
        """The next message of the subscribed topics."""
        while not self._early:
            if not isinstance(message := self._read(), Reply):
                return message
        return self._early.popleft()

    def _read(self) -> Reply | Telemetry:
        try:
            line = self._lines.readline(MAX_MESSAGE_BYTES)
        except TimeoutError:
            raise EngineError(f"the engine at {self.path} does not answer; restart it") from None
        except OSError:
            raise self._gone() from None
        if not line.endswith(b"\n"):
            raise self._gone()
        return decode(line)

    def _gone(self) -> EngineError:
        return EngineError(f"the engine at {self.path} closed the connection; check that it is running")
