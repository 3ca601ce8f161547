"""The Unix socket, with its requests and its subscribers. No call here blocks, or does much at once."""

import math
import select
import socket
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TypeAlias

import msgspec

from edge import messages as m
from edge.engine import places
from edge.errors import EngineError, PadgateError
from edge.pipeline import Trace

MAX_CLIENTS = 16
SPARE_CLIENTS = 8  # so many more may connect for one request each, which must be a disarm
MAX_BRACKETS = 250  # more than a marker can hold, and well inside the recursion limit
MAX_UNSENT_BYTES = 2**20  # some minutes of status messages, after which the listener counts as dead
SEND_BYTES = 2**16
BUSY_BYTES = 2**15  # while a listener has more than this unsent, its samples wait in their ring
MAX_ROWS = 1000  # in one message, which bounds the time that catching up takes from the loop
MAX_PATH_BYTES = 103  # of sockaddr_un, on Linux and macOS
_FULL = f"the engine has {MAX_CLIENTS} clients already; close one"
_DECODER: msgspec.json.Decoder[m.Request] = msgspec.json.Decoder(m.Request)


class Connection:
    def __init__(self, peer: socket.socket) -> None:
        peer.setblocking(False)
        self.open = True
        self.spare = False
        self.unsent = bytearray()
        self.answer: Iterator[m.Reply | None] | None = None  # the steps that are left of its request
        self.topics: tuple[str, ...] = ()
        self.since_s = 0.0  # the time from which it has subscribed to them
        self.cursors: dict[str, tuple[Trace, int]] = {}  # the next row to send of each trace
        self._peer = peer
        self._unread = bytearray()

    def line(self) -> bytes | None:
        """The next whole request, if one has come."""
        if b"\n" not in self._unread:
            try:
                data = self._peer.recv(m.MAX_REQUEST_BYTES)
            except BlockingIOError:
                return None
            except OSError:
                data = b""
            if not data:
                self.close()
            self._unread += data
        line, newline, rest = self._unread.partition(b"\n")
        if len(line) > m.MAX_REQUEST_BYTES:
            self.close(f"a request may have {m.MAX_REQUEST_BYTES} bytes at most; end each with a newline")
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
            self.unsent += m.encode(m.Reply(error))
        self.open = False
        self.flush()


Handler: TypeAlias = Callable[[m.Request, Connection], Iterator[m.Reply | None]]  # None: more steps follow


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
        """Accept one client, and take one step of one request, in turns. Returns True if there was work."""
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
                    connection.unsent += m.encode(reply)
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


def _answer(line: bytes, connection: Connection, handle: Handler) -> Iterator[m.Reply | None]:
    try:
        request = _decode(line)
        if connection.spare and not isinstance(request, m.Disarm):
            raise EngineError(_FULL)
        yield from handle(request, connection)
    except PadgateError as error:
        yield m.Reply(str(error))


def _decode(line: bytes) -> m.Request:
    if line.count(b"[") + line.count(b"{") > MAX_BRACKETS:
        raise EngineError("bad request (nested too deeply); give each key a plain value")
    try:
        request = _DECODER.decode(line)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise EngineError(
            f"bad request ({str(error)[:200]}); send one JSON object a line, as docs/socket.md shows"
        ) from None
    if request.v != m.VERSION:
        raise EngineError(f"this engine speaks version {m.VERSION}, not {request.v}; use its padgate version")
    return request


class Telemetry:
    """Feeds the subscribers. Each reads the rings at its own pace, so a slow one loses only its own rows."""

    def __init__(self) -> None:
        self._listeners: list[Connection] = []
        self._history: deque[tuple[float, bytes]] = deque(maxlen=2000)

    def subscribe(self, connection: Connection, request: m.Subscribe, now_s: float) -> None:
        since_s = now_s - request.history_s
        connection.topics, connection.since_s, connection.cursors = request.topics, since_s, {}
        if connection not in self._listeners:
            self._listeners.append(connection)
        if "events" in request.topics:
            connection.unsent += b"".join(line for time_s, line in self._history if time_s >= since_s)

    def event(self, message: m.Message, now_s: float) -> None:
        while self._history and self._history[0][0] < now_s - m.HISTORY_S:
            self._history.popleft()
        line = m.encode(message)
        self._history.append((now_s, line))
        for listener in self._of("events"):
            listener.unsent += line

    def status(self, make: Callable[[], m.Message]) -> None:
        if listeners := self._of("status"):
            line = m.encode(make())
            for listener in listeners:
                listener.unsent += line

    def rows(self, topic: str, traces: Mapping[str, Trace]) -> None:
        """Send what is new in each of `traces`."""
        made: dict[tuple[str, int], bytes] = {}  # listeners that keep up all get the same
        for listener in self._of(topic):
            if len(listener.unsent) > BUSY_BYTES:
                continue
            for name, trace in traces.items():
                known, start = listener.cursors.get(name, (None, 0))
                if known is not trace:
                    start = math.ceil((listener.since_s - trace.start_s) * trace.rate_hz)
                start = max(start, trace.ring.oldest)
                stop = max(start, min(trace.ring.count, start + MAX_ROWS))
                listener.cursors[name] = (trace, stop)
                if stop > start:
                    if (name, start) not in made:
                        made[name, start] = _samples(trace, start, stop)
                    listener.unsent += made[name, start]

    def _of(self, topic: str) -> list[Connection]:
        self._listeners = [listener for listener in self._listeners if listener.open]
        return [listener for listener in self._listeners if topic in listener.topics]


def _samples(trace: Trace, start: int, stop: int) -> bytes:
    data = trace.ring.read(start, stop).astype("<f4").tobytes()
    return m.encode(m.Samples(trace.channels, trace.rate_hz, trace.start_s + start / trace.rate_hz, data))
