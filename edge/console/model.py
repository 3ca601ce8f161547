"""What the console knows of the engine, and the connection through which it learns that."""

import asyncio
import re
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from edge.console.history import Cleaning, History, Trend
from edge.engine.client import decode
from edge.errors import EngineError
from edge.messages import (
    HISTORY_S,
    MAX_MESSAGE_BYTES,
    Alarm,
    BeatFound,
    Event,
    Reply,
    Request,
    Samples,
    Status,
    Subscribe,
    Telemetry,
    Triggered,
    encode,
)

SILENT_S = 1.0  # the engine counts as silent after this long, when five status messages have been missed
RETRY_S = 0.5
REDIAL_S = 3.0  # after this much silence, another engine may have taken the socket's place
CONNECTING = "connecting"
_BEHIND_S = 0.1  # the traces lag by two messages of samples, so that they reach their right edge
_KEPT_EVENTS = 200
CONTACT = "console-contact"  # the key of the one alarm that is the console's own


class ConsoleModel:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.history = History()
        self.cleaning = Cleaning()
        self.trend = Trend()
        self.events: dict[tuple[float, str, str], Event] = {}  # a reconnection sends them again
        self.problem = CONNECTING
        self.epoch = 0  # rises with each new engine and each new patient
        self._clock = clock
        self._status: Status | None = None
        self._heard_at = 0.0
        self._connected = False
        self._away = False
        self._contact_alarm: Alarm | None = None
        self._seen_notes: set[str] = set()

    @property
    def live(self) -> bool:
        return self._connected and self._clock() - self._heard_at < SILENT_S

    @property
    def lost(self) -> bool:
        """There was an engine, and it can no longer be heard."""
        return self._status is not None and not (self.live or self._away)

    @property
    def status(self) -> Status | None:
        """None while the engine is silent, so that its old numbers cannot be shown."""
        return self._status if self.live else None

    @property
    def alarms(self) -> list[Alarm]:
        """The alarms, with the active and unseen ones first."""
        if (status := self.status) is None:
            return []
        alarms = [*status.alarms, *filter(None, [self._contact_alarm])]
        return sorted(alarms, key=lambda alarm: (not alarm.active, alarm.seen, -alarm.since_s))

    @property
    def notes(self) -> list[str]:
        if (status := self.status) is None:
            return []
        notes = (*status.notes, *(health.note for health in status.sources.values()), self.cleaning.failure)
        return [note for note in dict.fromkeys(notes) if note]

    @property
    def unseen_notes(self) -> list[str]:
        return [note for note in self.notes if _gist(note) not in self._seen_notes]

    def advance(self) -> None:
        """Move the traces on by the clock, which is steadier than the arrival of samples."""
        if status := self.status:
            now_s = status.time_s + self._clock() - self._heard_at - _BEHIND_S
            self.history.now_s = max(self.history.now_s, now_s)

    def acknowledge(self) -> None:
        self._contact_alarm = None
        self.cleaning.failure = ""
        self._seen_notes = set(map(_gist, self.notes))

    def connect(self) -> None:
        """A new connection begins with the engine's own history."""
        self.history = History()

    def lose(self, problem: str) -> None:
        self._connected = False
        self.problem = problem

    def step_away(self) -> None:
        """The console stops listening on purpose, so the gap is no cause for an alarm."""
        self._away = True
        self.lose(CONNECTING)

    def take(self, message: Telemetry) -> None:
        match message:
            case Status():
                self._take_status(message)
            case Samples():
                self.history.add_samples(message)
                self.cleaning.take(message, self.history)
            case BeatFound(beat=beat):
                self.history.beats.append(beat)
            case Triggered(trigger=trigger):
                self.history.triggers.append(trigger)
            case Event():
                self._take_event(message)

    def _take_status(self, status: Status) -> None:
        if (old := self._status) is not None:
            if status.started != old.started:
                self._restart(status)
            elif self.lost and not self._contact_alarm:
                lost_s = self._clock() - self._heard_at
                self._alarm(f"the console had no contact for {lost_s:.0f} s; check the scan", status)
            if (status.started, status.patient) != (old.started, old.patient):
                self.epoch += 1
                self.cleaning, self.trend = Cleaning(), Trend()
        self.trend.add(status)
        self._status, self._heard_at = status, self._clock()
        self._connected, self._away = True, False
        self.problem = "the engine does not answer; restart it"  # this is shown if it falls silent

    def _restart(self, status: Status) -> None:
        self.connect()
        self.events.clear()
        self._alarm("the engine has restarted; check its settings, and whether it is armed", status)

    def _alarm(self, text: str, status: Status) -> None:
        self._contact_alarm = Alarm(CONTACT, text, status.time_s, active=False)

    def _take_event(self, event: Event) -> None:
        if event.kind in ("marker", "sync"):
            self.history.markers.append(event)
        if event.kind != "sync":  # a scanner may send several a second
            self.events[event.time_s, event.kind, f"{event.text}{event.values}"] = event
            if len(self.events) > _KEPT_EVENTS:
                del self.events[next(iter(self.events))]


def _gist(note: str) -> str:
    """A note without its numbers, so that it is not shown again when only a measured figure changes."""
    return re.sub(r"\d+", "", note)


class Link:
    """The connection to the engine. It is made again whenever it is lost."""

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
