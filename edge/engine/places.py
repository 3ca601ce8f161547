"""Where the engine keeps its socket and its state."""

import os
import tempfile
from pathlib import Path

SERVICE_SOCKET = Path("/run/padgate/engine.sock")
SERVICE_BOARD = Path("/etc/padgate/board.toml")
SERVICE_STATE = Path("/var/lib/padgate")


def default_socket() -> Path:
    """$PADGATE_SOCKET; else the service's, if its folder exists; else this user's own."""
    if given := os.environ.get("PADGATE_SOCKET"):
        return Path(given)
    if SERVICE_SOCKET.parent.is_dir():
        return SERVICE_SOCKET
    runtime = os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()
    return Path(runtime) / f"padgate-{os.getuid()}" / "engine.sock"


def state_dir() -> Path:
    """$PADGATE_STATE; else the service's, if this user may write it; else this user's own."""
    if given := os.environ.get("PADGATE_STATE"):
        return Path(given)
    if os.access(SERVICE_STATE, os.W_OK):
        return SERVICE_STATE
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "padgate"


def recordings_dir(configured: str | None) -> Path:
    return Path(configured) if configured else state_dir() / "recordings"
