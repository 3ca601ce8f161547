"""systemd's notify protocol: datagrams to the socket named in $NOTIFY_SOCKET (sd_notify(3))."""

import os
import socket
from contextlib import suppress


class Notifier:
    """Does nothing when not started by systemd."""

    def __init__(self) -> None:
        name = os.environ.pop("NOTIFY_SOCKET", "")  # the engine's children have no say
        self._address = "\0" + name[1:] if name.startswith("@") else name
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    def send(self, state: str) -> None:
        if self._address:
            with suppress(OSError):
                self._socket.sendto(state.encode(), self._address)

    def close(self) -> None:
        self._socket.close()
