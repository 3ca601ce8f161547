"""A pseudo-terminal that stands for a USB trigger box, behind a link such as udev makes."""

import os
import select
import termios
import threading
import time
import tty
from contextlib import suppress


class TriggerBox:
    def __init__(self, folder):
        self.port, self.received = folder / "port", []  # each byte with its time on the monotonic clock
        self.plug_in()

    def plug_in(self):
        self._far, self._near = os.openpty()
        tty.setraw(self._near)
        self.port.symlink_to(os.ttyname(self._near))
        self._plugged = True
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def unplug(self):
        if self._plugged:
            self._plugged = False
            self._reader.join()
            self.port.unlink()
            os.close(self._far)
            os.close(self._near)

    def block(self, blocked):
        termios.tcflow(self._near, termios.TCOOFF if blocked else termios.TCOON)

    @property
    def values(self):
        return [value for _, value in self.received]

    def _read(self):
        while self._plugged:
            with suppress(OSError):
                if select.select([self._far], [], [], 0.02)[0]:
                    self.received += [(time.monotonic(), value) for value in os.read(self._far, 100)]
