"""padgate's own recordings: a line of text, then checksummed frames. See docs/recordings.md."""

import math
import os
import struct
import sys
import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import IO, NamedTuple, Self

import msgspec

from edge import __version__
from edge.errors import RecordError
from edge.files import make_folder, share
from edge.formats.record import Channel, Header, Live, Note, Recording, notes_of, put_values, shifted
from edge.formats.spool import Pieces
from edge.messages import BeatFound, Event, Samples, Status, Telemetry, Triggered, verdict_event

FORMAT = 1
SIGNATURE = b"padgate recording "
FIRST_LINE = SIGNATURE + b"%d\n" % FORMAT
HEADER, SAMPLES, MESSAGE, END = b"H", b"S", b"M", b"Z"
SAMPLES_HEAD = struct.Struct("<Bq")  # It holds the stream's place in the header, and the first row's index.
MAX_PAYLOAD_BYTES = 2**21
_MARK = b"\xf0PG"
_HEAD = struct.Struct("<3scII")  # It holds mark, kind, length, and the CRC-32 of kind and payload.
_SEARCH_BYTES = 2**16
FRAME_S = 0.25  # A frame holds at most this much, so a cut inside it loses no more.
_SAMPLE_BYTES = 4
_MESSAGES: msgspec.json.Decoder[BeatFound | Triggered | Event] = msgspec.json.Decoder(
    BeatFound | Triggered | Event
)


class Frame(NamedTuple):
    kind: bytes
    payload: bytes
    offset: int  # The payload begins here in the file.
    after_damage: bool


def pack(kind: bytes, payload: bytes = b"") -> bytes:
    return _HEAD.pack(_MARK, kind, len(payload), zlib.crc32(payload, zlib.crc32(kind))) + payload


def unpack(file: IO[bytes]) -> Iterator[Frame]:
    """Every intact frame from the file's position on. After a damaged one it seeks the next mark."""
    place, damaged = file.tell(), False
    while len(head := file.read(_HEAD.size)) == _HEAD.size:
        mark, kind, length, checksum = _HEAD.unpack(head)
        if mark == _MARK and length <= MAX_PAYLOAD_BYTES:
            payload = file.read(length)
            if len(payload) == length and zlib.crc32(payload, zlib.crc32(kind)) == checksum:
                yield Frame(kind, payload, place + _HEAD.size, damaged)
                place, damaged = place + _HEAD.size + length, False
                continue
        file.seek(place + 1)
        ahead = file.read(_SEARCH_BYTES + len(_MARK)).find(_MARK)
        place, damaged = place + 1 + (ahead if ahead >= 0 else _SEARCH_BYTES), True
        file.seek(place)


def read(path: Path, rate_hz: float | None) -> Recording:
    record = Recording(path, [])
    with path.open("rb") as file:
        _check_first_line(path, file)
        found = unpack(file)
        if (first := next(found, None)) is None:
            return record
        if first.kind != HEADER:
            raise RecordError(f"the header of {path} is damaged; copy the file again")
        header = msgspec.json.decode(first.payload, type=Header)
        stores = [Pieces(file, len(stream.channels), "<f4") for stream in header.streams]
        messages, damaged, unknown, last = [], 0, 0, first
        for last in found:
            damaged += last.after_damage
            if last.kind == SAMPLES:
                place, row = SAMPLES_HEAD.unpack_from(last.payload)
                store, size = stores[place], SAMPLES_HEAD.size
                if row >= store.length:
                    store.add(row, (len(last.payload) - size) // (4 * store.width), last.offset + size)
            elif last.kind == MESSAGE:
                try:
                    messages.append(_MESSAGES.decode(last.payload))
                except msgspec.DecodeError:
                    unknown += 1
    if damaged:
        record.warnings.append(f"{path} is damaged in {damaged} place(s), which read as gaps")
    if unknown:
        record.warnings.append(f"{path} has {unknown} event(s) that this padgate does not know; upgrade it")
    if last.kind != END:
        record.warnings.append(f"{path} is cut short or still being written; using what it holds")
    filled = [(stream, store) for stream, store in zip(header.streams, stores, strict=True) if store.length]
    if not filled:
        return record
    # A whole second, so that it falls on a row of every stream.
    zero_s = math.floor(min(store.first / stream.rate_hz for stream, store in filled))
    for stream, store in filled:
        zero_row = round(zero_s * stream.rate_hz)
        record.channels += [
            Channel(name, stream.rate_hz, store.length - zero_row, store.column(n, zero_row), stream.unit)
            for n, name in enumerate(stream.channels)
        ]
    live = record.live = Live(header, zero_s, {stream.channels[0]: store.first for stream, store in filled})
    for message in messages:
        if isinstance(message, BeatFound):
            live.beats.append(shifted(message.beat, -zero_s))
        elif isinstance(message, Triggered):
            live.triggers.append(shifted(message.trigger, -zero_s))
        else:
            live.events.append(message)
            if message.kind == "settings" and message.rows and not any(message.rows.values()):
                # The engine's own start. The header has the settings of a moment later.
                put_values(header.settings, message.values)
            else:
                record.notes.append(Note(message.time_s - zero_s, message.kind, message.details))
    record.notes = [note for note in record.notes + notes_of(live.triggers) if note.time_s >= 0]
    return record


def patients(record: Recording) -> list[Recording]:
    """A recording for each patient in a file. An older padgate went on recording into the same one."""
    if not record.live or not (changes := [it for it in record.live.events if it.kind == "new_patient"]):
        return [record]
    parts = [_between(record, record.live, first, last) for first, last in pairwise([None, *changes, None])]
    parts = [part for part in parts if part.channels]
    # A stretch without a beat is the empty table before or after a patient.
    parts = [part for part in parts if part.live and part.live.triggers] or parts[-1:] or [record]
    return [replace(part, patient=n) for n, part in enumerate(parts, 1)] if parts[1:] else parts


def _between(record: Recording, live: Live, first: Event | None, last: Event | None) -> Recording:
    """The part of a recording from one new patient to the next, as if it had been recorded alone."""
    rates_hz = {stream.channels[0]: stream.rate_hz for stream in live.header.streams}
    first_rows = {name: max(row, first.rows[name] if first else 0) for name, row in live.first_rows.items()}
    zero_s = math.floor(min(row / rates_hz[name] for name, row in first_rows.items()))
    by_s, channels = live.zero_s - zero_s, {}
    for channel in record.channels:
        name = next(stream.channels[0] for stream in live.header.streams if channel.name in stream.channels)
        old_zero, new_zero = (round(time_s * channel.rate_hz) for time_s in (live.zero_s, zero_s))
        stop = min(channel.length, last.rows[name] - old_zero) if last else channel.length
        own = replace(channel, length=stop).shifted(old_zero - first_rows[name])
        if own.length:
            channels[channel.name] = own.shifted(first_rows[name] - new_zero)
    start_s, stop_s = first.time_s if first else -math.inf, last.time_s if last else math.inf
    settings = live.settings_at(start_s - live.zero_s)

    def inside(time_s: float) -> bool:
        return start_s < time_s + live.zero_s < stop_s

    part = Live(
        msgspec.structs.replace(live.header, settings=settings),
        zero_s,
        first_rows,
        [shifted(beat, by_s) for beat in live.beats if inside(beat.decided_s)],
        [shifted(trigger, by_s) for trigger in live.triggers if inside(trigger.pulse_s)],
        [event for event in live.events if start_s < event.time_s < stop_s],
    )
    roles = {role: channels[it.name] for role, it in record.roles.items() if it.name in channels}
    notes = [note._replace(time_s=note.time_s + by_s) for note in record.notes if inside(note.time_s)]
    return replace(record, channels=[*channels.values()], roles=roles, notes=notes, live=part, offset_s=-by_s)


def _check_first_line(path: Path, file: IO[bytes]) -> None:
    line = file.readline(64)
    if FIRST_LINE.startswith(line):
        return
    if line.startswith(SIGNATURE):
        version = line.removeprefix(SIGNATURE).strip().decode(errors="replace")
        raise RecordError(f"{path} has format {version}, not {FORMAT}; upgrade padgate to read it")
    raise RecordError(f"{path} is no padgate recording; check that it is the right file")


class RecordingWriter:
    """Writes one patient's messages from `since_s` on, which is on the engine's timebase.

    Frames wait until `flush`, which writes them in order of time, so that a cut ends all streams alike.
    """

    def __init__(self, path: Path, status: Status, since_s: float = 0.0) -> None:
        self.lost_s = 0.0  # The stream that lacks most has lost this much.
        self._since_s = since_s
        self._first_rows = {it.channels[0]: math.ceil(since_s * it.rate_hz) for it in status.streams}
        self._stop_rows: dict[str, int] = {}  # The next patient begins at these rows.
        self._streams = status.streams
        self._places = {stream.channels: n for n, stream in enumerate(status.streams)}
        self._next_rows: dict[int, int] = {}
        self._lost_rows = dict.fromkeys(self._places.values(), 0)
        self._runs = {n: bytearray() for n in self._places.values()}  # Each ends at its stream's next row.
        self._waiting: list[tuple[float, bytes]] = []
        about = status.started, status.board, status.virtual, status.streams, status.settings
        make_folder(path.parent)
        self._file = path.open("xb", buffering=0)
        share(path)
        self._write(FIRST_LINE + pack(HEADER, msgspec.json.encode(Header(__version__, *about))))
        self.add(verdict_event(status.verdict, status.time_s))  # Later verdicts come only when it changes.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._file:
            if failure is None:
                self.flush()
                self._write(pack(END))
                self.sync()

    def add(self, message: Telemetry) -> None:
        match message:
            case Samples() if message.channels in self._places:
                self._add_samples(self._places[message.channels], message)
                return
            case Event(kind="new_patient") if message.time_s <= self._since_s:
                if message.time_s == self._since_s:  # A replay then learns from the rows that the box did.
                    self._first_rows = message.rows
                return
            case Event(kind="new_patient"):
                self._stop_rows = self._stop_rows or message.rows
                return
            case BeatFound():
                time_s = message.beat.decided_s
            case Triggered():
                time_s = message.trigger.pulse_s
            case Event():
                time_s = message.time_s
            case _:
                return
        if time_s >= self._since_s and not self._stop_rows:
            self._waiting.append((time_s, pack(MESSAGE, msgspec.json.encode(message))))

    def flush(self) -> None:
        for place in self._runs:
            self._frame_run(place)
        # Messages of one kind keep their order, as the sort is stable.
        self._waiting.sort(key=lambda item: item[0])
        self._write(b"".join(frame for _, frame in self._waiting))
        self._waiting.clear()

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def _add_samples(self, place: int, message: Samples) -> None:
        row_bytes = _SAMPLE_BYTES * len(message.channels)
        first = round(message.start_s * message.rate_hz)
        name = message.channels[0]
        if first >= (stop := self._stop_rows.get(name, sys.maxsize)):
            return
        expected = self._next_rows.setdefault(place, max(first, self._first_rows[name]))
        if first > expected:
            self._frame_run(place)
            self._lost_rows[place] += first - expected
            self.lost_s = max(self.lost_s, self._lost_rows[place] / message.rate_hz)
        fresh = message.data[max(0, expected - first) * row_bytes : (stop - first) * row_bytes]
        self._runs[place] += fresh
        self._next_rows[place] = max(first, expected) + len(fresh) // row_bytes

    def _frame_run(self, place: int) -> None:
        run, stream = self._runs[place], self._streams[place]
        row_bytes = _SAMPLE_BYTES * len(stream.channels)
        step = max(1, int(FRAME_S * stream.rate_hz)) * row_bytes
        for start in range(0, len(run), step):
            first = self._next_rows[place] - (len(run) - start) // row_bytes
            payload = SAMPLES_HEAD.pack(place, first) + run[start : start + step]
            self._waiting.append((first / stream.rate_hz, pack(SAMPLES, payload)))
        run.clear()

    def _write(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]
