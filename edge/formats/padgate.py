"""padgate's own recordings: a line of text, then checksummed frames. See docs/recordings.md."""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import msgspec

from edge import __version__
from edge.errors import RecordError
from edge.files import make_folder, share
from edge.formats.record import Channel, Header, Live, Note, Recording, notes_of, shifted
from edge.formats.spool import Pieces
from edge.messages import BeatFound, Event, Samples, Status, Telemetry, Triggered, verdict_event

FORMAT = 1
SIGNATURE = b"padgate recording "
FIRST_LINE = SIGNATURE + b"%d\n" % FORMAT
HEADER, SAMPLES, MESSAGE, END = b"H", b"S", b"M", b"Z"
SAMPLES_HEAD = struct.Struct("<Bq")  # the stream's place in the header, and the first row's index
MAX_PAYLOAD_BYTES = 2**21
_MARK = b"\xf0PG"
_HEAD = struct.Struct("<3scII")  # mark, kind, length, CRC-32 of kind and payload
_SEARCH_BYTES = 2**16
FRAME_S = 0.25  # the most that one frame holds, and so the most that a cut inside it can take
_SAMPLE_BYTES = 4
_MESSAGES: msgspec.json.Decoder[BeatFound | Triggered | Event] = msgspec.json.Decoder(
    BeatFound | Triggered | Event
)


class Frame(NamedTuple):
    kind: bytes
    payload: bytes
    offset: int  # of the payload in the file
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
            changes = ", ".join(f"{key} = {value}" for key, value in message.values.items())
            if message.kind == "settings" and message.rows and not any(message.rows.values()):
                # The engine's own start. The header has the settings of a moment later.
                _restore(header.settings, message.values)
            else:
                text = message.text or changes
                if message.kind == "verdict":
                    text = f"{message.values['word']}: {message.text}"
                record.notes.append(Note(message.time_s - zero_s, message.kind, text))
    record.notes = [note for note in record.notes + notes_of(live.triggers) if note.time_s >= 0]
    return record


def _restore(settings: dict[str, Any], values: dict[str, Any]) -> None:
    for key, value in values.items():
        table, _, name = key.partition(".")
        settings.setdefault(table, {})[name] = value


def _check_first_line(path: Path, file: IO[bytes]) -> None:
    line = file.readline(64)
    if FIRST_LINE.startswith(line):
        return
    if line.startswith(SIGNATURE):
        version = line.removeprefix(SIGNATURE).strip().decode(errors="replace")
        raise RecordError(f"{path} has format {version}, not {FORMAT}; upgrade padgate to read it")
    raise RecordError(f"{path} is no padgate recording; check that it is the right file")


class RecordingWriter:
    """Frames wait until `flush`, which writes them in order of time, so that a cut ends all streams alike."""

    def __init__(self, path: Path, status: Status) -> None:
        self.lost_s = 0.0  # of the stream that lacks most
        self._streams = status.streams
        self._places = {stream.channels: n for n, stream in enumerate(status.streams)}
        self._next_rows: dict[int, int] = {}
        self._lost_rows = dict.fromkeys(self._places.values(), 0)
        self._runs = {n: bytearray() for n in self._places.values()}  # each ends at its stream's next row
        self._waiting: list[tuple[float, bytes]] = []
        header = Header(
            __version__, status.started, status.board, status.virtual, status.streams, status.settings
        )
        make_folder(path.parent)
        self._file = path.open("xb", buffering=0)
        share(path)
        self._write(FIRST_LINE + pack(HEADER, msgspec.json.encode(header)))
        self.add(verdict_event(status.verdict, status.time_s))  # later ones come only when it changes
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
            case BeatFound():
                time_s = message.beat.decided_s
            case Triggered():
                time_s = message.trigger.pulse_s
            case Event():
                time_s = message.time_s
            case _:
                return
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
        expected = self._next_rows.setdefault(place, first)
        if first > expected:
            self._frame_run(place)
            self._lost_rows[place] += first - expected
            self.lost_s = max(self.lost_s, self._lost_rows[place] / message.rate_hz)
        fresh = message.data[max(0, expected - first) * row_bytes :]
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
