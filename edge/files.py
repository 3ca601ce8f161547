"""Small files: the data that ships with the package, users' text, and saving without loss."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from edge.errors import PadgateError, RecordError

MAX_TEXT_BYTES = 64 * 2**20
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]


def shipped(folder: str) -> Path:
    """Where `boards`, `calibration` or `systemd` lies, in a wheel or in a checkout."""
    package = Path(__file__).resolve().parent
    inside = package / "data" / folder
    return inside if inside.is_dir() else package.parent / folder


def text_encoding(path: Path, raw: bytes) -> str:
    """The encoding of a file, from its bytes or the first of them."""
    from charset_normalizer import from_bytes

    # Left to choose among all encodings, the library takes a short Western table for Chinese.
    if best := from_bytes(raw, threshold=1.0, cp_isolation=_ENCODINGS, preemptive_behaviour=False).best():
        return "utf-8-sig" if best.encoding == "utf_8" else best.encoding
    raise RecordError(f"{path} is not text; check that it is the right file, or save it as UTF-8")


def read_text(path: Path) -> str:
    """A user's text file, however it was saved, with plain newlines."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise PadgateError(f"cannot read {path}: {error.strerror}; check the path and its rights") from None
    if len(raw) > MAX_TEXT_BYTES:
        raise PadgateError(f"{path} is over {MAX_TEXT_BYTES >> 20} MB; check that it is the right file")
    return raw.decode(text_encoding(path, raw)).replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """A user's text on one line, with no control character left to act on a terminal or a page."""
    return "".join(c if c.isprintable() else " " for c in text)


def share(path: Path) -> None:
    """In a folder that a group may write, such as the service's, give the group `path` whatever the umask."""
    with suppress(OSError):  # another user's, or on a disk without rights
        folder, mode = path.parent.stat().st_mode, stat.S_IMODE(path.stat().st_mode)
        wanted = mode | (mode & stat.S_IRWXU) >> 3
        if folder & stat.S_IWGRP and not folder & stat.S_ISVTX and wanted != mode:
            path.chmod(wanted)


def make_folder(path: Path, mode: int = 0o777) -> None:
    """Make `path` and its missing parents, each shared as the one above it is."""
    if not path.is_dir():
        if path.parent != path:
            make_folder(path.parent)
        path.mkdir(mode, exist_ok=True)
        share(path)


def write_atomic(path: Path, text: str) -> None:
    """Replace `path` so that a power cut leaves the old file or the new one, whole."""
    make_folder(path.parent)
    handle, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(handle, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fchmod(handle, 0o664)
            os.fsync(handle)
        Path(name).replace(path)
    except BaseException:
        Path(name).unlink(missing_ok=True)
        raise
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def shared_file(size: int) -> int:
    """The handle of a file of zeros that has no name, for processes to map."""
    if hasattr(os, "memfd_create"):
        handle = os.memfd_create("padgate")
    else:
        with tempfile.TemporaryFile() as file:
            handle = os.dup(file.fileno())
    os.ftruncate(handle, size)
    return handle
