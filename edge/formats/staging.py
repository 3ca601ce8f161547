"""Puts results in their place whole or not at all, and never over a file unasked."""

import filecmp
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from edge.errors import RecordError
from edge.files import printable


def refuse_existing(paths: Iterable[Path], force: bool = False) -> None:
    """Call this before long work whose result would have nowhere to go."""
    for path in paths:
        if path.is_dir():
            raise RecordError(f"{path} is a folder; give the name of a file")
        if os.path.lexists(path) and not force:
            raise RecordError(f"{path} exists; choose another --out, or replace it with --force")


@contextmanager
def staged(folder: Path, force: bool = False) -> Iterator[Path]:
    """A scratch folder whose files move to `folder` when the block ends well.

    A file that is there already with the very same content is no obstacle: nothing is lost.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".padgate-", dir=folder) as scratch:
            yield Path(scratch)
            moves = {made: folder / made.name for made in sorted(Path(scratch).iterdir())}
            refuse_existing((goal for made, goal in moves.items() if not _same(made, goal)), force)
            for made, goal in moves.items():
                made.replace(goal)
    except OSError as error:
        cause = error.strerror or error
        raise RecordError(f"cannot write to {folder}: {cause}; check its rights and the free space") from None


def save_text(path: Path, text: str, force: bool = False) -> None:
    with staged(path.parent, force) as scratch:
        (scratch / path.name).write_text(text, encoding="utf-8", errors="replace")


def _same(made: Path, goal: Path) -> bool:
    return goal.is_file() and filecmp.cmp(made, goal, shallow=False)


def inert(text: str) -> str:
    """A user's text as one cell of a table: on one line, and no formula to a spreadsheet."""
    line = printable(text)
    return "'" + line if line.lstrip().startswith(("=", "+", "-", "@")) else line


def in_ascii(text: str, most: int) -> str:
    """A user's text for a header that takes only ASCII."""
    plain = text.replace("µ", "u").replace("μ", "u")
    return re.sub(r"[^ -~]", "?", plain)[:most].strip()
