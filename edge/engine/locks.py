"""Keeps a second engine off what the first one holds. The kernel frees a lock when its holder dies."""

import fcntl
import os
from pathlib import Path
from typing import IO

from edge.errors import EngineError


def hold(path: Path, what: str) -> IO[str]:
    """The lock lasts until the returned file is closed."""
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o750)
    # Opened for reading, so that it does not matter which member of the group made it.
    file = os.fdopen(os.open(path, os.O_RDONLY | os.O_CREAT, 0o664))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise EngineError(f"another engine holds {what}; stop it first, or use `padgate monitor`") from None
    return file
