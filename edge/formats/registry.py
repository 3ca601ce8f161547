"""Chooses the module that reads or writes a file."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from edge.channels import CHANNELS
from edge.dsp.types import Floats
from edge.errors import PadgateError, RecordError
from edge.formats import bids, ge, pmu
from edge.formats.record import MAX_BYTES, Channel, Note, Recording, check_length, check_rate, stem_of
from edge.formats.roles import assign_roles
from edge.formats.staging import staged
from edge.formats.text import chunks

# Each ending has a module of edge.formats, which is imported only when needed, as wfdb takes a second.
_FORMATS = {
    ".padgate": "padgate",
    ".hea": "physionet",
    **dict.fromkeys((".edf", ".bdf"), "edf"),
    **dict.fromkeys((".acq", ".mat"), "biopac"),
    ".vhdr": "brainvision",
    **dict.fromkeys((".dcm", ".ima"), "tics"),
    **dict.fromkeys((".wav", ".flac"), "sound"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".log", ".dat"), "delimited"),
    **dict.fromkeys(pmu.ENDINGS, "pmu"),
}
# How the files of each format begin. This counts for more than their ending.
_SIGNATURES = {
    "padgate": rb"padgate recording ",
    "sound": rb"(?:RIFF|RF64).{4}WAVE|fLaC",
    "edf": rb"0 {7}.{160}\d\d\D\d\d\D.{10}\d+ |\xffBIOSEMI",
    "tics": rb".{128}DICM",
    "biopac": rb"MATLAB \d|..(?:[\x1e-\xff]\0\0\0..\0\0|\0\0\0[\x1e-\xff]\0\0)",  # .acq: version, length
}
_TEXT_SIGNATURES = {
    "philips": r"(?m)^[ \t]*#[#\s]*v1raw\s+v2raw\s",
    "tics": r"(?mi)^[ \t\"]*(?:LogDataType|Time_tics|Volume_ID\W+Slice_ID)\b",
    "brainvision": r"\A\s*Brain ?Vision .*Header File",
    "pmu": r"\A\s*(?:\d+ +){4,6}5002 +[A-Za-z]|\A\s*(?:\d+ +){4}(?:(?:\d+ +){600}|(?:\d+ +)*5003\s+[A-Z])",
}
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b")  # zip and gzip
_HEAD_BYTES = 2**13
WRITTEN_ENDINGS = (".hea", ".wav", ".csv", ".edf")  # Their modules have a `write` beside their `read`.


def open_record(
    path: Path | str,
    rate_hz: float | None = None,
    roles: Mapping[str, str] | None = None,
    source: str = "pad",
) -> Recording:
    """`rate_hz` is for files that state none; `roles` maps a role such as `ecg` to a channel's name.

    A channel that neither explains, and that is alone in its file, takes the role `source`.
    """
    if rate_hz is not None:
        check_rate("--rate", rate_hz)
    with unreadable(Path(path)):
        path = _main_file(Path(path))
        record: Recording = import_module(f"edge.formats.{_format_of(path)}").read(path, rate_hz)
    record.channels = [_guarded(path, channel) for channel in record.channels if channel.length > 0]
    if not record.channels:
        raise RecordError(f"{path} holds no samples; check that it is complete")
    for channel in record.channels:
        check_length(path, channel.length, channel.rate_hz)
    if rate_hz and not any(math.isclose(c.rate_hz, rate_hz, rel_tol=0.01) for c in record.channels):
        record.warnings.append(f"{path} states {record.channels[0].rate_hz:g} Hz, so --rate is not used")
    assign_roles(record, roles or {}, source if source in CHANNELS else "pad")
    record.notes.sort(key=lambda note: note.time_s)
    return record


def write_channels(
    path: Path,
    channels: Sequence[Channel],
    notes: Sequence[Note] = (),
    force: bool = False,
    annotator: str = "atr",
) -> list[Path]:
    """Write in the format that the ending of `path` names, and return the files made.

    Slower channels are interpolated to the fastest one's rate, except in EDF+. `notes` go into
    EDF+ itself, beside WFDB as `.<annotator>`, and beside the others as `.events.csv`.
    """
    ending = path.suffix.lower()
    if ending not in WRITTEN_ENDINGS:
        raise RecordError(f"cannot write {path.name}; end the name with one of {', '.join(WRITTEN_ENDINGS)}")
    if not any(channel.length for channel in channels):
        raise RecordError(f"there are no samples to write to {path}; use a longer stretch")
    notes = sorted(note for note in notes if note.time_s >= 0)
    with staged(path.parent, force) as scratch:
        module = import_module(f"edge.formats.{_FORMATS[ending]}")
        module.write(scratch / path.name, channels, notes, annotator)
        return [path.parent / made.name for made in sorted(scratch.iterdir())]


@contextmanager
def unreadable(path: Path) -> Iterator[None]:
    """The libraries meet a damaged file with exceptions of any class; each becomes one plain line."""
    try:
        yield
    except (PadgateError, ImportError, MemoryError):
        raise
    except OSError as error:
        cause = error.strerror or error
        raise RecordError(f"cannot read {path}: {cause}; check the path and its rights") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise RecordError(
            f"{path} is damaged, or not what its name says ({cause}); check the file"
        ) from error


def is_recording(path: Path) -> bool:
    """Whether a file plainly holds signals, not a list of times."""
    if _FORMATS.get(_ending(path), "delimited") != "delimited" or stem_of(path).endswith("_physio"):
        return True
    with unreadable(path):
        text = _head_text(path)
    return bool(ge.NAME.fullmatch(path.name)) or any(re.search(s, text) for s in _TEXT_SIGNATURES.values())


def _ending(path: Path) -> str:
    return path.name.lower().removeprefix(stem_of(path).lower()).removesuffix(".gz")


def _main_file(path: Path) -> Path:
    """The header of a recording in several files, where the user named another of them."""
    if path.is_dir():
        raise RecordError(f"{path} is a folder; name the recordings in it, such as {path / '*.hea'}")
    ending = path.suffix.lower()
    others = [] if path.exists() else [path.with_name(path.name + ".hea")]
    if ending in (".dat", ".mat"):
        others.append(path.with_suffix(".hea"))
    if ending in (".eeg", ".vmrk", ".dat"):
        others.append(path.with_suffix(".vhdr"))
    if ending == ".json":
        others += [path.with_suffix(".tsv.gz"), path.with_suffix(".tsv")]
    path = next((other for other in others if other.is_file()), path)
    size = path.stat().st_size
    if not path.is_file():
        raise RecordError(f"{path} is not a plain file; save the recording to one first")
    if not size:
        raise RecordError(f"{path} is empty; check that it was saved")
    if size > MAX_BYTES:
        raise RecordError(f"{path} is over {MAX_BYTES >> 30} GB; split it")
    return path


def _format_of(path: Path) -> str:
    """The module that reads the file. The content decides where it can, and otherwise the name."""
    ending, text = _ending(path), _head_text(path)
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    found = [name for name, signature in _SIGNATURES.items() if re.match(signature, head, re.DOTALL)]
    found += [name for name, signature in _TEXT_SIGNATURES.items() if re.search(signature, text)]
    if found:
        return found[0]
    if ending in (".xlsx", ".xls", ".ods") and "\n" not in text:
        raise RecordError(f"{path} is a workbook; save its sheet as CSV")
    if head.startswith(_ARCHIVES) and (not text or _FORMATS.get(ending) in _SIGNATURES):
        raise RecordError(f"{path} is not text, and is packed; unpack it first")
    if ending == ".hea":
        return "physionet"
    if ending == ".tsv" and bids.describes(path):
        return "bids"
    rows = re.findall(r"(?m)^[^a-df-z\n]*\d[^a-df-z\n]*$", text)
    if ge.NAME.fullmatch(path.name) and re.fullmatch(r"[-\d\s.,]*\d\s*", text.rstrip("- ")):
        return "ge"
    if len(rows) > 2 and "LogStart" not in text:
        return "delimited"
    if ending not in _FORMATS:
        raise RecordError(
            f"{path} has no known ending or content; padgate reads {' '.join(_FORMATS)}, .tsv.gz, "
            "and the logs of Siemens, Philips and GE"
        )
    return _FORMATS[ending]


def _head_text(path: Path) -> str:
    """The first text of a file, or nothing if the file is not text."""
    try:
        return next(chunks(path, []), "")[:_HEAD_BYTES]
    except RecordError:
        return ""


def _guarded(path: Path, channel: Channel) -> Channel:
    """Samples are fetched on demand, so damage can show long after the file was opened."""

    def read(start: int, stop: int) -> Floats:
        with unreadable(path):
            return channel.read(start, stop)

    return replace(channel, fetch=read)
