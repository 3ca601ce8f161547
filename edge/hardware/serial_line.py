"""The trigger line as a serial port: a byte for a USB trigger box, or the RTS or DTR line of an adapter.

A USB driver can hold its caller for seconds, so a thread of its own makes every call on the port. The loop
only hands it a level. A pulse that the thread does not take up in time is withdrawn, and never sent late.
"""

import errno
import math
import os
import termios
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import serial

from edge.errors import HardwareError
from edge.hardware import realtime
from edge.hardware.settings import LineSettings

CHECK_S = 0.1  # an idle port is checked this often, and a failed one is opened again
BLOCKED_S = 0.02  # a working USB adapter takes an edge within a few milliseconds
DRAIN_S = 0.001  # the adapter is asked this often whether it has sent the edge
CLOSE_S = 1.0
_ERRORS = (OSError, termios.error, ValueError)  # pyserial's own are OSErrors
_CAUSES = {
    errno.ENOENT: "is not there; plug it in, or choose line.port from /dev/serial/by-id",
    errno.EACCES: "is barred to this user; run `sudo usermod -aG dialout $USER`, and log in again",
    errno.EAGAIN: "is in use by another program; stop that program",
    errno.EBUSY: "is in use by another program; stop that program",
    errno.ENOTTY: 'has no RTS or DTR line; use another port, or line.signal = "byte"',
    errno.ETIMEDOUT: "takes no output; unplug it and plug it in again",
    errno.ECANCELED: "was lost, and opening it again can make a pulse; stop the scan, plug it in, and disarm",
}


def port_problem(port: str | None, code: object) -> str:
    """The cause and the fix for an error number."""
    usual = "is unplugged, or is no serial port at this speed; check its cable, line.port and line.baud"
    return f"the trigger port {port} {_CAUSES.get(code, usual) if isinstance(code, int) else usual}"


class SerialLine:
    """`sent` is called with each level sent. While `problem` has a text, `on` refuses every pulse."""

    def __init__(
        self,
        settings: LineSettings,
        polarity: str,
        late_s: float,
        promote: bool,
        sent: Callable[[bool], None],
    ) -> None:
        self.armed = False
        self._settings, self._sent, self._limit_s = settings, sent, max(late_s, BLOCKED_S)
        self._port = serial.Serial(exclusive=True)
        self._port.port = settings.port
        self._turn = (
            threading.Condition()
        )  # guards the requested level, and the one that the thread has taken
        self._wanted = self._taken = False  # true during a pulse
        self._polarity = self._applied = polarity
        self._closing = False
        self._failure, self._due_s = (
            "",
            math.inf,
        )  # `_due_s` is when the call in progress should have returned
        try:
            self._set_up()
        except _ERRORS as error:
            self._fail(error)
            raise HardwareError(self._failure) from None
        self._thread = threading.Thread(target=self._serve, args=(promote,), daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str:
        blocked = time.monotonic() > self._due_s
        return self._failure or (port_problem(self._port.port, errno.ETIMEDOUT) if blocked else "")

    def on(self, within_s: float) -> bool:
        """Start a pulse. False if it could not be started within `within_s`, and so never will be."""
        with self._turn:
            if self.problem or self._taken or self._pending():
                return False
            self._wanted = True
            self._turn.notify()
            self._wanted = self._turn.wait_for(lambda: self._taken, within_s)
            return self._wanted

    def off(self) -> None:
        if self._wanted:
            with self._turn:
                self._wanted = False
                self._turn.notify()

    def set_polarity(self, polarity: str) -> None:
        with self._turn:
            self._polarity = polarity
            self._turn.notify()

    def close(self) -> None:
        with self._turn:
            self._wanted, self._closing = False, True
            self._turn.notify()
        self._thread.join(CLOSE_S)

    def _pending(self) -> bool:
        return self._wanted != self._taken or self._polarity != self._applied or self._closing

    def _serve(self, promote: bool) -> None:
        if promote:
            realtime.promote_thread(realtime.LINE_PRIORITY)
        closing = False
        while not closing:
            with self._turn:
                self._turn.wait_for(self._pending, CHECK_S)
                switches, flips = self._wanted != self._taken, self._polarity != self._applied
                self._taken, self._applied, closing = self._wanted, self._polarity, self._closing
                self._turn.notify()
            try:
                if self._failure and (closing or self.armed) and self._settings.opening_pulses(self._applied):
                    self._failure = port_problem(self._port.port, errno.ECANCELED)
                elif self._failure or flips:
                    self._set_up()
                elif switches:
                    self._send(self._taken)
                else:
                    self._port.reset_input_buffer()  # a box may echo, and on a lost port this call fails
            except _ERRORS as error:
                self._fail(error)
        self._port.close()

    def _set_up(self) -> None:
        """Leave the port open and idle, and so that closing it and opening it again make no pulse.

        Linux asserts RTS and DTR when a port is opened, unless its speed was left at zero. It drops them when
        the port is closed, unless HUPCL is off. The port remembers both settings until it is unplugged.
        """
        port, rests_dropped = self._port, self._settings.opening_pulses(self._applied)
        port.baudrate = 0 if rests_dropped else self._settings.baud
        if not port.is_open:
            port.rts = port.dtr = not rests_dropped
            port.open()
        modes = termios.tcgetattr(port)
        modes[2] = modes[2] | termios.HUPCL if rests_dropped else modes[2] & ~termios.HUPCL
        termios.tcsetattr(port, termios.TCSANOW, modes)
        self._send(False)  # a killed engine may have left a trigger box in mid-pulse
        self._failure = ""

    def _send(self, pulse: bool) -> None:
        port, level = self._port, pulse == (self._applied == "high")
        self._due_s = time.monotonic() + self._limit_s
        try:
            if self._settings.signal == "byte":  # pyserial's own write would wait, and send the byte late
                os.write(port.fileno(), bytes([self._settings.value * level]))
            else:
                setattr(port, self._settings.signal, level)
        except BlockingIOError:
            raise OSError(errno.ETIMEDOUT) from None
        self._sent(level)
        while port.out_waiting:
            if time.monotonic() > self._due_s:
                raise OSError(errno.ETIMEDOUT)
            time.sleep(DRAIN_S)
        self._due_s = math.inf

    def _fail(self, error: Exception) -> None:
        self._failure, self._due_s = port_problem(self._port.port, error.args[0]), math.inf
        with suppress(*_ERRORS):
            self._port.reset_output_buffer()
        self._port.close()
