"""What the kernel does to keep the line on time: priority, locked memory, and timers that end a pulse."""

import ctypes
import os
import resource
import signal
import struct
import sys
import time

# These priorities lie below the kernel's interrupt threads (50), which bring the samples.
LINE_PRIORITY, LOOP_PRIORITY, CAPTURE_PRIORITY, CHORE_PRIORITY = 49, 48, 46, 10
MIN_LOCK_BYTES = 512 * 2**20  # under a smaller limit a later allocation would fail
_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4  # <sys/mman.h> on arm64 and x86
WAKE_S = 0.002  # a stopped process is woken this long after its pulse should have ended, repeatedly
KILL_S = 0.4  # the process is killed after this long, which is far beyond a working machine's stalls
_SIGEV_SIGNAL, _SIGEVENT_BYTES = 0, 64  # <bits/types/sigevent_t.h>
_ITIMERSPEC = struct.Struct("4l")


def promote_thread(priority: int) -> bool:
    """Put this thread, but none that it starts, under SCHED_FIFO. False if that is refused."""
    # A thread that waits for the interpreter's lock gets it after this long; the default is 5 ms.
    sys.setswitchinterval(0.0002)
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    except (OSError, AttributeError):
        return False
    return True


def may_lock_memory() -> bool:
    limit = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0]
    return os.geteuid() == 0 or limit == resource.RLIM_INFINITY or limit >= MIN_LOCK_BYTES


def lock_memory() -> bool:
    """Keep each page in memory once it has been used; unused library code stays on disk."""
    return may_lock_memory() and ctypes.CDLL(None).mlockall(_MCL_CURRENT | _MCL_FUTURE | _MCL_ONFAULT) == 0


class Deadman:
    """Limits how long a stalled engine can hold the line, by two of Linux's timers.

    The first raises SIGCONT, which resumes a stopped process. If the pulse still does not end, the second
    kills the process, which frees the pin.
    """

    def __init__(self, kills: bool) -> None:
        self._timers: list[tuple[ctypes.c_void_p, float]] = []
        self._armed = False
        if sys.platform != "linux":
            return
        self._library = ctypes.PyDLL("librt.so.1")  # keeps the interpreter's lock: no other thread cuts in
        for number, after_s in ((signal.SIGCONT, WAKE_S), (signal.SIGKILL, KILL_S))[: 1 + kills]:
            event = struct.pack("Pii", 0, number, _SIGEV_SIGNAL).ljust(_SIGEVENT_BYTES, b"\0")
            timer = ctypes.c_void_p()
            if not self._library.timer_create(time.CLOCK_MONOTONIC, event, ctypes.byref(timer)):
                self._timers.append((timer, after_s))

    def arm(self, left_s: float) -> None:
        """The line is to be idle again within `left_s`."""
        self._armed = True
        for timer, after_s in self._timers:
            first = divmod(round((max(0.0, left_s) + after_s) * 1e9), 10**9)
            self._library.timer_settime(timer, 0, _ITIMERSPEC.pack(0, round(after_s * 1e9), *first), None)

    def disarm(self) -> None:
        if self._armed:
            self._armed = False
            for timer, _ in self._timers:
                self._library.timer_settime(timer, 0, bytes(_ITIMERSPEC.size), None)

    def close(self) -> None:
        while self._timers:
            self._library.timer_delete(self._timers.pop()[0])
