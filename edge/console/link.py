"""The connection to the engine. It is made again whenever it is lost."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from edge.console.model import ConsoleModel
from edge.engine.client import decode
from edge.errors import EngineError
from edge.messages import HISTORY_S, MAX_MESSAGE_BYTES, Reply, Request, Subscribe, encode

RETRY_S = 0.5
REDIAL_S = 3.0  # after this much silence, another engine may have taken the socket's place


class Link:
    def __init__(self, path: Path, model: ConsoleModel) -> None:
        self.path = path
        self._model = model
        self._writer: asyncio.StreamWriter | None = None
        self._waiting: deque[Callable[[Reply], None]] = deque()

    def send(self, request: Request, answered: Callable[[Reply], None]) -> None:
        """No request is queued, because an engine that comes back must not carry out an old one."""
        if self._writer is None or not self._model.live:
            answered(Reply(error="there is no engine to ask"))
            return
        self._waiting.append(answered)
        self._writer.write(encode(request))

    async def run(self) -> None:
        while True:
            try:
                await self._listen()
            except EngineError as error:
                self._model.lose(str(error))
            except TimeoutError:
                self._model.lose("the engine does not answer; restart it")
            except PermissionError:
                self._model.lose(f"no right to use {self.path}; join its group and log in again")
            except OSError:
                self._model.lose(f"start `padgate run`; nothing answers at {self.path}")
            await asyncio.sleep(RETRY_S)

    async def _listen(self) -> None:
        reader, self._writer = await asyncio.open_unix_connection(self.path)
        try:
            self._model.connect()
            self._waiting.append(_check_subscription)
            self._writer.write(encode(Subscribe(history_s=HISTORY_S)))
            rest = b""
            while len(rest) <= MAX_MESSAGE_BYTES:
                *lines, rest = (rest + await _receive(reader)).split(b"\n")
                for line in lines:
                    self._take(line)
            raise EngineError("what answers at the socket is not an engine; check --socket")
        finally:
            self._writer.transport.abort()
            self._writer = None
            while self._waiting:
                if (answered := self._waiting.popleft()) is not _check_subscription:
                    answered(Reply(error="the engine went away before it answered"))

    def _take(self, line: bytes) -> None:
        message = decode(line)
        if not isinstance(message, Reply):
            self._model.take(message)
            return
        if message.status:
            self._model.take(message.status)
        if self._waiting:
            self._waiting.popleft()(message)


async def _receive(reader: asyncio.StreamReader) -> bytes:
    with suppress(ConnectionError):
        async with asyncio.timeout(REDIAL_S):
            if data := await reader.read(MAX_MESSAGE_BYTES):
                return data
    raise EngineError("the engine has stopped; start it again with `padgate run`")


def _check_subscription(reply: Reply) -> None:
    if reply.error:
        raise EngineError(reply.error)
