"""The Unix socket. Nothing here blocks, and each call does a bounded piece of work."""

import select
import socket
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeAlias

import msgspec

from edge.engine import places
from edge.errors import EngineError, PadgateError
from edge.messages import MAX_REQUEST_BYTES, VERSION, Disarm, Message, Reply, Request

MAX_CLIENTS = 16
SPARE_CLIENTS = 8  # beyond those, each of which may send one request, and only a disarm is carried out
MAX_BRACKETS = 250  # more than a marker can hold, and well inside the recursion limit
MAX_UNSENT_BYTES = 2**20  # some minutes of status; then the listener counts as dead
SEND_BYTES = 2**16
MAX_PATH_BYTES = 103  # of sockaddr_un, on Linux and macOS
_FULL = f"the engine has {MAX_CLIENTS} clients already; close one"
_DECODER: msgspec.json.Decoder[Request] = msgspec.json.Decoder(Request)


def encode(message: Message) -> bytes:
    return msgspec.json.encode(message) + b"\n"


class Connection:
    def __init__(self, peer: socket.socket) -> None:
        peer.setblocking(False)
        self.open = True
        self.spare = False
        self.unsent = bytearray()
        self.answer: Iterator[Reply | None] | None = None  # the steps that are left of its request
        self._peer = peer
        self._unread = bytearray()

    def line(self) -> bytes | None:
        """The next whole request, if one has come."""
        if b"\n" not in self._unread:
            try:
                data = self._peer.recv(MAX_REQUEST_BYTES)
            except BlockingIOError:
                return None
            except OSError:
                data = b""
            if not data:
                self.close()
            self._unread += data
        line, newline, rest = self._unread.partition(b"\n")
        if len(line) > MAX_REQUEST_BYTES:
            self.close(f"a request may have {MAX_REQUEST_BYTES} bytes at most; end each with a newline")
        elif newline:
            self._unread = rest
            return bytes(line)
        return None

    def flush(self) -> None:
        try:
            del self.unsent[: self._peer.send(self.unsent[:SEND_BYTES])]
        except BlockingIOError:
            pass
        except OSError:  # it has left, but its last requests still count
            self.unsent.clear()
        if not self.open or len(self.unsent) > MAX_UNSENT_BYTES:
            self.open = False
            self._peer.close()

    def close(self, error: str = "") -> None:
        if error:
            self.unsent += encode(Reply(error))
        self.open = False
        self.flush()


Handler: TypeAlias = Callable[[Request, Connection], Iterator[Reply | None]]  # None: another step follows


class Server:
    def __init__(self, path: Path) -> None:
        if len(bytes(path)) > MAX_PATH_BYTES:
            raise EngineError(f"{path} is too long for a socket; give a shorter --socket")
        self.path = path
        self._lock = places.hold(path.with_name(path.name + ".lock"), str(path))
        if path.exists() and not path.is_socket():
            raise EngineError(f"{path} is a file that is no socket; give another --socket")
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            path.unlink(missing_ok=True)
            self._socket.bind(str(path))
        except OSError as error:  # it names no path
            self._socket.close()
            self._lock.close()
            raise places.unwritable(path.parent, error) from None
        path.chmod(0o660)  # before `listen`, so no one else ever gets in
        self._socket.listen(MAX_CLIENTS)
        self._socket.setblocking(False)
        self._connections: deque[Connection] = deque()
        self._spares: list[Connection] = []
        self._poll = select.poll()
        self._poll.register(self._socket, select.POLLIN)

    def serve(self, handle: Handler) -> bool:
        """Take one new client, and one step of one request; the clients take turns. True if one waited."""
        if readable := self._poll.poll(0):
            self._accept()
        for _ in range(len(self._connections)):
            connection = self._connections.popleft()
            steps, connection.answer = connection.answer, None
            if not steps and connection.open and (line := connection.line()) is not None:
                steps = _answer(line, connection, handle)
            if connection.open:
                self._connections.append(connection)
            if steps:
                if reply := next(steps):
                    connection.unsent += encode(reply)
                    connection.open &= not connection.spare
                    connection.flush()
                else:
                    connection.answer = steps
                return True
        return bool(readable)

    def flush(self) -> None:
        for connection in self._connections:
            if connection.unsent and connection.open:
                connection.flush()

    def close(self) -> None:
        for connection in self._connections:
            connection.close()
        self._socket.close()
        self.path.unlink(missing_ok=True)
        self._lock.close()

    def _accept(self) -> None:
        try:
            connection = Connection(self._socket.accept()[0])
        except OSError:
            return
        spares = [it for it in self._spares if it.open]
        if sum(it.open for it in self._connections) - len(spares) >= MAX_CLIENTS:
            connection.spare = True
            spares.append(connection)
        while len(spares) > SPARE_CLIENTS:  # the oldest makes way, so that idle ones cannot shut a disarm out
            spares.pop(0).close(_FULL)
        self._spares = spares
        self._connections.append(connection)


def _answer(line: bytes, connection: Connection, handle: Handler) -> Iterator[Reply | None]:
    try:
        request = _decode(line)
        if connection.spare and not isinstance(request, Disarm):
            raise EngineError(_FULL)
        yield from handle(request, connection)
    except PadgateError as error:
        yield Reply(str(error))


def _decode(line: bytes) -> Request:
    if line.count(b"[") + line.count(b"{") > MAX_BRACKETS:
        raise EngineError("bad request (nested too deeply); give each key a plain value")
    try:
        request = _DECODER.decode(line)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise EngineError(
            f"bad request ({str(error)[:200]}); send one JSON object a line, as docs/socket.md shows"
        ) from None
    if request.v != VERSION:
        raise EngineError(f"this engine speaks version {VERSION}, not {request.v}; use its padgate version")
    return request
