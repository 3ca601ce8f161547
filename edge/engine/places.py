"""Where the engine keeps its socket and its state, and the locks that keep a second engine off them."""

import os
import tempfile
from pathlib import Path
from typing import IO

from edge.errors import EngineError
from edge.files import make_folder, share
from edge.hardware.settings import LineSettings

SERVICE_SOCKET = Path("/run/padgate/engine.sock")
SERVICE_BOARD = Path("/etc/padgate/board.toml")
SERVICE_STATE = Path("/var/lib/padgate")


def default_socket() -> Path:
    """This is $PADGATE_SOCKET, or the service's socket if its folder exists, or else this user's own."""
    if given := os.environ.get("PADGATE_SOCKET"):
        return Path(given)
    if SERVICE_SOCKET.parent.is_dir():
        return SERVICE_SOCKET
    runtime = os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()
    return Path(runtime) / f"padgate-{os.getuid()}" / "engine.sock"


def state_dir() -> Path:
    """This is $PADGATE_STATE, or the service's folder if this user may write it, or else the user's own."""
    if given := os.environ.get("PADGATE_STATE"):
        return Path(given)
    if os.access(SERVICE_STATE, os.W_OK):
        return SERVICE_STATE
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "padgate"


def recordings_dir(configured: str | None) -> Path:
    return Path(configured) if configured else state_dir() / "recordings"


def unwritable(folder: Path, error: OSError) -> EngineError:
    return EngineError(
        f"cannot write in {folder} ({error.strerror}); join the group that owns it, or choose another place "
        "with --socket or PADGATE_STATE"
    )


def hold(path: Path, what: str) -> IO[str]:
    """The lock lasts until the returned file is closed, or its holder dies."""
    import fcntl  # Windows lacks it, and `edge.api` imports this module

    try:
        make_folder(path.parent, 0o750)
        # The file is opened for reading, so that it does not matter which member of the group made it.
        file = os.fdopen(os.open(path, os.O_RDONLY | os.O_CREAT, 0o664))
    except OSError as error:
        raise unwritable(path.parent, error) from None
    share(path)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise EngineError(f"another engine holds {what}; stop it first, or use `padgate monitor`") from None
    return file


def hold_line(line: LineSettings) -> IO[str]:
    name = f"serial-{Path(str(line.port)).name}" if line.backend == "serial" else f"gpio{line.pin}"
    return hold(state_dir() / f"{name}.lock", line.label)
