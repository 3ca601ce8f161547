"""Text files. This module streams their lines, gzipped or not, and the others here read tables from those."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path

from edge.errors import RecordError
from edge.files import text_encoding
from edge.formats.record import MAX_BYTES, MAX_LINE_CHARS

_CHUNK_BYTES = 2**19
_SAMPLE_BYTES = 2**16  # The encoding is told from so many bytes.
_GZIP_MAGIC = b"\x1f\x8b"


def chunks(path: Path, warnings: list[str]) -> Iterator[str]:
    """The text in large pieces, with plain newlines."""
    decoder, newlines = None, io.IncrementalNewlineDecoder(None, translate=True)
    for raw in _bytes(path, warnings):
        if decoder is None:
            decoder = codecs.getincrementaldecoder(text_encoding(path, raw[:_SAMPLE_BYTES]))("replace")
            text = decoder.decode(raw)
            if "\0" in text[:1024].rstrip("\0") or not text.strip("\0"):
                raise RecordError(
                    f"{path} is not text; check that it is the right file, with the right ending"
                )
        else:
            text = decoder.decode(raw)
        # A power cut can leave zeros where the last lines were to be. A copy in text mode doubles each CR.
        yield newlines.decode(text.rstrip("\0").replace("\r\r\n", "\n"))
    if decoder:
        yield newlines.decode(decoder.decode(b"", final=True), final=True)


def line_blocks(path: Path, warnings: list[str]) -> Iterator[list[str]]:
    """Whole lines, many at a time. The very last is empty unless the file ends inside a line."""
    rest = ""
    for chunk in chunks(path, warnings):
        *lines, rest = (rest + chunk).split("\n")
        if max(map(len, [*lines, rest])) > MAX_LINE_CHARS:
            raise RecordError(
                f"{path} has a line of over {MAX_LINE_CHARS} characters; put one sample on a line"
            )
        if lines:
            yield lines
    yield [rest]


def _bytes(path: Path, warnings: list[str]) -> Iterator[bytes]:
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MAGIC) else file
        chunk, total = bytearray(), 0
        try:
            while raw := stream.read1(_CHUNK_BYTES):
                chunk += raw
                if len(chunk) >= _CHUNK_BYTES:
                    if (total := total + len(chunk)) > MAX_BYTES:
                        raise RecordError(f"{path} unpacks to over {MAX_BYTES >> 30} GB; split it")
                    yield bytes(chunk)
                    chunk.clear()
        except EOFError:
            warnings.append(f"{path} is cut short; using what it holds")
            chunk = chunk[: chunk.rfind(b"\n") + 1]
        except (zlib.error, gzip.BadGzipFile) as error:
            raise RecordError(f"{path} is damaged ({error}); copy it again") from None
        if chunk:
            yield bytes(chunk)
