"""WAV and FLAC."""

import struct
from pathlib import Path

import soundfile

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.records.limits import check_channels
from edge.records.record import Channel, Record
from edge.records.store import paged
from edge.records.write import NAMES_TAG


def read(path: Path, rate_hz: float | None) -> Record:
    warnings = []
    try:
        with path.open("rb") as raw, soundfile.SoundFile(raw) as file:
            count, frames, stated_hz, comment = file.channels, file.frames, file.samplerate, file.comment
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

    # A cut FLAC file still states its whole length, and shows the cut only to a reader that gets there.
    held, beyond = (frames, frames + 1) if not frames or reaches(frames) else (0, frames)
    while beyond - held > 1:
        middle = (held + beyond) // 2
        held, beyond = (middle, beyond) if reaches(middle) else (held, middle)
    if held < frames or _shorter_than_stated(path):
        warnings.append(f"{path} is cut short; using the {held / stated_hz:.1f} s that it holds")
    names = comment.removeprefix(NAMES_TAG).split(",") if comment.startswith(NAMES_TAG) else []
    if len(names) != count:
        names = [str(n + 1) for n in range(count)]
    readers = paged(load, held, [1] * count)
    channels = [Channel(name, stated_hz, held, reader) for name, reader in zip(names, readers, strict=True)]
    return Record(path, channels, warnings=warnings)


def _shorter_than_stated(path: Path) -> bool:
    """libsndfile passes over a cut WAV file in silence."""
    with path.open("rb") as file:
        tag, size = struct.unpack("<4sI", file.read(8))
    return bool(tag == b"RIFF" and path.stat().st_size + 1 < size + 8 < 2**32)
