"""WAV and FLAC."""

import io
import math
import struct
from bisect import bisect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import soundfile

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.delimited import write_events
from edge.formats.record import Channel, Note, Recording, check_channels, clamped_rows
from edge.formats.spool import paged

NAMES_TAG = "channels: "  # A WAV file's comment has this before the channels' names.
_WAV_BYTES = 2**32 - 2**16  # A larger file needs RF64.
Loader = Callable[[int, int], list[Floats]]


def read(path: Path, rate_hz: float | None) -> Recording:
    warnings = []
    with path.open("rb") as raw:
        head = raw.read(4096)
    try:
        with path.open("rb") as raw, soundfile.SoundFile(raw) as file:
            count, frames, stated_hz, comment = file.channels, file.frames, file.samplerate, file.comment
            encoding = {"channels": count, "samplerate": stated_hz, "subtype": file.subtype}
    except soundfile.LibsndfileError as error:
        raise RecordError(f"cannot read {path} as sound ({error.error_string}); check the file") from None
    check_channels(path, count)

    def load(start: int, stop: int) -> list[Floats]:
        with path.open("rb") as raw, soundfile.SoundFile(raw) as file:
            file.seek(start)
            rows = file.read(stop - start, always_2d=True)
        if len(rows) < stop - start:
            raise EOFError("it ends early")
        return list(rows.T)

    def reaches(frame: int) -> bool:
        try:
            load(frame - 1, frame)
        except (soundfile.LibsndfileError, EOFError):
            return False
        return True

    fetch: Loader = load
    # A cut FLAC file still states its whole length, and shows the cut only to a reader that gets there.
    held = frames
    if frames and not reaches(frames):
        held = bisect(range(1, frames), False, key=lambda n: not reaches(n))
    # libsndfile passes over a cut WAV file in silence, so its header is checked too.
    stated_bytes = int.from_bytes(head[4:8], "little") + 8 if head.startswith(b"RIFF") else 0
    if held < frames or path.stat().st_size + 1 < stated_bytes < 2**32:
        warnings.append(f"{path} is cut short; using the {held / stated_hz:.1f} s that it holds")
    if not frames and (unclosed := _unclosed(path, head, encoding)):
        fetch, held = unclosed
        warnings.append(f"{path} was never closed; using the {held / stated_hz:.1f} s that it holds")
    names = comment.removeprefix(NAMES_TAG).split(",") if comment.startswith(NAMES_TAG) else []
    if len(names) != count:
        names = [str(n + 1) for n in range(count)]
    readers = paged(fetch, held, [1] * count)
    channels = [Channel(name, stated_hz, held, reader) for name, reader in zip(names, readers, strict=True)]
    return Recording(path, channels, warnings=warnings)


def _unclosed(path: Path, head: bytes, encoding: dict[str, Any]) -> tuple[Loader, int] | None:
    """The samples and their count, in a WAV file whose writer died while the header still said none."""
    layout, data = head.find(b"fmt "), head.find(b"data\0\0\0\0")
    if not head.startswith(b"RIFF") or min(layout, data) < 0:
        return None
    (frame_bytes,), first = struct.unpack_from("<H", head, layout + 20), data + 8

    def load(start: int, stop: int) -> list[Floats]:
        with path.open("rb") as file:
            file.seek(first + start * frame_bytes)
            raw = io.BytesIO(file.read((stop - start) * frame_bytes))
        return list(soundfile.read(raw, format="RAW", endian="LITTLE", always_2d=True, **encoding)[0].T)

    return load, (path.stat().st_size - first) // frame_bytes


def write(path: Path, channels: Sequence[Channel], notes: Sequence[Note], annotator: str) -> None:
    whole_hz = math.ceil(max(channel.rate_hz for channel in channels) - 1e-6)
    channels = [channel.at_rate(whole_hz) for channel in channels]
    size = 4 * len(channels) * max(channel.length for channel in channels)
    kind = "WAV" if size < _WAV_BYTES else "RF64"
    try:
        with soundfile.SoundFile(path, "w", whole_hz, len(channels), "FLOAT", format=kind) as file:
            file.comment = NAMES_TAG + ",".join(channel.name.replace(",", " ") for channel in channels)
            for rows in clamped_rows(channels):
                file.write(rows)
    except soundfile.LibsndfileError as error:
        raise OSError(error.error_string) from None
    write_events(path, notes)
