"""Asks the kernel for real-time treatment. Each call says whether it was granted."""

import ctypes
import os
import resource
import sys

# Below the kernel's interrupt threads (50), which bring the samples.
LOOP_PRIORITY, CAPTURE_PRIORITY, CHORE_PRIORITY = 48, 46, 10
MIN_LOCK_BYTES = 512 * 2**20  # under a smaller limit a later allocation would fail
_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4  # <sys/mman.h> on arm64 and x86


def promote_thread(priority: int) -> bool:
    """Put this thread under SCHED_FIFO. What it starts later runs normally."""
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
